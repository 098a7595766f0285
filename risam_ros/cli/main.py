"""Choose the subcommand, and turn its errors into a message and an exit status."""

import argparse
import importlib
import sys
from collections.abc import Sequence

from risam_ros import RisamError, __version__

COMMANDS = {
    "solve": "correct a graph file, a bag or a journal, with no ROS running",
    "play": "publish a graph file or a bag as a front end would",
    "demo": "start the node, play a graph with false loops into it, and draw what came out",
    "bench": "run the paper's experiments and the baselines",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 bad input or a failure that was explained, 2 bad usage, 130 interrupted."""
    argv = list(sys.argv[1:] if argv is None else argv)
    # `ros2 run` and launch append these to any executable; the commands that start a ROS node pass them on.
    split = argv.index("--ros-args") if "--ros-args" in argv else len(argv)
    parser = argparse.ArgumentParser(prog="risam", description="A SLAM back end that survives false loop closures.")
    parser.add_argument("--version", action="version", version=f"risam {__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        # Only the chosen command is imported, so that none pays for another's dependencies.
        if argv and argv[0] == name:
            command = importlib.import_module(f"{__package__}.{name}")
            command.add_arguments(subparser)
    args = parser.parse_args(argv[:split], argparse.Namespace(ros_args=argv[split:]))
    try:
        return int(command.run(args))
    except RisamError as error:
        print(f"risam {args.command}: error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"\nrisam {args.command}: interrupted", file=sys.stderr)
        return 130
