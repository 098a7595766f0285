"""`risam_node`."""

import gc
import signal
import sys
from contextlib import ExitStack

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.signals import SignalHandlerOptions

from risam_ros import RisamError

from .node import RisamNode


def main(args: list[str] | None = None) -> int:
    """Takes the usual `--ros-args`. Returns 0 after Ctrl-C or SIGTERM, and 1 if the node cannot start."""
    stop: list[int] = []
    # rclpy's own handlers shut the context down at once, under threads that still publish.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: stop.append(number))
    # The longest that odometry waits for the threads that journal and publish the map.
    sys.setswitchinterval(0.0005)
    with ExitStack() as cleanup:
        try:
            rclpy.init(args=args, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            print(f"risam_node: {error}", file=sys.stderr)
            return 1
        cleanup.callback(rclpy.try_shutdown)
        node = rclpy.create_node("risam")
        cleanup.callback(node.destroy_node)
        try:
            RisamNode(node, cleanup)
        except RisamError as error:
            node.get_logger().fatal(str(error))
            return 1
        # A full collection would otherwise walk every imported module, for tens of milliseconds.
        gc.freeze()
        executor = SingleThreadedExecutor()
        executor.add_node(node)
        while not stop:
            executor.spin_once()
    return 0


if __name__ == "__main__":
    sys.exit(main())
