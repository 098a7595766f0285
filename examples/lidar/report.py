"""Scores a map of the simulated drive against the truth, beside odometry alone and a plain optimiser."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import gtsam
import numpy as np

from risam_ros.evaluation.metrics import ate
from risam_ros.evaluation.optimum import plain_optimum
from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.mapping import Snapshot
from risam_ros.offline.picture import Panel, corrected_panel, draw_panels
from risam_ros.solver.variables import unpack

PERIOD_NS = 100_000_000
"""Scan `i` is stamped `i + 1` periods."""
FALSE_BEYOND_M = 3.0
"""A loop that is this far from the truth is false."""


@dataclass(frozen=True)
class Outcome:
    errors_m: dict[str, float]
    true_accepted: int
    true_loops: int
    false_accepted: int
    false_loops: int

    def __str__(self) -> str:
        lines = [f"  {name:<28}{error:7.2f} m" for name, error in self.errors_m.items()]
        true, false = f"{self.true_accepted} of {self.true_loops}", f"{self.false_accepted} of {self.false_loops}"
        return "\n".join(["Trajectory error:", *lines, f"risam accepted {true} true loops and {false} false ones."])


def report(snapshot: Snapshot, truth: np.ndarray, picture: Path) -> Outcome:
    ours = SolvedMap.from_snapshot(snapshot)
    true_poses = dict(zip(ours.poses, map(gtsam.Pose3, truth[ours.stamps_ns // PERIOD_NS - 1]), strict=True))
    every_edge = SolvedMap.from_snapshot(
        replace(snapshot, edges=[replace(e, accepted=True) for e in snapshot.edges])
    ).edges

    def is_true(edge: GraphEdge) -> bool:
        expected = true_poses[edge.key_from].between(true_poses[edge.key_to])
        return edge.odometry or math.dist(edge.pose.translation(), expected.translation()) < FALSE_BEYOND_M

    def count(edges: Iterable[GraphEdge], true: bool) -> int:
        return sum(not edge.odometry and is_true(edge) == true for edge in edges)

    def error(poses: dict[int, gtsam.Pose3]) -> float:
        return ate(*(np.array([each[key].translation() for key in true_poses]) for each in (poses, true_poses)))

    plain = unpack(plain_optimum(PoseGraph.from_edges(every_edge)))
    best = unpack(plain_optimum(PoseGraph.from_edges(filter(is_true, every_edge))))
    maps = {"Odometry alone": ours.odometry, "Plain optimiser": plain, "risam": ours.poses, "True loops only": best}
    errors = {name: error(poses) for name, poses in maps.items()}

    titles = [f"{name}: {value:.1f} m off" for name, value in errors.items()]
    loops = [(edge.key_from, edge.key_to) for edge in every_edge if not edge.odometry]
    panels = [Panel(titles[0], ours.odometry), Panel(titles[1], plain, loops), corrected_panel(titles[2], ours)]
    draw_panels(picture, panels)
    return Outcome(errors, *(count(edges, true) for true in (True, False) for edges in (ours.edges, every_edge)))
