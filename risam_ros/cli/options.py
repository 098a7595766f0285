"""Options and output that several commands share."""

import argparse
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, get_args

from tqdm import tqdm

from risam_ros import InvalidParameterError
from risam_ros.formats import FileError, PoseGraph, read_graph
from risam_ros.formats.graphs.noise import MatrixKind

TOPIC_OPTIONS = {
    "odom": "nav_msgs/Odometry, PoseStamped, PoseWithCovarianceStamped or TF",
    "loop_closure": "risam_ros/LoopClosure",
    "edge": "risam_ros/Edge",
    "fix": "sensor_msgs/NavSatFix",
    "kimera": "pose_graph_tools_msgs/PoseGraph",
    "rtabmap": "rtabmap_msgs/MapGraph",
    "tf": "robot's own tf2_msgs/TFMessage",
}
_transcripts: list[list[str]] = []


class UsageError(InvalidParameterError):
    """The command line asks for something that the command cannot do."""


def add_input_options(parser: argparse.ArgumentParser) -> None:
    graph = parser.add_argument_group("graph files")
    graph.add_argument("--matrix", choices=get_args(MatrixKind), help="what the edges' matrices hold, if tags mislead")
    graph.add_argument("--poses", type=whole_number(2), metavar="N", help="use only the first N poses")
    bag = parser.add_argument_group("bags", "A topic need be named only where several could serve; 'none' uses none.")
    for role, message_type in TOPIC_OPTIONS.items():
        bag.add_argument(_flag(role), metavar="TOPIC", help=f"the {message_type} topic")


def chosen_topics(args: argparse.Namespace) -> dict[str, str]:
    return {role: getattr(args, role) for role in TOPIC_OPTIONS if getattr(args, role)}


def refuse_misplaced(args: argparse.Namespace, kind: str, more: Mapping[str, str] | None = None) -> None:
    """An option that would have no effect on this kind of input is a mistake that the user should hear of."""
    kinds = {"matrix": "graph", "poses": "graph", **dict.fromkeys(TOPIC_OPTIONS, "bag"), **(more or {})}
    for name, its_kind in kinds.items():
        if getattr(args, name) is not None and its_kind != kind:
            raise InvalidParameterError(f"{_flag(name)} applies only to a {its_kind}, and {args.file} is a {kind}")


def read_graph_file(args: argparse.Namespace) -> PoseGraph:
    graph = read_graph(args.file, args.matrix)
    warn(f"{args.file}: {warning}" for warning in graph.warnings)
    graph = graph.head(args.poses) if args.poses else graph
    if not graph.edges:
        raise FileError.at(args.file, f"no edge joins any of its first {args.poses} poses")
    return graph


def progress_bar(description: str, total: int | None, unit: str, iterable: Iterable[Any] | None = None) -> tqdm:
    """On standard error, and seldom if that is a log."""
    return tqdm(iterable, description, total, unit=f" {unit}", mininterval=0.1 if sys.stderr.isatty() else 5)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"warning: {warning}")


def say(message: str) -> None:
    """Print a line that begins `warning: ` or `note: `."""
    tqdm.write(message, sys.stderr)
    for transcript in _transcripts:
        transcript.append(message)


@contextmanager
def transcribed() -> Iterator[list[str]]:
    """Collect the warnings and notes that are printed meanwhile."""
    _transcripts.append([])
    try:
        yield _transcripts[-1]
    finally:
        _transcripts.pop()


def positive(text: str) -> float:
    """An argparse type."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not value > 0:
        raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
    return value


def whole_number(least: int) -> Callable[[str], int]:
    """An argparse type."""

    def parse(text: str) -> int:
        if not (text.isdecimal() and int(text) >= least):
            raise argparse.ArgumentTypeError(f"must be a whole number from {least} up, not {text!r}")
        return int(text)

    return parse


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")
