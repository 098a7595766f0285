"""Sünderhauf and Protzel's Switchable Constraints: each loop is scaled by a variable that a prior holds near 1."""

from typing import Any

import gtsam
import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.solver.variables import factor_graph, pack

from .kernels import Incremental

SWITCH_VARIANCE = 3.0


class Switchable(Incremental):
    """GTSAM has no such factor, so this one calls back into Python: its time says little about the method."""

    def __init__(self, graph: PoseGraph) -> None:
        super().__init__(graph)
        self._next_switch = graph.keys()[-1] + 1

    def _loop(self, edge: GraphEdge) -> tuple[gtsam.NonlinearFactorGraph, gtsam.Values]:
        switch, on = self._next_switch, np.ones(1)
        self._next_switch += 1
        prior = gtsam.PriorFactorVector(switch, on, gtsam.noiseModel.Isotropic.Variance(1, SWITCH_VARIANCE))
        return factor_graph([switched_factor(edge, switch), prior]), pack({switch: on})


def switched_factor(edge: GraphEdge, switch: int) -> gtsam.CustomFactor:
    loop, dim = edge.factor(), len(edge.information)

    def error(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[Any] | None) -> Any:
        strength = min(max(values.atVector(switch)[0], 0.0), 1.0)
        by_poses, minus_residual = loop.linearize(values).jacobian()
        if jacobians is not None:
            jacobians[0], jacobians[1] = strength * by_poses[:, :dim], strength * by_poses[:, dim:]
            jacobians[2] = -minus_residual[:, None]
        return -strength * minus_residual

    return gtsam.CustomFactor(gtsam.noiseModel.Unit.Create(dim), [edge.key_from, edge.key_to, switch], error)
