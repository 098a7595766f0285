"""iSAM2 with a fixed robust kernel on every loop."""

import math
from collections.abc import Callable
from typing import Any

import gtsam
import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose, PoseGraph
from risam_ros.solver.compat import truncated_least_squares
from risam_ros.solver.variables import factor_graph, pack

from ..method import Method
from ..stock import StockISAM2

_ESTIMATORS = gtsam.noiseModel.mEstimator
SHAPE = 3.0
NULL_SIGMA, NULL_WEIGHT = 1e7, 1e-7


class Incremental(Method):
    """Stock iSAM2. `kernel` gives each loop's `mEstimator`; with none, every loop is believed."""

    def __init__(self, graph: PoseGraph, kernel: Callable[[GraphEdge], Any] | None = None) -> None:
        self._kernel = kernel
        self._isam = StockISAM2(graph.planar)
        self._newest: GtsamPose = graph.origin
        self._isam.update(factor_graph([graph.prior()]), pack({graph.keys()[0]: graph.origin}))

    def add(self, edge: GraphEdge) -> None:
        if edge.odometry:
            self._isam.update(factor_graph([edge.factor()]), pack({edge.key_to: self._newest.compose(edge.pose)}))
        else:
            self._isam.update(*self._loop(edge))
        self._newest = self._isam.estimate(edge.newest)

    def estimate(self) -> gtsam.Values:
        return self._isam.estimate()

    def _loop(self, edge: GraphEdge) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
        return factor_graph([edge.factor(self._kernel(edge) if self._kernel else None)]), gtsam.Values()


def huber(_: GraphEdge) -> Any:
    return _ESTIMATORS.Huber.Create(SHAPE)


def geman_mcclure(_: GraphEdge) -> Any:
    return _ESTIMATORS.GemanMcClure.Create(SHAPE)


def dcs(_: GraphEdge) -> Any:
    """Dynamic Covariance Scaling, whose parameter bounds the squared residual."""
    return _ESTIMATORS.DCS.Create(SHAPE**2)


def max_mixture(edge: GraphEdge) -> Any:
    """The likelier of the loop and a null hypothesis with the same mean.

    The null's information, 1e-14, is as good as none, so this is least squares truncated where the two are as likely.
    """
    log_odds = math.log((1 - NULL_WEIGHT) / NULL_WEIGHT)
    log_peak_ratio = np.linalg.slogdet(edge.information)[1] / 2 + len(edge.information) * math.log(NULL_SIGMA)
    return truncated_least_squares(math.sqrt(2 * max(log_odds + log_peak_ratio, 1e-9)))
