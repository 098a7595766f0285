"""The batch methods: GTSAM's GNC, and least squares on the loops that PCM selects."""

from abc import abstractmethod
from typing import Any

import gtsam

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose, PoseGraph
from risam_ros.solver.gtsam_errors import GTSAM_ERRORS
from risam_ros.solver.variables import factor_graph, pack, value_at

from ..method import Method
from .pcm import PairwiseConsistency


class Batch(Method):
    """Each solve starts from the one before, extended by odometry."""

    batch = True

    def __init__(self, graph: PoseGraph) -> None:
        self._trusted = [graph.prior()]
        self._loops: list[gtsam.NonlinearFactor] = []
        self._newest: GtsamPose = graph.origin
        self._values = pack({graph.keys()[0]: graph.origin})

    def add(self, edge: GraphEdge) -> None:
        (self._trusted if edge.odometry else self._loops).append(edge.factor())
        if edge.odometry:
            self._newest = self._newest.compose(edge.pose)
            self._values.insert(edge.key_to, self._newest)

    def estimate(self) -> gtsam.Values:
        self._values = self._solve()
        self._newest = value_at(self._values, self._values.keys()[-1])
        return gtsam.Values(self._values)

    @abstractmethod
    def _solve(self) -> gtsam.Values: ...


class Gnc(Batch):
    """GTSAM's defaults: truncated least squares over Gauss-Newton, with the odometry as known inliers."""

    def _solve(self) -> gtsam.Values:
        try:
            return self._optimize(gtsam.GncGaussNewtonOptimizer, gtsam.GncGaussNewtonParams())
        except GTSAM_ERRORS:  # Cholesky found it indeterminate; damping gets round that.
            return self._optimize(gtsam.GncLMOptimizer, gtsam.GncLMParams())

    def _optimize(self, optimizer: type, params: Any) -> gtsam.Values:
        params.setKnownInliers(list(range(len(self._trusted))))
        return optimizer(factor_graph(self._trusted + self._loops), self._values, params).optimize()


class Pcm(Batch):
    def __init__(self, graph: PoseGraph) -> None:
        super().__init__(graph)
        self._consistency = PairwiseConsistency(graph.keys()[0], graph.planar)

    def add(self, edge: GraphEdge) -> None:
        super().add(edge)
        self._consistency.add(edge)

    def _solve(self) -> gtsam.Values:
        chosen = [self._loops[index] for index in self._consistency.largest_consistent_set()]
        return gtsam.LevenbergMarquardtOptimizer(factor_graph(self._trusted + chosen), self._values).optimize()
