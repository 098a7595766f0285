"""The poses of a chain that are variables, called nodes, and the compounded odometry between them.

Only poses that some other factor touches need be variables. The poses between two nodes follow in closed form.
"""

import itertools
from bisect import bisect_left
from collections.abc import Iterator, Sequence

import gtsam
import numpy as np

from risam_ros.solver.arrays import Indices, Matrix, ranges
from risam_ros.solver.engine import Measurement

from . import lie
from .noise import Scales
from .odometry import AT_ONCE, Chain, Sites

_SHORT = 3
"""Steps. Compounding fewer costs more than it saves, so each of their poses is a node."""
_FEW_POSES, _POSES_PER_LOOP = 256, 2
_MOST_STEPS, _MOST_TURN_VARIANCE = 50, 0.05**2
"""Of one edge. Compounding is linear in the errors of heading, so those must stay small."""
BETWEEN = {gtsam.Pose2: gtsam.BetweenFactorPose2, gtsam.Pose3: gtsam.BetweenFactorPose3}


class Skeleton:
    """Of one chain. Beyond its last node, the chain is dead-reckoned."""

    def __init__(self, chain: Chain, ids: Iterator[int], sites: Sites) -> None:
        self.chain, self._ids, self._sites = chain, ids, sites
        self.nodes = [0]
        """Indices into the chain, ascending. The poses before the first are folded."""
        self.edges: dict[int, Measurement] = {}
        """By the node that each leads to."""

    def around(self, index: int) -> tuple[int, int]:
        """The nodes before and after a pose that is not beyond the last. For a node, that node twice."""
        at = bisect_left(self.nodes, index)
        return (index, index) if self.nodes[at] == index else (self.nodes[at - 1], self.nodes[at])

    def divide(self, start: int, wanted: Sequence[int], loops: int = 0, real_share: float = 1.0) -> list[int]:
        """The nodes that should follow `start`, given that the ascending `wanted` are among them.

        `real_share` is the part of the odometry's stated variance that is real.
        """
        # Where `loops` are so many that most poses will be nodes in the end, compounding would only be undone.
        # But fitting noise takes many solves, so there every node counts.
        if self._sites.size < _FEW_POSES + _POSES_PER_LOOP * loops and not self.chain.is_assumed:
            return list(range(start + 1, wanted[-1] + 1)) if wanted else []
        nodes: list[int] = []
        for a, b in itertools.pairwise([start, *wanted]):
            if b - a <= _SHORT:
                nodes += range(a + 1, b + 1)
                continue
            parts = (np.arange(i, min(i + AT_ONCE, b + 1)) for i in range(a + 1, b + 1, AT_ONCE))
            load = np.concatenate([self._load(steps, real_share) for steps in parts])
            whole = np.floor(load.cumsum() + 1e-9)
            nodes += [*(a + 1 + np.flatnonzero(np.diff(whole[:-1], prepend=0))).tolist(), b]
        return nodes

    def link(self, start: int, nodes: list[int]) -> list[Measurement]:
        """Make `nodes` the ones that follow the node `start`, as far as the last of them. Returns their edges."""
        self.nodes[bisect_left(self.nodes, start + 1) : bisect_left(self.nodes, nodes[-1] + 1)] = nodes
        chain, wanted = self.chain, []
        given = chain.factors if chain.is_as_given else {}
        for node in nodes:
            if node == start + 1 and node in given:
                self.edges[node] = given.pop(node)
            else:
                wanted.append((start, node))
            start = node
        if wanted:
            starts, ends = np.array(wanted).T
            moves = lie.inverse(chain.reckoned[starts]) @ chain.reckoned[ends]
            for (a, b), move, covariance in zip(wanted, moves, self.compounded(starts, ends), strict=True):
                keys, noise = [chain.keys[a], chain.keys[b]], gtsam.noiseModel.Gaussian.Covariance(covariance, False)
                factor = BETWEEN[chain.kind](*keys, lie.to_pose(move), noise)
                self.edges[b] = Measurement(next(self._ids), factor, keys, True)
        return [self.edges[node] for node in nodes]

    def drop_before(self, first: int) -> list[Measurement]:
        """Make the node `first` the first. Returns the edges that led up to it."""
        at = bisect_left(self.nodes, first)
        dropped = [self.edges.pop(node) for node in self.nodes[1 : at + 1]]
        del self.nodes[:at]
        return dropped

    def prepend(self, nodes: list[int]) -> list[Measurement]:
        """The opposite: begin at the chain's first pose, with these nodes after it up to the present first."""
        self.nodes.insert(0, 0)
        return self.link(0, nodes)

    def compounded(self, starts: Indices, ends: Indices, scales: Scales | None = None) -> Matrix:
        """The covariance of each end seen from its start, in the frame of the end."""
        return np.concatenate(
            [np.add.reduceat(self._steps(a, b, scales)[1], (b - a).cumsum() - (b - a)) for a, b in _parts(starts, ends)]
        )

    def interpolated(self, starts: Indices, ends: Indices, start_poses: Matrix, end_poses: Matrix) -> Matrix:
        """The likeliest poses after each start up to its end, given those two. Each step bends as its noise allows."""
        reckoned, lengths = self.chain.reckoned, ends - starts
        end_from_pose, covariances, owners = self._steps(starts, ends)
        firsts = lengths.cumsum() - lengths
        expected = start_poses @ lie.inverse(reckoned[starts]) @ reckoned[ends]
        errors = lie.log(lie.inverse(expected) @ end_poses)[:, :, None]
        forces = np.linalg.solve(np.add.reduceat(covariances, firsts), errors)
        shares = (covariances @ forces[owners])[:, :, 0]
        sums = shares.cumsum(axis=0)
        return np.asarray(expected[owners] @ lie.exp(sums - (sums - shares)[firsts][owners]) @ end_from_pose)

    def _steps(self, starts: Indices, ends: Indices, scales: Scales | None = None) -> tuple[Matrix, Matrix, Indices]:
        """For each step of these edges: its pose and its covariance, both seen from the edge's end, and its edge."""
        steps, owners = ranges(starts + 1, ends + 1)
        end_from_pose = lie.inverse(self.chain.reckoned[ends])[owners] @ self.chain.reckoned[steps]
        return end_from_pose, lie.transformed(self.chain.covariances(steps, scales), end_from_pose), owners

    def _load(self, steps: Indices, real_share: float) -> Matrix:
        """The share of an edge that each step takes up."""
        variances = self.chain.covariances(steps).diagonal(axis1=1, axis2=2)[:, lie.ROTATION[self.chain.dim]]
        return np.asarray((real_share * variances.max(axis=1) / _MOST_TURN_VARIANCE).clip(1 / _MOST_STEPS, 1))


def _parts(starts: Indices, ends: Indices) -> Iterator[tuple[Indices, Indices]]:
    size = AT_ONCE // 8
    return ((starts[first : first + size], ends[first : first + size]) for first in range(0, len(starts), size))
