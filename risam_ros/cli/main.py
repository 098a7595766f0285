"""Choose the subcommand, and turn its errors into a message and an exit status."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from risam_ros import RisamError, __version__
from risam_ros.formats.ros_arguments import parse_ros_arguments, split_ros_arguments

from .options import UsageError

COMMANDS = {
    "solve": "correct a graph file, a bag or a journal, with no ROS running",
    "play": "publish a graph file or a bag as a front end would",
    "demo": "start the node, play a graph with false loops into it, and draw what came out",
    "bench": "run the paper's experiments and the baselines",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 bad input or a failure that was explained, 2 bad usage, 130 interrupted."""
    argv, ros_args = split_ros_arguments(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="risam", description="A SLAM back end that survives false loop closures.")
    parser.add_argument("--version", action="version", version=f"risam {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        # Only the chosen command is imported, so that none pays for another's dependencies.
        if argv and argv[0] == name:
            command = importlib.import_module(f"{__package__}.{name}")
            command.add_arguments(subparser)
    try:
        ros = parse_ros_arguments(ros_args)
    except ValueError as error:
        parser.error(str(error))
    args = parser.parse_args(argv, argparse.Namespace(argv=argv, ros_args=ros_args, ros=ros))
    if args.command != "play":
        if (ros.parameters or ros.remappings) and args.command != "solve":
            parser.error(f"risam {args.command} takes no parameters or remappings after --ros-args")
        if ros.for_a_node:
            print(f"note: these have no effect on this command: {' '.join(ros.for_a_node)}", file=sys.stderr)
    try:
        return int(command.run(args))
    except RisamError as error:
        print(f"risam {args.command}: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        print(f"\nrisam {args.command}: interrupted", file=sys.stderr)
        return 130
