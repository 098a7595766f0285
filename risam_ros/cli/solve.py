"""`risam solve`: a graph file, a bag or a journal in; the corrected map out."""

import argparse
import gc
import sys
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path

from risam_ros.formats import FileError
from risam_ros.formats.graphs.symbols import key_text
from risam_ros.formats.kinds import kind_of
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.mapping import Fault, Notice
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.mapper import Mapper
from risam_ros.mapping.model.notices import is_in_doubt
from risam_ros.mapping.model.settings import ALGORITHMS
from risam_ros.mapping.solving.findings import as_yaml
from risam_ros.mapping.solving.pose_solver import params_of
from risam_ros.offline.graph import solve_graph

from .options import (
    UsageError,
    add_input_options,
    progress_bar,
    read_graph_file,
    refuse_misplaced,
    say,
    transcribed,
    warn,
    whole_number,
)
from .outputs import Outputs, add_output_options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="g2o, TORO, JRL, a journal, or a ROS 2 or ROS 1 bag")
    add_output_options(parser)
    for flag, way in (("--accept", "into"), ("--reject", "out of")):
        meaning = f"force the loop or fix with this id {way} the map; may be repeated"
        parser.add_argument(flag, type=whole_number(0), action="append", default=[], metavar="ID", help=meaning)
    meaning = "`paper` is riSAM as published (unless given: as a journal or the parameters say, or `default`)"
    parser.add_argument("--algorithm", choices=ALGORITHMS, help=meaning)
    meaning = "for a graph file: take a veer or a sensor's mount for noise (for a bag, -p steady_errors:=false)"
    parser.add_argument("--no-steady-errors", action="store_true", default=None, help=meaning)
    add_input_options(parser)
    scans = parser.add_argument_group("scans, for bags")
    meaning = "find the loops in this LaserScan, PointCloud2 or Livox topic, and write a grid for Nav2"
    scans.add_argument("--scan", metavar="TOPIC", help=meaning)
    meaning = "with --scan: make no map, and find the robot in this saved one"
    scans.add_argument("--localise", "--localize", type=Path, metavar="MAP_DIRECTORY", help=meaning)
    node = parser.add_argument_group("the node's parameters, for bags")
    node.add_argument(
        "--params-file", type=Path, action="append", metavar="YAML", help="a ROS 2 parameter file; may be repeated"
    )
    node.add_argument("-p", "--param", action="append", metavar="NAME:=VALUE", help="one parameter; may be repeated")
    journal = parser.add_argument_group("journals")
    journal.add_argument("--map", type=int, metavar="N", help="which of its maps, from 1 (default: the latest)")


def run(args: argparse.Namespace) -> int:
    start, kind = time.perf_counter(), kind_of(args.file)
    for_bags = dict.fromkeys(("params_file", "param", "cloud", "scan", "localise"), "bag")
    refuse_misplaced(args, kind, {**for_bags, "map": "journal", "no_steady_errors": "graph"})
    if args.localise and not args.scan:
        raise UsageError("--localise needs --scan TOPIC")
    if args.localise and (args.accept or args.reject):
        raise UsageError("--localise finds no loops, so there is none to --accept or --reject")
    if kind != "bag" and (args.ros.parameters or args.ros.remappings):
        raise UsageError(f"parameters and remappings apply only to a bag, and {args.file} is a {kind}")
    if both := set(args.accept) & set(args.reject):
        raise UsageError(f"--accept and --reject both name id {min(both)}")
    outputs = Outputs(args, kind)

    with transcribed() as messages:
        if kind == "bag":
            solved = _solve_bag(args, outputs)
        else:
            solved = _solve_graph(args) if kind == "graph" else _solve_journal(args)
        if not solved.poses:
            raise FileError.at(args.file, "it holds no usable odometry, so there is no map")
        warn(map(str, solved.doubts))
        for note in solved.notes:
            say(f"{'note' if note.expected else 'warning'}: {note}")
        if adrift := solved.adrift():
            poses = f"{len(adrift):,} poses (the first is {key_text(adrift[0])})"
            warn([f"no odometry or accepted loop ties {poses} to the first pose"])
        names = outputs.write(solved, messages)

    print(f"{solved.summary()}; {time.perf_counter() - start:.1f} s", *outputs.accuracies, sep="\n")
    for note in (note for note in solved.notes if note.fault is Fault.STEADY):
        print(f"mended: {note.text.partition(';')[0]}")
    if solved.learnt and not is_in_doubt(solved.doubts):
        print(f"learnt, to follow `ros__parameters:` in a parameter file: {as_yaml(solved.learnt)}")
    if solved.doubts:
        print("check the map before you use it: see the warnings above, or report.html")
    print(f"wrote {', '.join(names)} in {args.output}")
    if outputs.failure:
        raise outputs.failure
    return 0


def _solve_graph(args: argparse.Namespace) -> SolvedMap:
    graph = read_graph_file(args)
    with progress_bar("solving", len(graph.edges), "edges") as bar:
        params = params_of(args.algorithm or "default")
        return solve_graph(graph, params, bar.update, _overrides(args), not args.no_steady_errors)


def _solve_bag(args: argparse.Namespace, outputs: Outputs) -> SolvedMap:
    from risam_ros.formats.bags.reader import Bag
    from risam_ros.offline.bag import solve_messages

    from .bag_input import topics_and_settings

    heard = Counter[tuple[Fault, str]]()
    first: dict[tuple[Fault, str], Notice] = {}

    def notify(notice: Notice) -> None:
        if notice.stands or notice.fault in (Fault.DOUBT, Fault.NOTE, Fault.SLIP, Fault.LEARNT):
            return  # Only those that stand at the end are told.
        heard[notice.fault, notice.cause] += 1
        if first.setdefault((notice.fault, notice.cause), notice) is notice:
            say(f"{'note' if notice.expected else 'warning'}: {notice}")

    with Bag(args.file) as bag:
        if args.scan:
            from .scan_input import solve_scans

            snapshot, outputs.walls, settings = solve_scans(args, bag, notify, _overrides(args))
        else:
            topics, settings = topics_and_settings(args, bag)
            settings = replace(settings, algorithm=args.algorithm or settings.algorithm)
            with progress_bar("solving", bag.count(topics), "messages", bag.messages(topics)) as bar:
                snapshot = solve_messages(bar, settings, notify, _overrides(args))
        outputs.transform_topics = list(bag.transform_topics())
    warn(bag.warnings())
    if settings.tags_frames and not snapshot.tags and not heard[Fault.TAG, "none"]:
        notify(Notice(Fault.TAG, f"no tag was sighted with tags.frames ('{settings.tags_frames}')", "none"))
    warn(f"{count:,} times in all, first: {first[cause]}" for cause, count in heard.items() if count > 1)
    gc.collect()  # Frees the solver, whose parts refer to each other, before the writers need memory.
    return SolvedMap.from_snapshot(snapshot)


def _solve_journal(args: argparse.Namespace) -> SolvedMap:
    records = StoredMap.find(args.file, args.map)
    if args.map is None and (number := records.number) > 1:
        print(f"solving map {number}, the latest; --map 1 to {number - 1} gives an earlier one", file=sys.stderr)
    with progress_bar("solving", len(records), "records") as bar:
        mapper = Mapper.from_records(
            records, lambda done, total: bar.update(), keep_odometry=True, algorithm=args.algorithm
        )
    for number, accept in _overrides(args):
        mapper.override(number, accept)
    return SolvedMap.from_snapshot(mapper.snapshot(compact=True))


def _overrides(args: argparse.Namespace) -> list[tuple[int, bool]]:
    return [(number, False) for number in args.reject] + [(number, True) for number in args.accept]
