"""A pose graph in memory, in the order in which a robot would have measured it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import gtsam
import numpy as np

from risam_ros.solver.components import Components

GtsamPose = Any
"""A `gtsam.Pose2` or a `gtsam.Pose3`."""


@dataclass(frozen=True, slots=True, eq=False)
class GraphEdge:
    """`key_to` seen from `key_from`. Edges compare and hash by identity, so a set of them can label a graph."""

    key_from: int
    key_to: int
    pose: GtsamPose
    information: np.ndarray
    """3x3 (x, y, heading), or 6x6 in GTSAM's order (rotation first)."""
    odometry: bool = False
    """Trusted, and the first edge to reach `key_to`. Every other edge is a loop."""
    line: int = 0
    """Its line in the file it came from, counted from 1; 0 if it came from none."""

    @property
    def newest(self) -> int:
        """The later of its two poses: the edge arrives with that pose."""
        return max(self.key_from, self.key_to)

    def factor(self, kernel: Any = None) -> Any:
        """Its GTSAM between factor, under a robust `kernel` (an `mEstimator`) if one is given."""
        noise = gtsam.noiseModel.Gaussian.Information(self.information)
        if kernel is not None:
            noise = gtsam.noiseModel.Robust.Create(kernel, noise)
        between = gtsam.BetweenFactorPose2 if len(self.information) == 3 else gtsam.BetweenFactorPose3
        return between(self.key_from, self.key_to, self.pose, noise)

    def reversed(self) -> GraphEdge:
        """The same measurement, made from the other end."""
        pose = self.pose.inverse()
        adjoint = pose.AdjointMap()
        information = adjoint.T @ self.information @ adjoint
        return replace(
            self, key_from=self.key_to, key_to=self.key_from, pose=pose, information=(information + information.T) / 2
        )


@dataclass(frozen=True, slots=True, eq=False)
class PoseGraph:
    """Edges in arrival order: each new pose's odometry, then the loops that end at it.

    Keys ascend with time but need not be consecutive. Odometry points from one key to the next, and never
    from one robot to another. A pose that no odometry reaches starts a new segment, which only loops tie to the rest.
    """

    edges: tuple[GraphEdge, ...]
    origin: GtsamPose
    """Where the first pose is."""
    warnings: tuple[str, ...] = ()
    """What the reader left out or assumed."""
    starts: Mapping[int, GtsamPose] = field(default_factory=dict)
    """Where the first pose of each further piece is, which no edge joins to the rest. A lone vertex is a piece."""

    @classmethod
    def from_edges(
        cls, edges: Iterable[GraphEdge], origin: GtsamPose = None, warnings: Iterable[str] = ()
    ) -> PoseGraph:
        """Put at least one edge into arrival order. Loops that end at the same pose keep their order."""
        ordered = tuple(sorted(edges, key=lambda edge: (edge.newest, not edge.odometry)))
        return cls(ordered, type(ordered[0].pose)() if origin is None else origin, tuple(warnings))

    @property
    def planar(self) -> bool:
        return isinstance(self.origin, gtsam.Pose2)

    def keys(self) -> list[int]:
        """The key of every pose that an edge touches, ascending."""
        return sorted({edge.key_from for edge in self.edges} | {edge.key_to for edge in self.edges})

    def loops(self) -> list[GraphEdge]:
        return [edge for edge in self.edges if not edge.odometry]

    def head(self, poses: int) -> PoseGraph:
        """The graph as it was when it had this many poses."""
        last = self.keys()[:poses][-1]
        starts = {key: pose for key, pose in self.starts.items() if key <= last}
        return replace(self, edges=tuple(edge for edge in self.edges if edge.newest <= last), starts=starts)

    def prior(self) -> Any:
        """The factor that holds the first pose at `origin`."""
        first = min(min(edge.key_from, edge.key_to) for edge in self.edges)
        prior, dof = (gtsam.PriorFactorPose2, 3) if self.planar else (gtsam.PriorFactorPose3, 6)
        return prior(first, self.origin, gtsam.noiseModel.Isotropic.Sigma(dof, 1e-3))

    def dead_reckoning(self) -> dict[int, GtsamPose]:
        """Each pose from odometry alone, by ascending key. A new segment starts where the one before it ended."""
        steps = {edge.key_to: edge.pose for edge in self.edges if edge.odometry}
        poses, pose = {}, self.origin
        for key in self.keys():
            if key in steps:
                pose = pose.compose(steps[key])
            poses[key] = pose
        return poses


def with_pieces_placed(graph: PoseGraph, poses: dict[int, GtsamPose]) -> dict[int, GtsamPose]:
    """`poses` by ascending key, with each of the graph's further pieces moved as a whole to its start."""
    if not graph.starts:
        return poses
    pieces = Components((edge.key_from, edge.key_to) for edge in graph.edges)
    moves = {key: start.compose(poses[key].inverse()) for key, start in graph.starts.items() if key in poses}
    moved = {key: moves[root].compose(pose) for key, pose in poses.items() if (root := pieces.root(key)) in moves}
    return dict(sorted({**graph.starts, **poses, **moved}.items()))
