"""Mangelson and colleagues' Pairwise Consistency Maximization, with a check of each loop against odometry first."""

import gtsam
import networkx as nx
import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose

THRESHOLD = 3.0
"""On the Mahalanobis length of the error round a cycle."""
_EXACT_UP_TO = 60


class PairwiseConsistency:
    """Two loops agree if the cycle through them, and through the odometry between their ends, closes.

    Everything is kept in the odometry's frame, where the covariance of a stretch is a difference of running sums.
    """

    def __init__(self, first_key: int, planar: bool) -> None:
        self._kind, dim = (gtsam.Pose2, 3) if planar else (gtsam.Pose3, 6)
        self._poses = {first_key: self._kind()}
        self._drift: dict[int, NDArray[np.float64]] = {first_key: np.zeros((dim, dim))}
        self._count = 0
        self._conflicts = nx.Graph()
        """A node for each loop that odometry allows, under its number among all loops."""
        self._gaps: list[GtsamPose] = []
        self._ends: NDArray[np.uint64] = np.empty((0, 2), np.uint64)
        self._covariances: NDArray[np.float64] = np.empty((0, 3, dim, dim))
        """For each of those loops: its own, and the running sums at its two ends."""

    def add(self, edge: GraphEdge) -> None:
        if edge.odometry:
            self._poses[edge.key_to] = self._poses[edge.key_from].compose(edge.pose)
            self._drift[edge.key_to] = self._drift[edge.key_from] + self._noise(edge)
        else:
            self._add_loop(edge if edge.key_from < edge.key_to else edge.reversed(), self._count)
            self._count += 1

    def largest_consistent_set(self) -> list[int]:
        """A maximum clique of the loops that agree, as their numbers in order of arrival.

        It is exact within each tangle of conflicts, once the worst offenders are dropped from tangles too large for
        that. Kimera-RPGO, which the paper uses, also approximates.
        """
        chosen: list[int] = []
        conflicts = self._conflicts.copy()
        tangles = list(nx.connected_components(conflicts))
        while tangles:
            tangle = tangles.pop()
            if len(tangle) <= _EXACT_UP_TO:
                chosen += nx.max_weight_clique(nx.complement(conflicts.subgraph(tangle)), weight=None)[0]
                continue
            for _ in range(1 + len(tangle) // 50):
                worst = max(tangle, key=conflicts.degree)
                if conflicts.degree(worst):
                    tangle.remove(worst)
                    conflicts.remove_node(worst)
            tangles += nx.connected_components(conflicts.subgraph(tangle))
        return sorted(chosen)

    def _add_loop(self, edge: GraphEdge, number: int) -> None:
        start, end = edge.key_from, edge.key_to
        gap = self._poses[start].compose(edge.pose).compose(self._poses[end].inverse())
        noise = self._noise(edge)
        if _too_long(self._kind.Logmap(gap)[None], (noise + self._drift[end] - self._drift[start])[None])[0]:
            return
        others = list(self._conflicts)
        self._conflicts.add_node(number)
        if others:
            errors = np.array([self._kind.Logmap(gap.between(other)) for other in self._gaps])
            signs = np.where(self._ends > np.array([start, end], np.uint64), 1.0, -1.0)[:, :, None, None]
            stretches = signs * (self._covariances[:, 1:] - [self._drift[start], self._drift[end]])
            across = gap.inverse().AdjointMap()
            cycles = noise + self._covariances[:, 0] + across @ stretches[:, 0] @ across.T + stretches[:, 1]
            self._conflicts.add_edges_from((number, others[i]) for i in np.flatnonzero(_too_long(errors, cycles)))
        self._gaps.append(gap)
        self._ends = np.concatenate([self._ends, np.array([[start, end]], np.uint64)])
        self._covariances = np.concatenate([self._covariances, [[noise, self._drift[start], self._drift[end]]]])

    def _noise(self, edge: GraphEdge) -> NDArray[np.float64]:
        adjoint = self._poses[edge.key_to].AdjointMap()
        return np.asarray(adjoint @ np.linalg.solve(edge.information, adjoint.T))


def _too_long(errors: NDArray[np.float64], covariances: NDArray[np.float64]) -> NDArray[np.bool_]:
    return np.asarray(np.sum(errors * np.linalg.solve(covariances, errors[..., None])[..., 0], axis=1) > THRESHOLD**2)
