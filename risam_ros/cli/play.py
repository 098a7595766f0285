"""`risam play`: publish a graph file or a bag as a front end would."""

import argparse
import sys
import time
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import pairwise
from pathlib import Path

from risam_ros.formats import FileError
from risam_ros.formats.bags.front_end import as_edges, graph_messages
from risam_ros.formats.bags.reader import Bag, BagMessage
from risam_ros.formats.kinds import kind_of
from risam_ros.mapping.intake.adapters import ADAPTERS

from .options import add_input_options, chosen_topics, positive, progress_bar, read_graph_file, refuse_misplaced, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="g2o, TORO, or a ROS 2 or ROS 1 bag")
    parser.add_argument(
        "--rate",
        type=positive,
        default=1.0,
        help="times the recorded pace, which for a graph file is 100 poses a second; 'inf' is as fast as the node "
        "takes them (default: 1)",
    )
    parser.add_argument("--clock", action="store_true", help="publish /clock, for nodes with use_sim_time")
    parser.add_argument(
        "--wait", type=positive, default=60.0, metavar="SECONDS", help="how long to wait for the node (default: 60)"
    )
    add_input_options(parser)
    parser.epilog = "Topics are remapped as for any node: risam play FILE --ros-args -r odom:=/wheel/odom"


def run(args: argparse.Namespace) -> int:
    kind = kind_of(args.file)
    if kind == "journal":
        raise FileError.at(args.file, "a journal is not played: resume it with the node's `journal` parameter")
    refuse_misplaced(args, kind)
    if kind == "graph":
        graph = read_graph_file(args)
        roles = ["odom", "loop_closure"] if graph.loops() else ["odom"]
        lost = len(graph.keys()) - 1 - sum(edge.odometry for edge in graph.edges)
        total = len(graph.keys()) + lost + len(graph.loops())
        _play(args, roles, total, lambda: graph_messages(graph, time.time_ns()))
    else:
        with Bag(args.file) as bag:
            topics = bag.find_topics(chosen_topics(args), _remappings(args.ros_args))
            roles = ["edge" if role in ADAPTERS else role for role in topics.values()]
            print(
                "playing", ", ".join(f"{t} as {role}" for t, role in zip(topics, roles, strict=True)), file=sys.stderr
            )
            _play(args, roles, bag.count(topics), lambda: bag.messages(topics))
        warn(bag.warnings())
    return 0


def _remappings(ros_args: Sequence[str]) -> dict[str, str]:
    """What the launch file was told of the robot's topics, which a bag of that robot has under the same names."""
    rules = (rule.partition(":=") for flag, rule in pairwise(ros_args) if flag in ("-r", "--remap"))
    return {name: target for name, _, target in rules}


def _play(
    args: argparse.Namespace, roles: Collection[str], total: int, messages: Callable[[], Iterable[BagMessage]]
) -> None:
    """`messages` is called once the node listens, so that a graph's stamps begin at that moment."""
    from risam_ros.ros.player.context import command_node
    from risam_ros.ros.player.player import Player

    with command_node("risam_play", args.ros_args) as node:
        player = Player(node, roles, args.clock)
        player.wait_for_listener(args.wait, lambda text: print(text, file=sys.stderr))
        with progress_bar("playing", total, "messages", messages()) as bar:
            count = player.play(as_edges(bar), args.rate)
    print(f"delivered {count:,} messages")
