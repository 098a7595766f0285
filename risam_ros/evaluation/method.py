"""What the benchmarks ask of a method, and riSAM in that form."""

from abc import ABC, abstractmethod

import gtsam

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose, PoseGraph
from risam_ros.solver import RiSAM, RiSAMParams
from risam_ros.solver.variables import factor_graph, pack


class Method(ABC):
    """A back end that is made with the first pose of a graph, and then given its edges one at a time."""

    batch = False
    """Whether it only collects edges, and solves when it is asked for the estimate."""

    @abstractmethod
    def add(self, edge: GraphEdge) -> None:
        """Take an edge. An incremental method also works out the newest pose, as a robot would need it to."""

    @abstractmethod
    def estimate(self) -> gtsam.Values:
        """Every pose so far."""


class Risam(Method):
    def __init__(self, graph: PoseGraph, params: RiSAMParams) -> None:
        self._solver = RiSAM(params)
        self._newest: GtsamPose = graph.origin
        self._solver.update(factor_graph([graph.prior()]), pack({graph.keys()[0]: graph.origin}), known_inliers=True)

    def add(self, edge: GraphEdge) -> None:
        guess = pack({edge.key_to: self._newest.compose(edge.pose)} if edge.odometry else {})
        self._solver.update(factor_graph([edge.factor()]), guess, known_inliers=edge.odometry)
        self._newest = self._solver.estimate(edge.newest)

    def estimate(self) -> gtsam.Values:
        return self._solver.estimate()
