"""What `risam solve` writes, and the options that choose it."""

from __future__ import annotations

import argparse
import math
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from risam_ros.formats import FileError
from risam_ros.formats.output.map_directory import Writer, check_writable, map_writers, write_together
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.output.voxel_cloud import write_cloud
from risam_ros.formats.truth import read_truth
from risam_ros.offline.accuracy import Accuracy, accuracies
from risam_ros.offline.report.command import Command
from risam_ros.offline.report.writer import write_report

from .options import UsageError, positive, progress_bar, warn

if TYPE_CHECKING:
    from risam_ros.offline.scans import Walls

VOXEL_M = 0.1
CLOUD, PCD, PICTURE, REPORT = "cloud.ply", "cloud.pcd", "map.png", "report.html"
_FROM_SCANS = (CLOUD, PCD, "grid.yaml", "grid.pgm", "scans.db")
_OUR_NAMES = re.compile(r"graph\.g2o|trajectory(_full|_[A-Za-z]{1,2})?\.tum|trajectory\.kitti")
"""Those of the outputs that could also be given as inputs."""


def add_output_options(parser: argparse.ArgumentParser) -> None:
    where = "where to write report.html, map.png, trajectory.tum, graph.g2o and loops.csv"
    parser.add_argument("-o", "--output", type=Path, metavar="DIR", required=True, help=where)
    parser.add_argument("--kitti", action="store_true", help="also write trajectory.kitti")
    parser.add_argument("--truth", type=Path, metavar="FILE", help="print the error against this TUM or KITTI file")
    parser.add_argument("--cloud", metavar="TOPIC", help="lay all of a bag's scans along the path, in cloud.ply")
    parser.add_argument("--voxel", type=positive, metavar="M", help=f"the cloud's voxel size (default: {VOXEL_M} m)")


def _command(args: argparse.Namespace) -> Command:
    """The command line, with its overrides taken out."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--accept", "--reject")
    words = ["risam", *parser.parse_known_args(args.argv)[1]]
    cut = words.index("--") if "--" in words else len(words)
    overrides = dict.fromkeys(args.reject, False) | dict.fromkeys(args.accept, True)
    return Command(words[:cut], overrides, [*words[cut:], *args.ros_args])


class Outputs:
    """Make this before solving, so that a mistake in the options is not found only after a long wait."""

    def __init__(self, args: argparse.Namespace, kind: str) -> None:
        self._args, self._kind = args, kind
        check_writable(args.output)
        for given in filter(None, (args.file, args.truth)):
            if given.resolve().parent == args.output.resolve() and _OUR_NAMES.fullmatch(given.resolve().name):
                raise FileError.at(given, "the output would replace this file: name another directory with -o")
        if args.voxel is not None and not args.cloud:
            raise UsageError("--voxel applies only with --cloud TOPIC")
        if args.voxel is not None and not 1e-4 <= args.voxel < math.inf:
            raise UsageError(f"--voxel must be finite and at least 0.0001 m, not {args.voxel:g}")
        self._truth = read_truth(args.truth) if args.truth else None
        if args.cloud:
            from risam_ros.formats.bags.reader import Bag

            with Bag(args.file) as bag:
                self._cloud_topic = bag.named("cloud", args.cloud)
        self.transform_topics: list[str] | None = None
        """Those of the robot whose map this is."""
        self.walls: Walls | None = None
        self.accuracies: list[Accuracy] = []
        self.failure: FileError | None = None
        """Why --truth or --cloud came to nothing. The map is written all the same."""

    def write(self, solved: SolvedMap, messages: list[str]) -> list[str]:
        """Returns the files' names. `messages` are those printed, and may grow until the report is written."""
        from risam_ros.offline.grid_image import grid_image
        from risam_ros.offline.picture import draw_map
        from risam_ros.offline.report.contents import contents_of

        args = self._args
        try:
            self.accuracies = accuracies(solved, self._truth) if self._truth else []
        except FileError as error:
            self.failure = error
        writers: dict[str, Writer] = map_writers(solved, args.kitti)
        writers |= self.walls.files if self.walls else {}
        if args.cloud:
            writers[PCD if PCD in writers else CLOUD] = lambda path: self._write_cloud(path, solved)
        writers[PICTURE] = lambda path: draw_map(path, solved, grid_image(self.walls.grid) if self.walls else None)
        of_scans = self._contents_of_walls(solved)
        writers[REPORT] = lambda path: write_report(
            path, contents_of(solved, args.file, self._kind, messages, self.accuracies, _command(args)) | of_scans
        )
        write_together(args.output, writers)
        others = sorted(path.name for path in args.output.iterdir() if path.name not in writers)
        if stale := [name for name in others if name in _FROM_SCANS or _OUR_NAMES.fullmatch(name)]:
            warn([f"{args.output} still has files from an earlier run, which may not fit this map: {', '.join(stale)}"])
        return list(writers)

    def _contents_of_walls(self, solved: SolvedMap) -> dict[str, Any]:
        if self.walls is None:
            return {}
        from risam_ros.offline.report.walls import walls_contents

        return {"walls": walls_contents(self.walls, solved)}

    def _write_cloud(self, path: Path, solved: SolvedMap) -> None:
        from risam_ros.formats.bags.reader import Bag
        from risam_ros.offline.cloud import ScanPlacer

        with Bag(self._args.file) as bag:
            robots_odometry = self.walls.robots_odometry if self.walls else None
            placer = ScanPlacer(bag, self._cloud_topic, solved, self.transform_topics, robots_odometry)
            with progress_bar("cloud", bag.count(placer.topics), "messages", bag.messages(placer.topics)) as bar:
                count = write_cloud(path, placer.placed(bar), self._args.voxel or VOXEL_M)
        warn([*(text for text in bag.warnings() if text.startswith(f"{self._cloud_topic}: ")), *placer.warnings()])
        if not count:
            self.failure = FileError.at(self._args.file, f"{self._cloud_topic} gave no points, so the cloud is empty")
