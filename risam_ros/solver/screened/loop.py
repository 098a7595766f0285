"""The geometry of a loop between two poses, tested without the Bayes tree.

Any path between a loop's ends bounds the map's uncertainty about them from above. The paths used here are the odometry
alone, and odometry to and from one other loop. They cost microseconds, where a joint marginal costs milliseconds.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..engine import Measurement
from .odometry import Matrix, Odometry, Pose, Stop, covariance_of_between

_LEAST_SPREAD_M2 = 25.0
"""However small the map, a front end that is wrong can be wrong by a few metres."""
_RANDOM_ANGLE_RAD2 = 2 * math.pi
"""The variance of a normal distribution that peaks at the density of a uniformly random angle."""


def _log_random(a: Stop, b: Stop) -> float:
    spread = _LEAST_SPREAD_M2 + max(a.spread_m2, b.spread_m2)
    if a.chain is b.chain:
        # Poses that the robot reached one soon after the other are close whether or not a loop says so.
        spread = min(spread, 1 + (a.travelled_m - b.travelled_m) ** 2 / 4)
    lengths, angles = (2, 1) if len(a.drift) == 3 else (3, 3)
    return lengths * math.log(spread) + angles * math.log(_RANDOM_ANGLE_RAD2)


class Loop:
    """A between factor seen from its older end."""

    __slots__ = ("gap", "log_random", "measured", "new", "noise", "old", "whiten")

    def __init__(self, old: Stop, new: Stop, factor: Any, covariance: Matrix) -> None:
        self.measured, self.whiten = factor.measured(), factor.noiseModel().R()
        self.log_random = _log_random(old, new) + 2 * sum(math.log(abs(x)) for x in self.whiten.diagonal().tolist())
        """The log-determinant of the whitened covariance of the residual of a loop between random places."""
        adjoint = new.reckoned.AdjointMap()
        if old.rank > new.rank:
            old, new, self.measured = new, old, self.measured.inverse()
            self.whiten = -self.whiten.dot(self.measured.AdjointMap())
            adjoint = new.reckoned.compose(self.measured.inverse()).AdjointMap()
        self.old, self.new = old, new
        self.noise = adjoint.dot(covariance).dot(adjoint.T)
        """In the frame of the new end's chain."""
        self.gap = old.reckoned.compose(self.measured).compose(new.reckoned.inverse())
        """How the loop would move that frame: the identity if odometry had no error."""

    @classmethod
    def of(cls, measurement: Measurement, odometry: Odometry) -> Loop | None:
        covariance = covariance_of_between(measurement.factor)
        if covariance is None:
            return None
        first, second = measurement.keys
        return cls(odometry.stops[first], odometry.stops[second], measurement.factor, covariance)

    def residual(self, old: Pose, new: Pose) -> Matrix:
        """Whitened, at these estimates of the two ends."""
        return np.asarray(self.whiten.dot(self.measured.logmap(old.between(new))))

    def steps_to(self, other: Loop | None) -> float:
        """How many odometry steps close a cycle with another loop, or for None with no other."""
        old, new = self.old, self.new
        if other is None:
            return new.index - old.index if old.chain is new.chain else math.inf
        if old.chain is not other.old.chain or new.chain is not other.new.chain:
            return math.inf
        return abs(old.index - other.old.index) + abs(new.index - other.new.index)

    def path_covariance(self, other: Loop | None) -> Matrix:
        """The uncertainty of the rest of that cycle, whitened as `residual` is."""
        if other is None:
            covariance = self.new.drift_to(self.old)
        else:
            across = other.gap.inverse().AdjointMap()
            covariance = across.dot(self.old.drift_to(other.old)).dot(across.T)
            covariance += other.noise + self.new.drift_to(other.new)
        to_residual = self.whiten.dot(self.new.reckoned.inverse().AdjointMap())
        return np.asarray(to_residual.dot(covariance).dot(to_residual.T))

    def cycle_residual(self, other: Loop | None) -> Matrix:
        """The residual that this loop would have if the rest of that cycle were exact."""
        new = self.new.reckoned if other is None else other.gap.compose(self.new.reckoned)
        return self.residual(self.old.reckoned, new)
