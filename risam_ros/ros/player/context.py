"""A short-lived ROS node for a command."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from risam_ros import InvalidParameterError


@contextmanager
def command_node(name: str, ros_args: Sequence[str] = ()) -> Iterator[Node]:
    """Ctrl-C stays Python's KeyboardInterrupt."""
    try:
        rclpy.init(args=[name, *ros_args], signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        raise InvalidParameterError(f"ROS cannot start: {error}") from error
    try:
        node = rclpy.create_node(name, start_parameter_services=False)
        try:
            yield node
        finally:
            node.destroy_node()
    finally:
        rclpy.try_shutdown()
