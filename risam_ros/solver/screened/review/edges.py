"""The odometry of a review: edges between the poses that other factors touch, with noise of any scale."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.screened.smoothing.noise import Scales
from risam_ros.solver.screened.smoothing.skeleton import Skeleton
from risam_ros.solver.screened.smoothing.veer import verticals

_FEWEST_STEPS, _MOST_STEPS, _EDGES = 4, 50, 400
"""A stretch that nothing touches is cut into edges, so that a slip can be placed in it: about so many to a map."""
BASES = [Scales(*row) for row in np.eye(4)[:, 1:].tolist()]


def as_parts(at_bases: Sequence[Matrix]) -> Matrix:
    """From covariances under each of `BASES`: their stated part, and the part of each of the scales."""
    parts = np.array(at_bases)
    parts[1:] -= parts[0]
    return parts


def summed(parts: Matrix, scales: Matrix) -> Matrix:
    """The covariances under these scales."""
    return np.asarray(np.tensordot(scales**2, parts, 1))


class Edges:
    """Of one chain, from the first pose that is not folded to the last that is wanted. The map has so many `poses`."""

    def __init__(self, skeleton: Skeleton, wanted: set[int], poses: int) -> None:
        chain = self.chain = skeleton.chain
        self.skeleton, first = skeleton, skeleton.nodes[0]
        longest = min(max(poses // _EDGES, _FEWEST_STEPS), _MOST_STEPS)
        nodes = [first]
        for a, b in itertools.pairwise([first, *sorted(step for step in wanted if step > first)]):
            pieces = -((a - b) // longest)
            nodes += [a + (b - a) * piece // pieces for piece in range(1, pieces + 1)]
        self.nodes: Indices = np.array(nodes)
        self.keys = [chain.keys[node] for node in nodes]
        starts, ends = self.nodes[:-1], self.nodes[1:]
        self.reckoned = chain.reckoned[self.nodes]
        self.measured = lie.inverse(self.reckoned[:-1]) @ self.reckoned[1:]
        self.parts = np.zeros((len(BASES), len(ends), chain.dim, chain.dim))
        if len(ends):
            bases = BASES if chain.is_assumed else BASES[:1]
            self.parts[: len(bases)] = as_parts([skeleton.compounded(starts, ends, base) for base in bases])
        self._measure_motion()

    def __len__(self) -> int:
        return len(self.measured)

    def drift(self) -> Matrix:
        """For each part and each node, the sum of the covariances up to it, in the frame of the chain's first pose."""
        steps = np.array([lie.transformed(part, self.reckoned[1:]) for part in self.parts])
        return np.concatenate([np.zeros((len(steps), 1, *steps.shape[2:])), steps.cumsum(axis=1)], axis=1)

    @cached_property
    def by_veer(self) -> Matrix:
        """The derivative of each edge's measured pose, by each rate of veer that is taken off its steps."""
        chain, steps = self.chain, np.arange(self.nodes[0] + 1, self.nodes[-1] + 1)
        before, middles, hints = chain.reckoned[steps - 1], chain.reckoned[steps], chain.hints(steps)
        moves = lie.inverse(before) @ middles
        middles[:, :, -1] = (middles[:, :, -1] + before[:, :, -1]) / 2
        end_from_middle = lie.inverse(self.reckoned)[self.nodes.searchsorted(steps)] @ middles
        twists = lie.adjoint(end_from_middle) @ verticals(moves, hints)[:, :, None]
        return -np.add.reduceat(twists * chain.veer.amounts(moves, hints)[:, None], self.nodes[:-1] - self.nodes[0])

    @cached_property
    def veer_amounts(self) -> Matrix:
        """For each edge, what each rate of veer is multiplied by. The last is its turn as the odometry read it."""
        turns = self.by_veer[:, lie.ROTATION[self.chain.dim]]
        return np.asarray(-turns[:, 0] if self.chain.dim == 3 else -np.einsum("ea,eak->ek", self.up, turns))

    def _measure_motion(self) -> None:
        """How far the robot can have gone on each edge, whatever its odometry says."""
        steps = np.arange(self.nodes[0] + 1, self.nodes[-1] + 1)
        lengths = np.diff(np.array(self.chain.travelled_m[self.nodes[0] : self.nodes[-1] + 1]))
        hints, firsts = self.chain.hints(steps), self.nodes[:-1] - self.nodes[0]
        seconds, reach = hints["duration_s"].astype(float), lengths
        if len(steps):
            moving = lengths >= 0.999 * lengths.mean()
            speeds = (lengths / seconds.clip(1e-3))[moving & (seconds > 0)]
            usual = np.where(seconds > 0, np.median(speeds) * seconds, 0) if len(speeds) else np.median(lengths[moving])
            reach = np.maximum(lengths, usual) + 1e-9
        self.pauses: Indices = steps[hints["is_pause"]]
        self.step_reach_m: Matrix = reach
        self.reach_m: Matrix = np.add.reduceat(reach, firsts) if len(steps) else reach
        self.seconds: Matrix = np.add.reduceat(seconds, firsts) if len(steps) else seconds
        self.up: Matrix = hints["up"][self.nodes[1:] - self.nodes[0] - 1]
