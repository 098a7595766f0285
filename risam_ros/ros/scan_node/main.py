"""`risam_scan_node`."""

import sys
from contextlib import ExitStack

import rclpy
from rclpy.node import Node

from risam_ros.frontend.settings import SCAN_SPECS
from risam_ros.mapping.model.settings import SPECS
from risam_ros.ros.node.arguments import ros_command_line
from risam_ros.ros.node.main import spin

from .node import ScanNode

_PURPOSE = "Make a map and a grid from the scans on `scan`, or find the robot in a saved map."


def main(args: list[str] | None = None) -> int:
    """Takes the arguments of `risam_node`, and passes them on to it."""
    args = ros_command_line(sys.argv[1:] if args is None else args, "risam_scan_node", _PURPOSE, (*SCAN_SPECS, *SPECS))

    def start(back_end: Node, cleanup: ExitStack) -> Node:
        # ROS has now worked out the back end's name and parameters, which is all that this node was made for.
        name, given = back_end.get_name(), list(getattr(back_end, "_parameter_overrides", {}).values())
        own_name = ["--ros-args", "-r", f"__node:={name}_scans"]
        node = rclpy.create_node(f"{name}_scans", cli_args=own_name, parameter_overrides=given)
        cleanup.callback(node.destroy_node)
        back_end.destroy_node()
        ScanNode(node, name, args[1:], cleanup)
        return node

    return spin(args, start)


if __name__ == "__main__":
    sys.exit(main())
