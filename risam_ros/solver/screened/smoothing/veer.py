"""Odometry that steadily turns too far: for each metre, for each second, and by a share of each turn."""

from typing import NamedTuple

import numpy as np

from risam_ros.solver.arrays import Matrix

from . import lie


class Veer(NamedTuple):
    rates: tuple[float, ...] = (0.0, 0.0, 0.0)
    is_timed: bool = False
    """Whether any step has a duration. Then one that has none is no motion of the robot. Otherwise each counts as 1."""

    def amounts(self, moves: Matrix, hints: np.ndarray) -> Matrix:
        """For steps that have been mended by these rates: what each rate is multiplied by, as the odometry read it."""
        shifts, seconds = moves[:, :-1, -1], hints["duration_s"].astype(float) if self.is_timed else np.ones(len(moves))
        lengths = np.linalg.norm(shifts, axis=1)
        ahead = np.where(shifts[:, 0] < -lengths / 2, -lengths, lengths)  # Uneven wheels veer back in reverse.
        turns = (lie.log(moves) * verticals(moves, hints)).sum(axis=1)
        per_metre, per_second, excess = self.rates
        as_read = (turns + per_metre * ahead + per_second * seconds) / (1 - excess)
        return np.asarray(np.column_stack([ahead, seconds, as_read]) * (seconds > 0)[:, None])

    def mended(self, moves: Matrix, hints: np.ndarray, before: "Veer | None" = None) -> Matrix:
        """Steps as they were read, or as `before` has mended them, with these rates taken off instead."""
        before = before or Veer(is_timed=self.is_timed)
        turns = before.amounts(moves, hints) @ np.subtract(before.rates, self.rates)
        halves = lie.exp(verticals(moves, hints) * turns[:, None] / 2)
        return np.asarray(halves @ moves @ halves)


def verticals(moves: Matrix, hints: np.ndarray) -> Matrix:
    """For each step, the twist of one radian to the left."""
    if moves.shape[1] == 3:
        return np.tile([0.0, 0.0, 1.0], (len(moves), 1))
    return np.hstack([hints["up"], np.zeros((len(moves), 3))])
