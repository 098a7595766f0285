"""The geometry of a loop between two poses, tested without the Bayes tree.

Any path between a loop's ends bounds the map's uncertainty about them from above. The paths used here are the odometry
alone, and odometry to and from one other loop. They cost microseconds, where a joint marginal costs milliseconds.
"""

from __future__ import annotations

import math

import gtsam
import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.smoothing.lie import GtsamPose
from risam_ros.solver.screened.smoothing.odometry import Chains
from risam_ros.solver.screened.smoothing.skeleton import BETWEEN

NEIGHBOURING_STEPS = 100
"""Two loops are neighbours if no more odometry than this closes a cycle through both."""
NEIGHBOURS = 3
"""How many of the nearest a loop is compared with."""
_LEAST_SPREAD_M2 = 25.0
"""However small the map, a front end that is wrong can be wrong by a few metres."""
_AT_REST_M = 0.05
FREE_VARIANCE = 1e6
"""Stands in for the infinite one of an axis that a loop does not measure."""


class Loop:
    """A between factor on poses, seen from its older end."""

    __slots__ = ("covariance", "is_reversed", "measured", "new", "old")

    def __init__(self, measurement: Measurement, odometry: Chains) -> None:
        self.old, self.new = (odometry.sites[key] for key in measurement.keys)
        self.measured, self.covariance = measurement.factor.measured(), given_covariance(measurement)
        self.is_reversed = self.old.rank > self.new.rank
        if self.is_reversed:
            adjoint = self.measured.AdjointMap()
            self.old, self.new, self.measured = self.new, self.old, self.measured.inverse()
            self.covariance = adjoint.dot(self.covariance).dot(adjoint.T)

    @property
    def spread_m2(self) -> float:
        """The variance of the residual position of a match between random places."""
        old, new = self.old, self.new
        spread = _LEAST_SPREAD_M2 + max(old.chain.spread_m2, new.chain.spread_m2)
        if old.chain is not new.chain:
            return spread
        # Poses that the robot reached one soon after the other are close whether or not a loop says so.
        return min(spread, 1 + (new.chain.travelled_m[new.step] - old.chain.travelled_m[old.step]) ** 2 / 4)

    @property
    def is_at_rest(self) -> bool:
        """Whether the robot stood still between the ends. Then it says nothing of the noise of loops in motion."""
        (chain, old), (other, new) = self.old, self.new
        return chain is other and chain.travelled_m[new] - chain.travelled_m[old] < _AT_REST_M

    def residual(self, old: GtsamPose, new: GtsamPose) -> Matrix:
        """At these values of the two ends."""
        return np.asarray(self.measured.logmap(old.between(new)))

    def steps_to(self, other: Loop | None) -> float:
        """How many odometry steps close a cycle with another loop, or for None with no other."""
        (old_chain, old), (new_chain, new) = self.old, self.new
        if other is None:
            return new - old if old_chain is new_chain else math.inf
        if old_chain is not other.old[0] or new_chain is not other.new[0]:
            return math.inf
        return abs(old - other.old[1]) + abs(new - other.new[1])

    def cycle(self, other: Loop | None, own_weight: float = 1.0) -> tuple[Matrix, Matrix]:
        """This loop's residual if the rest of that cycle were exact, and the covariance of that rest.

        `own_weight` is on the other loop's covariance.
        """
        old, new = self.old.reckoned, self.new.reckoned
        to_residual = new.inverse().AdjointMap()
        if other is None:
            return self.residual(old, new), to_residual.dot(self.new.drift_to(self.old)).dot(to_residual.T)
        other_new = other.new.reckoned
        gap = other.old.reckoned.compose(other.measured).compose(other_new.inverse())
        across, own = gap.inverse().AdjointMap(), other_new.AdjointMap()
        covariance = across.dot(self.old.drift_to(other.old)).dot(across.T) + self.new.drift_to(other.new)
        covariance += own_weight * own.dot(other.covariance).dot(own.T)
        return self.residual(old, gap.compose(new)), to_residual.dot(covariance).dot(to_residual.T)

    def follows(self, other: Loop) -> bool:
        """Whether the two were made soon after each other, whichever passes their older ends are of."""
        return self.new.chain is other.new.chain and abs(self.new.step - other.new.step) <= NEIGHBOURING_STEPS

    def cycle_through_map(
        self, other: Loop, map_from_old: GtsamPose, map_from_other_old: GtsamPose, own_weight: float
    ) -> tuple[Matrix, Matrix]:
        """As `cycle`, with the map in place of the odometry between the older ends.

        Those are as far apart as the newer ends, so the map is taken to be as good there as the odometry is here.
        """
        new, other_new = self.new.reckoned, other.new.reckoned
        gap = map_from_other_old.compose(other.measured).compose(other_new.inverse())
        own, to_residual = other_new.AdjointMap(), new.inverse().AdjointMap()
        covariance = 2 * self.new.drift_to(other.new) + own_weight * own.dot(other.covariance).dot(own.T)
        return self.residual(map_from_old, gap.compose(new)), to_residual.dot(covariance).dot(to_residual.T)


def given_covariance(measurement: Measurement) -> Matrix:
    if measurement.covariance is not None:
        return np.asarray(measurement.covariance)
    information = measurement.factor.noiseModel().information()
    return np.asarray(np.linalg.inv(information + np.eye(len(information)) / FREE_VARIANCE))


def with_whitening(measurement: Measurement, whiten: Matrix, measured: GtsamPose | None = None) -> Measurement:
    """A between factor again, with this square root of information, and perhaps another pose."""
    measured = measurement.factor.measured() if measured is None else measured
    noise = gtsam.noiseModel.Gaussian.SqrtInformation(whiten, False)
    factor = BETWEEN[type(measured)](*measurement.keys, measured, noise)
    return Measurement(measurement.id, factor, measurement.keys, False, None, measurement.hint)
