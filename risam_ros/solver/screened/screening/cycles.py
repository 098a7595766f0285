"""How well the short cycles through neighbouring loops close, if all the loops are read in some other way."""

import math
from collections.abc import Sequence

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.screened.smoothing import lie

from .candidate import Candidate
from .loop import NEIGHBOURING_STEPS, given_covariance


def misfits(candidates: Sequence[Candidate], readings: Matrix) -> Matrix | None:
    """A row for each loop that closes a cycle: its chi-square as the loops stand, and then in each reading.

    A reading has a measured pose for each of these loops, from its first key to its second.
    """
    loops, rows = [each.loop for each in candidates if each.loop], []
    is_reversed = np.array([loop.is_reversed for loop in loops])[:, None, None]
    standing = [loop.measured.matrix() for loop in loops]
    readings = np.concatenate([[standing], np.where(is_reversed, lie.inverse(readings), readings)])
    for index, loop in enumerate(loops):
        earlier = ((loop.steps_to(other), place) for place, other in enumerate(loops[:index]))
        steps, nearest = min(earlier, default=(math.inf, 0))
        other = loops[nearest] if steps <= NEIGHBOURING_STEPS else None
        if loop.steps_to(other) == math.inf:
            continue
        rest = loop.old.reckoned.between(other.old.reckoned if other else loop.new.reckoned).matrix()
        if other:
            rest = rest @ readings[:, nearest] @ other.new.reckoned.between(loop.new.reckoned).matrix()
        residuals = lie.log(lie.inverse(readings[:, index]) @ rest).T
        # Where the odometry is far less precise than the loops, its own error must not pass for a vote.
        covariance = given_covariance(candidates[index].given) + loop.cycle(other)[1]
        rows.append((residuals * np.linalg.solve(covariance, residuals)).sum(axis=0))
    # Below the usual misfit of the best reading, a ratio is only luck.
    return np.array(rows) + np.quantile(rows, 0.3, axis=0).min() + 1e-6 if rows else None
