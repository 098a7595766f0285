"""The geometry of a loop between two poses, tested without the Bayes tree.

Any path between a loop's ends bounds the map's uncertainty about them from above. The paths used here are the odometry
alone, and odometry to and from one other loop. They cost microseconds, where a joint marginal costs milliseconds.
"""

from __future__ import annotations

import math

import numpy as np

from ..engine import Measurement
from .odometry import Matrix, Odometry, Pose, Stop

_LEAST_SPREAD_M2 = 25.0
"""However small the map, a front end that is wrong can be wrong by a few metres."""
_RANDOM_ANGLE_RAD2 = 2 * math.pi
"""The variance of a normal distribution that peaks at the density of a uniformly random angle."""


class Loop:
    """A between factor on poses, seen from its older end."""

    __slots__ = ("log_random", "measured", "new", "old", "sigma", "whiten")

    def __init__(self, measurement: Measurement, odometry: Odometry) -> None:
        old, new = odometry.stops[measurement.keys[0]], odometry.stops[measurement.keys[1]]
        self.measured, self.whiten = measurement.factor.measured(), measurement.factor.noiseModel().R()
        precisions = self.whiten.diagonal().tolist()
        self.sigma: float = (abs(math.prod(precisions)) + 1e-300) ** (-1 / len(precisions))
        """The geometric mean over its axes."""
        self.log_random = _log_random(old, new, precisions)
        """The log-determinant of the whitened covariance of the residual of a loop between random places."""
        if old.rank > new.rank:
            old, new, self.measured = new, old, self.measured.inverse()
            self.whiten = -self.whiten.dot(self.measured.AdjointMap())
        self.old, self.new = old, new

    def residual(self, old: Pose, new: Pose) -> Matrix:
        """The factor's whitened error at these values of the two ends."""
        residual: Matrix = self.whiten.dot(self.measured.logmap(old.between(new)))
        return residual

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
            across = other._gap().inverse().AdjointMap()
            root = other.new.reckoned.AdjointMap().dot(np.linalg.inv(other.whiten))
            covariance = across.dot(self.old.drift_to(other.old)).dot(across.T)
            covariance += root.dot(root.T) + self.new.drift_to(other.new)
        to_residual = self.whiten.dot(self.new.reckoned.inverse().AdjointMap())
        return np.asarray(to_residual.dot(covariance).dot(to_residual.T))

    def cycle_residual(self, other: Loop | None) -> Matrix:
        """The residual that this loop would have if the rest of that cycle were exact."""
        new = self.new.reckoned if other is None else other._gap().compose(self.new.reckoned)
        return self.residual(self.old.reckoned, new)

    def _gap(self) -> Pose:
        """Where the loop puts the frame of its new end's chain: the identity if odometry had no error."""
        return self.old.reckoned.compose(self.measured).compose(self.new.reckoned.inverse())


def _log_random(a: Stop, b: Stop, precisions: list[float]) -> float:
    spread = _LEAST_SPREAD_M2 + max(a.spread_m2, b.spread_m2)
    if a.chain is b.chain:
        # Poses that the robot reached one soon after the other are close whether or not a loop says so.
        spread = min(spread, 1 + (a.travelled_m - b.travelled_m) ** 2 / 4)
    angle = _RANDOM_ANGLE_RAD2
    variances = (spread, spread, angle) if len(precisions) == 3 else (angle, angle, angle, spread, spread, spread)
    # An axis that the loop does not measure, and gives a huge variance, must count for neither side.
    return sum([math.log1p(v * p * p) for v, p in zip(variances, precisions, strict=True)])
