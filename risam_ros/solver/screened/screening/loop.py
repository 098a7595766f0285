"""The geometry of a loop between two poses, tested without the Bayes tree.

Any path between a loop's ends bounds the map's uncertainty about them from above. The paths used here are the odometry
alone, and odometry to and from one other loop. They cost microseconds, where a joint marginal costs milliseconds.
"""

from __future__ import annotations

import math
from functools import cached_property

import gtsam
import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.smoothing.lie import GtsamPose
from risam_ros.solver.screened.smoothing.odometry import Chains, Site
from risam_ros.solver.screened.smoothing.skeleton import BETWEEN

from .calibration import Innovation

_LEAST_SPREAD_M2 = 25.0
"""However small the map, a front end that is wrong can be wrong by a few metres."""
_RANDOM_ANGLE_RAD2 = 2 * math.pi
"""The variance of a normal distribution that peaks at the density of a uniformly random angle."""
_FREE_VARIANCE = 1e3
"""An axis with more is one that the loop does not measure. Front ends write 9999 or 1e6."""


class LoopGeometry:
    """A between factor on poses, seen from its older end."""

    def __init__(self, measurement: Measurement, odometry: Chains) -> None:
        old, new = odometry.sites[measurement.keys[0]], odometry.sites[measurement.keys[1]]
        self.measured, self.whiten = measurement.factor.measured(), measurement.factor.noiseModel().R()
        precisions = self.whiten.diagonal().tolist()
        self.axes = len(precisions)
        """How many it measures."""
        self.log_random = _log_random(old, new, precisions)
        """The log-determinant of the whitened covariance of the residual of a loop between random places."""
        if min(map(abs, precisions)) ** 2 * _FREE_VARIANCE < 1 or _may_hide_a_free_axis(measurement):
            strengths = np.linalg.svd(self.whiten, compute_uv=False)
            precisions = strengths[strengths**2 * _FREE_VARIANCE > 1].tolist() or [1.0]
            spread = self.whiten.dot(np.diag(_random_variances(old, new, self.axes))).dot(self.whiten.T)
            self.axes, self.log_random = len(precisions), float(np.log1p(np.linalg.eigvalsh(spread).clip(0)).sum())
        self.sigma: float = abs(math.prod(precisions)) ** (-1 / len(precisions))
        """The geometric mean over the axes that it measures."""
        self.is_short = _travelled_m(old, new) ** 2 < old.chain.spread_m2
        """Whether the robot went less far between its ends than the map is wide."""
        if old.rank > new.rank:
            old, new, self.measured = new, old, self.measured.inverse()
            self.whiten = -self.whiten.dot(self.measured.AdjointMap())
        self.old, self.new, self.has_free_axes = old, new, self.axes < new.chain.dim
        # `steps_to` is asked of many pairs, and is quicker on plain numbers.
        self._chains, self._old_step, self._new_step = (old.chain, new.chain), old.step, new.step
        self._span = new.step - old.step if old.chain is new.chain else math.inf

    def residual(self, old: GtsamPose, new: GtsamPose) -> Matrix:
        """The factor's whitened error at these values of the two ends."""
        residual: Matrix = self.whiten.dot(self.measured.logmap(old.between(new)))
        return residual

    def steps_to(self, other: LoopGeometry | None) -> float:
        """How many odometry steps close a cycle with another loop, or for None with no other."""
        if other is None:
            return self._span
        if self._chains != other._chains or other.has_free_axes:
            return math.inf
        return abs(self._old_step - other._old_step) + abs(self._new_step - other._new_step)

    def steps_beside(self, other: LoopGeometry) -> float:
        """How far its ends are from those of another loop, whether or not that one measures every axis."""
        if self._chains != other._chains:
            return math.inf
        return abs(self._old_step - other._old_step) + abs(self._new_step - other._new_step)

    def path_covariance(self, other: LoopGeometry | None) -> Matrix:
        """The uncertainty of the rest of that cycle, whitened as `residual` is."""
        if other is None:
            covariance = self.new.drift_to(self.old)
        else:
            across, own = other._as_short_cut
            covariance = across.dot(self.old.drift_to(other.old)).dot(across.T)
            covariance += own + self.new.drift_to(other.new)
        return np.asarray(self._to_residual.dot(covariance).dot(self._to_residual.T))

    def cycle(self, other: LoopGeometry | None) -> Innovation:
        """This loop tested against another loop alone, or for None against the odometry alone."""
        return Innovation.of(self.cycle_residual(other), self.path_covariance(other), self.log_random)

    def cycle_residual(self, other: LoopGeometry | None) -> Matrix:
        """The residual that this loop would have if the rest of that cycle were exact."""
        old, new = self._reckoned
        return self.residual(old, new if other is None else other._gap.compose(new))

    def forget_cycles(self) -> None:
        """Free what was kept to make them quick."""
        for name in ("_reckoned", "_gap", "_to_residual", "_as_short_cut"):
            self.__dict__.pop(name, None)

    @cached_property
    def _reckoned(self) -> tuple[GtsamPose, GtsamPose]:
        return self.old.reckoned, self.new.reckoned

    @cached_property
    def _gap(self) -> GtsamPose:
        """Where the loop puts the frame of its new end's chain: the identity if odometry had no error."""
        old, new = self._reckoned
        return old.compose(self.measured).compose(new.inverse())

    @cached_property
    def _to_residual(self) -> Matrix:
        return np.asarray(self.whiten.dot(self._reckoned[1].inverse().AdjointMap()))

    @cached_property
    def _as_short_cut(self) -> tuple[Matrix, Matrix]:
        """What carries drift from the old end's chain to the new end's, and the loop's own covariance there."""
        root = self._reckoned[1].AdjointMap().dot(np.linalg.inv(self.whiten))
        return self._gap.inverse().AdjointMap(), root.dot(root.T)


def with_whitening(measurement: Measurement, whiten: Matrix) -> Measurement:
    """A between factor again, with this square root of information."""
    measured, noise = measurement.factor.measured(), gtsam.noiseModel.Gaussian.SqrtInformation(whiten, False)
    factor = BETWEEN[type(measured)](*measurement.keys, measured, noise)
    return Measurement(measurement.id, factor, measurement.keys, False, None, measurement.hint)


def _may_hide_a_free_axis(measurement: Measurement) -> bool:
    """A lever arm turns a free axis away from the coordinate axes."""
    return measurement.covariance is None or max(measurement.covariance.diagonal().tolist()) > _FREE_VARIANCE / 10


def _travelled_m(a: Site, b: Site) -> float:
    return abs(a.chain.travelled_m[a.step] - a.chain.travelled_m[b.step]) if a.chain is b.chain else math.inf


def _random_variances(a: Site, b: Site, dim: int) -> tuple[float, ...]:
    # Poses that the robot reached one soon after the other are close whether or not a loop says so.
    spread = min(_LEAST_SPREAD_M2 + max(a.chain.spread_m2, b.chain.spread_m2), 1 + _travelled_m(a, b) ** 2 / 4)
    angle = _RANDOM_ANGLE_RAD2
    return (spread, spread, angle) if dim == 3 else (angle, angle, angle, spread, spread, spread)


def _log_random(a: Site, b: Site, precisions: list[float]) -> float:
    variances = _random_variances(a, b, len(precisions))
    return sum([math.log1p(v * p * p) for v, p in zip(variances, precisions, strict=True)])
