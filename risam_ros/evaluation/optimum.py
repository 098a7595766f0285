"""The least-squares optimum of a pose graph, every edge trusted: what the methods are measured against."""

from collections.abc import Iterable, Iterator

import gtsam

from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.solver.variables import factor_graph, pack

from .stock import StockISAM2

_POSES_PER_UPDATE = 10


def optimum(graph: PoseGraph) -> gtsam.Values:
    """The optimum of a graph with no false loops."""
    return next(optima(graph, graph.keys()[-1:]))


def optima(graph: PoseGraph, keyframes: Iterable[int]) -> Iterator[gtsam.Values]:
    """The optimum of the graph as it stood at each of these poses, which ascend.

    iSAM2 follows the graph as it grows, since from drifted odometry a batch optimiser can end in a local minimum.
    """
    keyframes, keys = set(keyframes), graph.keys()
    arriving: dict[int, list[GraphEdge]] = {key: [] for key in keys}
    for edge in graph.edges:
        arriving[edge.newest].append(edge)
    isam, everything, pose = StockISAM2(graph.planar, relinearize_skip=1), factor_graph([graph.prior()]), graph.origin
    factors, guesses = [graph.prior()], {}
    for count, key in enumerate(keys):
        for edge in arriving[key]:
            factors.append(edge.factor())
            everything.add(factors[-1])
            if edge.odometry:
                pose = pose.compose(edge.pose)
        guesses[key] = pose
        if key in keyframes or count % _POSES_PER_UPDATE == 0:
            isam.update(factor_graph(factors), pack(guesses))
            factors, guesses, pose = [], {}, isam.estimate(key)
        if key in keyframes:
            yield gtsam.LevenbergMarquardtOptimizer(everything, isam.estimate()).optimize()


def plain_optimum(graph: PoseGraph) -> gtsam.Values:
    """Where Levenberg-Marquardt ends from the odometry when it believes every loop, true or false."""
    factors = factor_graph([graph.prior(), *(edge.factor() for edge in graph.edges)])
    return gtsam.LevenbergMarquardtOptimizer(factors, pack(graph.dead_reckoning())).optimize()
