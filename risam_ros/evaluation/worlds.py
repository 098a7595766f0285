"""Seeded pose graphs whose true poses and false loops are known."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import gtsam
import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose, PoseGraph


@dataclass(frozen=True, eq=False)
class World:
    """A pose graph and the answers to it."""

    graph: PoseGraph
    false_loops: frozenset[GraphEdge] = frozenset()
    poses: Mapping[int, GtsamPose] = field(default_factory=dict)
    """Where the robot really was; empty for a recorded graph."""

    @property
    def true_graph(self) -> PoseGraph:
        return PoseGraph(tuple(edge for edge in self.graph.edges if edge not in self.false_loops), self.graph.origin)


def grid_world(poses: int = 500, heading_noise_deg: float = 1.0, seed: int = 0) -> World:
    """A random walk in metre steps on a square grid, with a loop wherever it passes a point that it has seen.

    The route depends on the seed alone, so noise levels can be compared on the same routes.
    """
    rng = np.random.default_rng(seed)
    route = [gtsam.Pose2()]
    # The walk turns back at the edge of a yard, so that it does not wander off for good.
    yard = max(2.0, math.sqrt(poses))
    for turn in rng.choice([0, 1, -1], poses - 1, p=[0.6, 0.2, 0.2]):
        ahead = route[-1].compose(gtsam.Pose2(1, 0, 0))
        options = [ahead.compose(gtsam.Pose2(0, 0, quarter * math.pi / 2)) for quarter in (turn, 1, -1)]
        route.append(next(pose for pose in options if np.abs(pose.transformFrom([1.0, 0.0])).max() < yard + 1e-6))
    return _measured(route, _revisits(route, 0.5, gap=4), [0.01, 0.01, math.radians(heading_noise_deg)], rng)


def town_world(poses: int = 600, heading_noise_deg: float = 0.5, seed: int = 0) -> World:
    """A drive round the blocks of a small town, a pose to the metre, with a loop at every third pose of a revisit."""
    rng = np.random.default_rng(seed)
    xs, ys = np.cumsum(rng.uniform(12, 24, 5)), np.cumsum(rng.uniform(12, 24, 4))
    corners, driven = [(0, 0), (1, 0)], {frozenset([(0, 0), (1, 0)]): 1}
    while len(corners) < poses / 12 + 3:
        x, y = here = corners[-1]
        ways = [(x + 1, y), (x - 1, y), (x, y + 1), (x, y - 1)]
        ways = [way for way in ways if way != corners[-2] and 0 <= way[0] < len(xs) and 0 <= way[1] < len(ys)]
        corners.append(min(ways, key=lambda way: driven.get(frozenset([here, way]), 0) + rng.uniform(0, 1.5)))
        driven[frozenset(corners[-2:])] = driven.get(frozenset(corners[-2:]), 0) + 1
    points = np.array([complex(xs[x], ys[y]) for x, y in corners])
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(points)))])
    track = np.convolve(np.interp(np.arange(poses + 7), along, points), np.ones(7) / 7, "valid")
    route = [gtsam.Pose2(a.real, a.imag, np.angle(b - a)) for a, b in pairwise(track)]
    route = [route[0].between(pose) for pose in route]
    loops = [(earlier, later) for earlier, later in _revisits(route, 1.0, gap=20) if later % 3 == 0]
    return _measured(route, loops, [0.02, 0.02, math.radians(heading_noise_deg)], rng)


def sphere_world(poses: int = 400, heading_noise_deg: float = 1.0, seed: int = 0) -> World:
    """A spiral over a sphere in SE(3), with a loop from each pose to the one beside it on the turn before."""
    per_turn = max(4, round(math.sqrt(poses)))
    route = []
    for index in range(poses):
        facing = gtsam.Rot3.Ypr(2 * math.pi * index / per_turn, 1.2 * (1 - 2 * index / poses), 0)
        route.append(gtsam.Pose3(facing, facing.rotate([per_turn / 3, 0.0, 0.0])))
    route = [route[0].between(pose) for pose in route]
    loops = [(later - per_turn, later) for later in range(per_turn, poses)]
    return _measured(route, loops, [math.radians(heading_noise_deg)] * 3 + [0.05] * 3, np.random.default_rng(seed))


def _revisits(route: Sequence[GtsamPose], radius: float, gap: int) -> Iterator[tuple[int, int]]:
    """For each pose, the first one within `radius` of it that is at least `gap` older."""
    positions = np.array([pose.translation() for pose in route])
    for later in range(gap, len(route)):
        near = np.flatnonzero(np.linalg.norm(positions[: later - gap + 1] - positions[later], axis=1) < radius)
        if near.size:
            yield int(near[0]), later


def _measured(
    route: Sequence[GtsamPose], loops: Iterable[tuple[int, int]], sigmas: list[float], rng: np.random.Generator
) -> World:
    information = np.diag(np.array(sigmas) ** -2)

    def edge(a: int, b: int, odometry: bool) -> GraphEdge:
        return GraphEdge(a, b, route[a].between(route[b]).retract(rng.normal(0, sigmas)), information, odometry)

    edges = [edge(a, a + 1, True) for a in range(len(route) - 1)] + [edge(a, b, False) for a, b in loops]
    return World(PoseGraph.from_edges(edges), poses=dict(enumerate(route)))
