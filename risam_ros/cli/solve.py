"""`risam solve`: a graph file, a bag or a journal in; the corrected map out."""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

from risam_ros.formats import FileError
from risam_ros.formats.kinds import kind_of
from risam_ros.formats.output.map_directory import check_writable, map_writers, write_together
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.mapping import Fault, Notice
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.mapper import Mapper
from risam_ros.offline.graph import solve_graph

from .options import UsageError, add_input_options, progress_bar, read_graph_file, refuse_misplaced, warn


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="g2o, TORO, a journal, or a ROS 2 or ROS 1 bag")
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="DIR",
        required=True,
        help="where to write trajectory.tum, graph.g2o, loops.csv and map.png",
    )
    parser.add_argument("--kitti", action="store_true", help="also write trajectory.kitti")
    add_input_options(parser)
    node = parser.add_argument_group("the node's parameters, for bags")
    node.add_argument(
        "--params-file", type=Path, action="append", metavar="YAML", help="a ROS 2 parameter file; may be repeated"
    )
    node.add_argument("-p", "--param", action="append", metavar="NAME:=VALUE", help="one parameter; may be repeated")
    journal = parser.add_argument_group("journals")
    journal.add_argument("--map", type=int, metavar="N", help="which of its maps, from 1 (default: the latest)")


def run(args: argparse.Namespace) -> int:
    from risam_ros.offline.picture import draw_map

    start, kind = time.perf_counter(), kind_of(args.file)
    refuse_misplaced(args, kind, {"params_file": "bag", "param": "bag", "map": "journal"})
    if kind != "bag" and (args.ros.parameters or args.ros.remappings):
        raise UsageError(f"parameters and remappings apply only to a bag, and {args.file} is a {kind}")
    check_writable(args.output)
    if args.file.resolve() == args.output.resolve() / "graph.g2o":
        raise FileError.at(args.file, "the output would replace this file: name another directory with -o")

    solved = {"graph": _solve_graph, "bag": _solve_bag, "journal": _solve_journal}[kind](args)
    if not solved.poses:
        raise FileError.at(args.file, "it holds no usable odometry, so there is no map")
    if adrift := solved.adrift():
        warn([f"no odometry or accepted loop ties {len(adrift):,} poses (the first is {adrift[0]}) to the first pose"])
    writers = map_writers(solved, args.kitti) | {"map.png": lambda path: draw_map(path, solved)}
    write_together(args.output, writers)

    print(f"{len(solved.poses):,} poses; {_verdicts(solved)}; {time.perf_counter() - start:.1f} s")
    print(f"wrote {', '.join(writers)} in {args.output}")
    return 0


def _solve_graph(args: argparse.Namespace) -> SolvedMap:
    graph = read_graph_file(args)
    with progress_bar("solving", len(graph.edges), "edges") as bar:
        return solve_graph(graph, progress=bar.update)


def _solve_bag(args: argparse.Namespace) -> SolvedMap:
    from risam_ros.formats.bags.reader import Bag
    from risam_ros.offline.bag import solve_messages

    from .bag_input import topics_and_settings

    heard = Counter[tuple[Fault, str]]()
    first: dict[tuple[Fault, str], Notice] = {}

    def notify(notice: Notice) -> None:
        heard[notice.fault, notice.cause] += 1
        if first.setdefault((notice.fault, notice.cause), notice) is notice:
            bar.write(f"{'note' if notice.expected else 'warning'}: {notice}", sys.stderr)

    with Bag(args.file) as bag:
        topics, settings = topics_and_settings(args, bag)
        with progress_bar("solving", bag.count(topics), "messages", bag.messages(topics)) as bar:
            snapshot = solve_messages(bar, settings, notify)
    warn(bag.warnings())
    warn(f"{count:,} times in all, first: {first[cause]}" for cause, count in heard.items() if count > 1)
    return SolvedMap.from_snapshot(snapshot)


def _solve_journal(args: argparse.Namespace) -> SolvedMap:
    records = StoredMap.find(args.file, args.map)
    if args.map is None and (number := records.number) > 1:
        print(f"solving map {number}, the latest; --map 1 to {number - 1} gives an earlier one", file=sys.stderr)
    with progress_bar("solving", len(records), "records") as bar:
        mapper = Mapper.from_records(records, lambda done, total: bar.update())
    return SolvedMap.from_snapshot(mapper.snapshot(compact=True))


def _verdicts(solved: SolvedMap) -> str:
    """Such as `12 loops: 9 accepted, 3 rejected`."""
    parts = []
    for kind, plural in (("loop", "loops"), ("fix", "fixes")):
        if counts := Counter(loop.status for loop in solved.loops if loop.kind == kind):
            each = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
            parts.append(f"{counts.total():,} {kind if counts.total() == 1 else plural}: {each}")
    return "; ".join(parts) or "no loops"
