"""`risam bench`: the paper's experiments, on data sets given by path or on generated worlds."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import get_args

from joblib import cpu_count

from risam_ros import InvalidParameterError
from risam_ros.evaluation.experiments import EXPERIMENTS, Plan, trials_of
from risam_ros.evaluation.false_loops import Kind
from risam_ros.evaluation.methods import METHODS
from risam_ros.evaluation.results import ResultStore
from risam_ros.evaluation.runner import run_trials, unfinished
from risam_ros.evaluation.tables import tables
from risam_ros.evaluation.trial import Source
from risam_ros.formats.output.map_directory import check_writable

from .options import progress_bar, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("experiments", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(EXPERIMENTS)} (default: all)")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("risam-bench"),
        metavar="DIR",
        help="for results.csv and the plots; trials that it has are not run again (default: %(default)s)",
    )
    add("--data", type=Path, nargs="+", default=[], metavar="FILE", help="g2o or TORO graphs with no false loops")
    add(
        "--poses", type=whole_number(10), metavar="N", help="the size of generated worlds; of a file, its first N poses"
    )
    add("--methods", nargs="+", default=[], choices=METHODS, metavar="NAME", help=f"any of {', '.join(METHODS)}")
    add("--trials", type=whole_number(1), metavar="N", help="seeds for each setting (default: 1 or 2)")
    add("--seed", type=whole_number(0), default=0, metavar="N", help="the first seed (default: 0)")
    percent = _number(lambda value: 0 <= value < 100, "a number from 0 to below 100")
    add("--percent", type=percent, nargs="+", default=[], metavar="P", help="false loops, as percentages of all loops")
    degrees = _number(lambda value: 0.001 <= value <= 90, "a number from 0.001 to 90")
    add("--degrees", type=degrees, nargs="+", default=[], metavar="D", help="heading noise levels, for initialization")
    add("--false-loops", choices=get_args(Kind), default="identity", help="their kind (default: %(default)s)")
    add(
        "--jobs",
        type=whole_number(1),
        metavar="N",
        help="processes for the trials that are not timed (default: one a core)",
    )
    again = parser.add_mutually_exclusive_group()
    again.add_argument("--redo", action="store_true", help="run the chosen trials again, in place of their results")
    again.add_argument("--report", action="store_true", help="run nothing: print and plot the results that DIR has")


def run(args: argparse.Namespace) -> int:
    from risam_ros.evaluation.plots import plot

    names = list(dict.fromkeys(args.experiments or EXPERIMENTS))
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        raise InvalidParameterError(f"there is no experiment {unknown[0]!r}: choose from {', '.join(EXPERIMENTS)}")
    if args.data and not any(EXPERIMENTS[name].takes_files for name in names):
        raise InvalidParameterError(f"{names[0]} runs on generated worlds only, so leave out --data")
    plan = Plan(
        sources=tuple(dict.fromkeys(Source.from_file(path, args.poses) for path in args.data)),
        methods=tuple(args.methods),
        poses=args.poses,
        trials=args.trials,
        percent=tuple(args.percent),
        degrees=tuple(args.degrees),
        kind=args.false_loops,
        seed=args.seed,
    )
    trials = [trial for name in names for trial in trials_of(name, plan)]
    if not trials:
        offered = dict.fromkeys(method for name in names for method in EXPERIMENTS[name].methods)
        raise InvalidParameterError(f"--methods must name one that these experiments compare: {', '.join(offered)}")
    check_writable(args.output)
    store = ResultStore(args.output)
    if not args.report:
        due = trials if args.redo else unfinished(trials, store)
        with progress_bar("running", len(trials), "trials") as bar:
            bar.update(len(trials) - len(due))
            for result in run_trials(due, store, args.jobs or cpu_count()):
                bar.set_postfix_str(f"{result.experiment}, {result.data}, {result.method}", refresh=False)
                bar.update()
    names = [name for name in names if any(result.experiment == name for result in store.results.values())]
    if not names:
        raise InvalidParameterError(f"{args.output} has no results to report: run the command without --report")
    for name in names:
        print(tables(name, store.results.values()))
    print(f"{store.path} has every trial; plotted {', '.join(plot(name, store).name for name in names)} beside it")
    return 0


def _number(allowed: Callable[[float], bool], expected: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not allowed(value):
            raise argparse.ArgumentTypeError(f"must be {expected}, not {text!r}")
        return value

    return parse
