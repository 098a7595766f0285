"""Every setting, declared once. The node's parameters derive from this; tests hold the docs and the YAML to it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from typing import Any

from risam_ros.solver import InvalidParameterError

ALGORITHMS = ("default", "paper")
_GROUPS = ("keyframe", "odometry", "loop", "gnss", "limits", "adapters", "tags")


@dataclass(frozen=True)
class Spec:
    """One setting, under its ROS name."""

    name: str
    attribute: str
    default: Any
    meaning: str
    unit: str = ""
    least: float = 0.0
    choices: tuple[str, ...] = ()
    is_vector: bool = False
    """Whether it is three numbers as text, as in URDF."""

    def checked(self, value: Any) -> Any:
        kind = type(self.default)
        if kind is float and type(value) is int:
            value = float(value)
        if not isinstance(value, kind) or isinstance(value, bool) != (kind is bool):
            wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}[kind]
            wanted += ", like '0.1 0 0.3'" * self.is_vector
            raise InvalidParameterError(f"{self.name} must be {wanted}, not {value!r}")
        if kind in (int, float) and not (self.least <= value and math.isfinite(value)):
            bound = f" and at least {self.least:g}" * math.isfinite(self.least)
            raise InvalidParameterError(f"{self.name} must be finite{bound}, not {value!r}")
        if self.is_vector and value and len(numbers_in(value)) != 3:
            raise InvalidParameterError(f"{self.name} must be three finite numbers, like '0.1 0 0.3', not {value!r}")
        if self.choices and value not in self.choices:
            raise InvalidParameterError(f"{self.name} must be one of {', '.join(self.choices)}, not {value!r}")
        return value


class _FirstGuess(float):
    """The default of a value that is learnt. The same number, given by the user, is kept as set."""


def _setting(default: Any, meaning: str, unit: str = "", **limits: Any) -> Any:
    return field(default=default, metadata={"meaning": meaning, "unit": unit, **limits})


def _signed(meaning: str, unit: str) -> Any:
    return _setting(_FirstGuess(0.0), meaning, unit, least=-math.inf)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The attribute `keyframe_distance` is the parameter `keyframe.distance`, and so on for each group."""

    algorithm: str = _setting(
        "default", "`paper` runs riSAM as published, which learns nothing and is slower.", choices=ALGORITHMS
    )
    budget_ms: float = _setting(50.0, "Solver time before it looks up to report and to take new messages.", "ms")
    planar: bool = _setting(False, "Solve in SE(2).")
    steady_errors: bool = _setting(True, "Look for those steady errors that no parameter states, and mend them.")
    map_frame: str = _setting("map", "The frame of everything published.")
    publish_tf: bool = _setting(True, "Broadcast map -> odom.")
    tf_lead: float = _setting(0.2, "How far ahead map -> odom is dated, so that lookups at the present succeed.", "s")
    publish_period: float = _setting(0.2, "The least time between two publications of the path and markers.", "s")
    journal: str = _setting("", "A file that holds the graph; an existing one is resumed.")
    save_directory: str = _setting("~/.ros/risam_maps", "The save service writes only beneath this; empty forbids it.")

    keyframe_distance: float = _setting(0.5, "Travel that makes a keyframe; 0 makes every message one.", "m")
    keyframe_angle: float = _setting(0.25, "Turn that makes a keyframe; 0 makes every message one.", "rad")
    keyframe_from_odom: bool = _setting(True, "False if keyframes come on `edge` and `odom` is only to be corrected.")

    odometry_reliable: bool = _setting(
        False, "Best effort hears both kinds of publisher; reliable loses nothing in fast replay."
    )
    odometry_tf_frame: str = _setting("", "Take the odometry from TF, with this as its fixed frame.")
    odometry_body_frame: str = _setting("", "The frame that moves, for bare poses and TF, which do not say.")
    odometry_covariance: str = _setting(
        "ignore",
        "`ignore` derives step noise from the motion; `step` takes each message's covariance as the noise of its step.",
        choices=("ignore", "step"),
    )
    odometry_translation_sigma: float = _setting(
        _FirstGuess(0.05), "Position drift after 1 m; it grows with the square root of the distance.", "m"
    )
    odometry_rotation_sigma: float = _setting(
        _FirstGuess(0.015), "Rotation drift after 1 m; it grows with the square root of the distance.", "rad"
    )
    odometry_turn_sigma: float = _setting(
        _FirstGuess(0.02), "Rotation drift after turning 1 rad; it grows with the square root of the angle.", "rad"
    )
    odometry_tilt_sigma: float = _setting(0.0, "As `rotation_sigma`, for roll and pitch alone; 0 is the same.", "rad")
    odometry_gravity: str = _setting(
        "auto",
        "`aligned` if the odometry does not drift in roll and pitch, `free` if it does; `auto` decides from the loops.",
        choices=("auto", "aligned", "free"),
    )
    odometry_jump_distance: float = _setting(
        1.5, "A step longer than this, and out of keeping with the recent ones, is a jump; 0 trusts every step.", "m"
    )
    odometry_max_gap: float = _setting(5.0, "The longest silence across which a pose is interpolated.", "s")
    odometry_veer_per_metre: float = _signed("How far the odometry turns to the left on a straight metre.", "rad")
    odometry_veer_per_second: float = _signed("How far it turns to the left in a second, with no turn.", "rad")
    odometry_turn_factor: float = _setting(_FirstGuess(1.0), "The turn that it reads, over the real one.", least=0.1)

    loop_covariance: str = _setting(
        "stated",
        "How to read a loop's covariance: `stated` in ROS order, `rotation_first`, or `ignore` it.",
        choices=("stated", "rotation_first", "ignore"),
    )
    loop_translation_sigma: float = _setting(
        _FirstGuess(0.1), "Position noise of a loop that states none.", "m", least=1e-6
    )
    loop_rotation_sigma: float = _setting(
        _FirstGuess(0.05), "Rotation noise of a loop that states none.", "rad", least=1e-6
    )
    loop_tilt_sigma: float = _setting(0.0, "As `rotation_sigma`, for roll and pitch alone; 0 is the same.", "rad")
    loop_delay: float = _signed("By how much the loops' stamps are late.", "s")
    loop_mount_xyz: str = _setting("", "Where loops are measured, in the frame that they name.", "m", is_vector=True)
    loop_mount_rpy: str = _setting("", "That sensor's roll, pitch and yaw there.", "rad", is_vector=True)

    gnss_delay: float = _signed("By how much the fixes' stamps are late.", "s")
    gnss_lever_arm: str = _setting("", "Where the antenna is on the body, from where TF puts it.", "m", is_vector=True)

    tags_frames: str = _setting("", "The TF frames of tags, as patterns like `tag*:*`, with commas between.")
    tags_translation_sigma: float = _setting(
        0.01, "Position noise of a tag at 1 m. It grows with the range, and in depth with its square.", "m", least=1e-6
    )
    tags_rotation_sigma: float = _setting(
        0.02, "Rotation noise of a tag at 1 m. It grows with the range.", "rad", least=1e-6
    )

    adapters_kimera_topic: str = _setting("", "Take edges from this Kimera `PoseGraph` topic; empty is off.")
    adapters_rtabmap_topic: str = _setting("", "Take edges from this RTAB-Map `MapGraph` topic; empty is off.")

    limits_waiting: int = _setting(50_000, "Loops and fixes that may wait for their poses; more are refused.", least=1)
    limits_backlog: int = _setting(200_000, "Records that may wait for the solver before loops are refused.", least=1)

    def __post_init__(self) -> None:
        for spec in SPECS:
            object.__setattr__(self, spec.attribute, spec.checked(getattr(self, spec.attribute)))
        object.__setattr__(self, "map_frame", self.map_frame.lstrip("/"))
        if not self.map_frame:
            raise InvalidParameterError("map_frame must not be empty")

    @classmethod
    def from_parameters(cls, parameters: Mapping[str, Any]) -> Settings:
        """From values under their ROS names, such as `{"keyframe.distance": 0.0}`. Unknown names are refused."""
        attributes = {spec.name: spec.attribute for spec in SPECS}
        if unknown := sorted(set(parameters) - set(attributes)):
            raise InvalidParameterError(f"unknown parameter {', '.join(unknown)}; known are {', '.join(attributes)}")
        return cls(**{attributes[name]: value for name, value in parameters.items()})


def _ros_name(attribute: str) -> str:
    return attribute.replace("_", ".", 1) if attribute.split("_")[0] in _GROUPS else attribute


def numbers_in(text: str) -> tuple[float, ...]:
    """With spaces or commas between them. None at all, unless each is a finite number."""
    try:
        numbers = tuple(map(float, text.strip("[] ").replace(",", " ").split()))
    except ValueError:
        return ()
    return numbers if all(map(math.isfinite, numbers)) else ()


def is_tag(frame: str, settings: Settings) -> bool:
    return any(fnmatchcase(frame, pattern.lstrip("/")) for pattern in settings.tags_frames.replace(",", " ").split())


def is_first_guess(value: object) -> bool:
    """Whether this value of a setting is one that the user left to be learnt."""
    return isinstance(value, _FirstGuess)


SPECS = tuple(
    Spec(_ros_name(f.name), f.name, float(f.default) if isinstance(f.default, float) else f.default, **f.metadata)
    for f in fields(Settings)
)
