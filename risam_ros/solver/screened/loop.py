"""The geometry of a loop between two poses, tested without the Bayes tree.

Any path between a loop's ends bounds the map's uncertainty about them from above. The paths used here are the odometry
alone, and odometry to and from one other loop. They cost microseconds, where a joint marginal costs milliseconds.
"""

from __future__ import annotations

import math

import numpy as np

from ..engine import Measurement
from .odometry import Matrix, Odometry, Pose, Stop, covariance_of_between

_LEAST_SPREAD_M2 = 25.0
"""However small the map, a front end that is wrong can be wrong by a few metres."""
_RANDOM_ANGLE_RAD2 = 2 * math.pi
"""The variance of a normal distribution that peaks at the density of a uniformly random angle."""


class Loop:
    """A between factor seen from its older end."""

    __slots__ = ("gap", "log_random", "measured", "new", "noise", "old", "whiten")

    def __init__(self, old: Stop, new: Stop, measured: Pose, covariance: Matrix) -> None:
        self.old, self.new, self.measured = old, new, measured
        self.whiten = np.linalg.inv(np.linalg.cholesky(covariance))
        self.gap = old.reckoned.compose(measured).compose(new.reckoned.inverse())
        """How the loop would move the chain's frame at the new end: the identity if odometry had no error."""
        adjoint = new.reckoned.AdjointMap()
        self.noise = adjoint @ covariance @ adjoint.T
        spread = _LEAST_SPREAD_M2 + max(old.spread_m2, new.spread_m2)
        lengths, angles = (2, 1) if len(covariance) == 3 else (3, 3)
        self.log_random = lengths * math.log(spread) + angles * math.log(_RANDOM_ANGLE_RAD2)
        """The log-determinant of the whitened covariance of the residual of a loop between random places."""
        self.log_random += 2 * float(np.log(self.whiten.diagonal()).sum())

    @classmethod
    def of(cls, measurement: Measurement, odometry: Odometry) -> Loop | None:
        covariance = covariance_of_between(measurement.factor)
        if covariance is None:
            return None
        old, new = (odometry.stops[key] for key in measurement.keys)
        measured = measurement.factor.measured()  # type: ignore[attr-defined]
        if (old.chain.serial, old.index) > (new.chain.serial, new.index):
            adjoint = measured.AdjointMap()
            old, new, measured, covariance = new, old, measured.inverse(), adjoint @ covariance @ adjoint.T
        try:
            return cls(old, new, measured, covariance)
        except np.linalg.LinAlgError:
            return None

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
            covariance = other.noise + self.new.drift_to(other.new) + across @ self.old.drift_to(other.old) @ across.T
        to_residual = self.whiten @ self.new.reckoned.inverse().AdjointMap()
        return np.asarray(to_residual @ covariance @ to_residual.T)

    def cycle_residual(self, other: Loop | None) -> Matrix:
        """The residual that this loop would have if the rest of that cycle were exact."""
        new = self.new.reckoned if other is None else other.gap.compose(self.new.reckoned)
        return self.residual(self.old.reckoned, new)
