"""`risam_node`."""

import gc
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack

import rclpy
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from risam_ros import RisamError
from risam_ros.ros.transport import roomy_shared_memory

from .arguments import ros_command_line
from .node import RisamNode


def main(args: list[str] | None = None) -> int:
    """Takes the usual `--ros-args`. Returns 0 after Ctrl-C or SIGTERM, and 1 if the node cannot start."""

    def start(node: Node, cleanup: ExitStack) -> Node:
        cleanup.callback(node.destroy_node)
        RisamNode(node, cleanup)
        return node

    return spin(ros_command_line(sys.argv[1:] if args is None else args), start)


def spin(args: list[str], start: Callable[[Node, ExitStack], Node]) -> int:
    """`start` is given a node called `risam`, and returns the node to spin until a signal or a failure."""
    statuses: list[int] = []
    # rclpy's own handlers shut the context down at once, under threads that still publish.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: statuses.append(0))

    def on_thread_failure(failure: threading.ExceptHookArgs) -> None:
        """Without its threads the node would look alive and map nothing."""
        threading.__excepthook__(failure)
        statuses.append(1)

    threading.excepthook = on_thread_failure
    # The longest that odometry waits for the threads that journal and publish the map.
    sys.setswitchinterval(0.0005)
    with ExitStack() as cleanup:
        try:
            rclpy.init(args=args, signal_handler_options=SignalHandlerOptions.NO)
        except RuntimeError as error:
            print(f"{args[0]}: {error}", file=sys.stderr)
            return 1
        cleanup.callback(rclpy.try_shutdown)
        with roomy_shared_memory():
            node = rclpy.create_node("risam")
        logger = node.get_logger()
        try:
            executor = SingleThreadedExecutor()
            executor.add_node(start(node, cleanup))
            # A full collection would otherwise walk every imported module, for tens of milliseconds.
            gc.freeze()
            while not statuses:
                executor.spin_once()
        except RisamError as error:
            logger.fatal(str(error))
            return 1
    return statuses[0]


if __name__ == "__main__":
    sys.exit(main())
