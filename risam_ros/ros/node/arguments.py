"""`risam_node`'s command line. rclpy itself passes over whatever does not follow `--ros-args`."""

import argparse
from collections.abc import Sequence

from risam_ros import __version__
from risam_ros.formats.ros_arguments import parse_ros_arguments, split_ros_arguments
from risam_ros.mapping.model.settings import SPECS, Spec

_PURPOSE = "Correct a robot's odometry with loop closures, some of which may be false."


def ros_command_line(
    argv: Sequence[str], program: str = "risam_node", purpose: str = _PURPOSE, specs: Sequence[Spec] = SPECS
) -> list[str]:
    """The arguments for `rclpy.init`. Exits after `--help`, and with 2 on an argument that would have no effect."""
    parser, (own, ros_args) = _parser(program, purpose, specs), split_ros_arguments(argv)
    if {"-h", "--help"} & set(ros_args):
        own.append("--help")
    # `name:=topic` with no flag is ROS 1's remapping, which ROS 2 still takes.
    args = parser.parse_intermixed_args([argument for argument in own if argument])
    if strays := [rule for rule in args.rules if ":=" not in rule]:
        parser.error(f"unrecognized arguments: {' '.join(strays)}")
    given = [
        *(word for file in args.params_file for word in ("--params-file", file)),
        *(word for value in args.param for word in ("-p", value)),
        *(word for rule in (*args.remap, *args.rules) for word in ("-r", rule)),
    ]
    ros_args = ["--ros-args", *given, "--", *ros_args]
    try:
        remapped = parse_ros_arguments(ros_args, strict=False).remappings
    except ValueError as error:
        parser.error(str(error))
    for name in remapped.keys() & {spec.name for spec in specs}:
        parser.error(f"{name} is a parameter, not a topic: write -p {name}:={remapped[name]}")
    return [parser.prog, *ros_args]


def _parser(program: str, purpose: str, specs: Sequence[Spec]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=program,
        description=purpose,
        epilog="Every other ROS argument goes after --ros-args, as these may too.\n\nparameters:\n"
        + "\n".join(f"  {spec.name} ({spec.default!r}): {spec.meaning}" for spec in specs).replace("%", "%%"),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"{program} {__version__}")
    parser.add_argument("-p", "--param", action="append", default=[], metavar="NAME:=VALUE", help="set a parameter")
    parser.add_argument("--params-file", action="append", default=[], metavar="YAML", help="a ROS 2 parameter file")
    parser.add_argument("-r", "--remap", action="append", default=[], metavar="FROM:=TO", help="such as odom:=/my/odom")
    parser.add_argument("rules", nargs="*", help=argparse.SUPPRESS)
    return parser
