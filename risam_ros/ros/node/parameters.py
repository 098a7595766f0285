"""The settings as ROS parameters."""

from collections.abc import Callable, Sequence
from difflib import get_close_matches
from typing import Any

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node

from risam_ros.mapping import Fault, Notice, Settings
from risam_ros.mapping.model.settings import SPECS, Spec


def declare_settings(node: Node, say: Callable[[Notice], None]) -> Settings:
    """Raises `InvalidParameterError`, naming the parameter, for a value of the wrong type or out of range."""
    return Settings.from_parameters(declare_parameters(node, SPECS, say))


def declare_parameters(node: Node, specs: Sequence[Spec], say: Callable[[Notice], None]) -> dict[str, Any]:
    """Returns those that the user set."""
    # rclpy has no public list of the parameters that the user gave.
    given, values = getattr(node, "_parameter_overrides", {}), {}
    for spec in specs:
        # With ROS's own type check, `budget_ms:=20` would be refused for not being `20.0`.
        descriptor = ParameterDescriptor(
            description=spec.meaning, additional_constraints=spec.unit, read_only=True, dynamic_typing=True
        )
        value = node.declare_parameter(spec.name, spec.default, descriptor).value
        if value is not None and (spec.name in given or value != spec.default):
            values[spec.name] = value
    for name in given:
        if not node.has_parameter(name) and not name.startswith("qos_overrides."):
            matches = get_close_matches(name, [spec.name for spec in specs], 1)
            hint = "".join(f"; did you mean {match}?" for match in matches)
            say(Notice(Fault.PARAMETER, f"there is no parameter {name}, so it has no effect{hint}", name))
    return values
