"""`risam play`: publish a graph file or a bag as a front end would."""

import argparse
import sys
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from risam_ros.formats import FileError
from risam_ros.formats.bags.front_end import as_edges, graph_messages
from risam_ros.formats.bags.reader import TF_ODOMETRY, Bag, BagMessage
from risam_ros.formats.bags.topics import NO_TOPIC
from risam_ros.formats.kinds import kind_of
from risam_ros.formats.parameters import parse_parameters
from risam_ros.mapping import Settings
from risam_ros.mapping.intake.adapters import ADAPTERS

from .bag_input import say_topics
from .options import add_input_options, chosen_topics, positive, progress_bar, read_graph_file, refuse_misplaced, warn

_PLAYED_AS = {TF_ODOMETRY: ["tf", "odom"], **{role: ["edge"] for role in ADAPTERS}}
_OWN_PARAMETERS = ("odometry.tf_frame", "odometry.body_frame")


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
    parser.add_argument("--scan", metavar="TOPIC", help="also play a bag's scans, on `scan`, for risam_scan_node")
    add_input_options(parser)
    parser.epilog = "Topics are remapped as for any node: risam play FILE --ros-args -r odom:=/wheel/odom"


def run(args: argparse.Namespace) -> int:
    kind = kind_of(args.file)
    if kind == "journal":
        raise FileError.at(args.file, "a journal is not played: resume it with the node's `journal` parameter")
    refuse_misplaced(args, kind, {"scan": "bag"})
    settings = _settings(args)
    if kind == "graph":
        graph = read_graph_file(args)
        roles = ["odom", "loop_closure"] if graph.loops() else ["odom"]
        lost = len(graph.keys()) - 1 - sum(edge.odometry for edge in graph.edges)
        total = len(graph.keys()) + lost + len(graph.loops())
        _play(args, roles, total, lambda: graph_messages(graph, time.time_ns()))
    else:
        with Bag(args.file) as bag:
            # The scan node makes its own keyframes and loops.
            scans = {**dict.fromkeys(("loop_closure", "edge", *ADAPTERS), NO_TOPIC), "cloud": args.scan}
            chosen = (scans if args.scan else {}) | chosen_topics(args)
            topics = bag.find_topics(chosen, args.ros.remappings, settings, with_transforms=True)
            say_topics("playing", bag, topics)
            roles = [each for role in topics.values() for each in _PLAYED_AS.get(role, [role])]
            scan_type = bag.type_of(bag.named("cloud", args.scan)) if args.scan else ""
            _play(args, roles, bag.count(topics), lambda: bag.messages(topics), scan_type)
        warn(bag.warnings())
    return 0


def _settings(args: argparse.Namespace) -> Settings:
    """The player takes only the parameters that choose a link in TF."""
    parameters = dict[str, object]()
    for source in args.ros.parameters:
        given = {} if isinstance(source, Path) else parse_parameters([source])
        parameters |= {name: given[name] for name in _OWN_PARAMETERS if name in given}
        if not given.keys() & set(_OWN_PARAMETERS):
            warn([f"{source} has no effect on the player: give the node's parameters to risam_node"])
    return Settings.from_parameters(parameters)


def _play(
    args: argparse.Namespace,
    roles: Collection[str],
    total: int,
    messages: Callable[[], Iterable[BagMessage]],
    scan_type: str = "",
) -> None:
    """`messages` is called once the node listens, so that a graph's stamps begin at that moment."""
    from risam_ros.ros.player.context import command_node
    from risam_ros.ros.player.player import Player

    with command_node("risam_play", args.ros_args) as node:
        player = Player(node, roles, args.clock, scan_type)
        player.wait_for_listener(args.wait, lambda text: print(text, file=sys.stderr))
        with progress_bar("playing", total, "messages", messages()) as bar:
            count = player.play(as_edges(bar), args.rate)
    print(f"delivered {count:,} messages")
