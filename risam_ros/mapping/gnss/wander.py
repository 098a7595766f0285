"""The part of a receiver's error that changes slowly, as variables that neighbouring fixes share.

It is a first-order Gauss-Markov process of unit variance, with a variable every few seconds and straight lines between.
Each fix scales it by its own covariance. So a minute of fixes places the map little better than one fix does.
"""

import bisect
import math
from collections.abc import Hashable

import gtsam
import numpy as np

from .steps import Trust

CORRELATION_S = 60.0
_KNOT_S = 5.0
"""What the lines miss between knots would be learnt as noise of the odometry, so they must be close."""


class Wander:
    def __init__(self, size: int) -> None:
        self._size = size
        self._chains: dict[Hashable, list[int]] = {}
        self._keys: dict[tuple[Hashable, int], int] = {}

    def at(self, stamp_ns: int, chain: Hashable) -> tuple[dict[int, float], list[Trust]]:
        """The weight of each variable at that time, by key, and what brings in those that are new.

        Each `chain` is a process of its own. Were fixes with unlike scales on one, they would pin it to zero.
        """
        knot, past = divmod(stamp_ns, round(_KNOT_S * 1e9))
        new = [self._begin(chain, each) for each in (knot, knot + 1) if (chain, each) not in self._keys]
        share = past / (_KNOT_S * 1e9)
        return {self._keys[chain, knot]: 1 - share, self._keys[chain, knot + 1]: share}, new

    def _begin(self, chain: Hashable, knot: int) -> Trust:
        key = self._keys[chain, knot] = gtsam.symbol("w", len(self._keys))
        knots = self._chains.setdefault(chain, [])
        place = bisect.bisect(knots, knot)
        weights, kept = {key: 1.0}, 0.0
        if neighbours := knots[max(place - 1, 0) : place + 1]:
            nearest = min(neighbours, key=lambda other: abs(other - knot))
            kept = math.exp(-abs(nearest - knot) * _KNOT_S / CORRELATION_S)
            weights[self._keys[chain, nearest]] = -kept
        knots.insert(place, knot)
        values = gtsam.Values()
        values.insert(key, np.zeros(self._size))
        return Trust(_sum_factor(weights, self._size, math.sqrt(1 - kept**2)), values)


def _sum_factor(weights: dict[int, float], size: int, sigma: float) -> gtsam.LinearContainerFactor:
    """The weighted sum of these vectors is zero."""
    terms, zeros = [], gtsam.Values()
    for key, weight in weights.items():
        terms += [key, weight / sigma * np.eye(size)]
        zeros.insert(key, np.zeros(size))
    linear = gtsam.JacobianFactor(*terms, np.zeros(size), gtsam.noiseModel.Unit.Create(size))
    return gtsam.LinearContainerFactor(linear, zeros)
