"""How one kind of judged measurement errs: a mixture of true ones with heavy tails, and false ones of any width.

Every density here is of an *innovation*: a measurement's residual in the map that is made without it. So it allows for
that map's own uncertainty, which is called the drift.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risam_ros.solver.arrays import Matrix

from .axes import free_part
from .record import Record

ROUGHNESS = np.array([1.0, 2.5, 6.0, 15.0]) ** 2
"""A true measurement's variance is its usual one times one of these."""
_FIRST_TRUE_SHARES = np.array([0.95, 0.049, 0.0009, 0.0001])
NARROW = 16.0
"""A chi-square up to so many times the limit of those that fit is a narrow miss."""
_ROUGH_SHARE, _FEWEST_ROUGH = 0.1, 12
"""With fewer that are rough, the tails are taken for a Gaussian's."""
_UNTIL_TAILS = 5.0
"""Nats against the two roughest, for as long as they are."""
_WIDE_TURN, _WIDE_SHIFT, _WIDE_SHIFT_IF_ASSUMED, _WIDE_DRIFT_SHARE = 2.0, 2.5, 5.0, 0.03
"""The odometry has heavy tails too. Until a slip has been placed, they show as a drift with sigmas so much wider."""
_NEAREST_SIGMAS, _NEAREST_STATED_SIGMAS, _NEAREST_M = 10.0, 3.0, 0.5
"""A false measurement is off by anything from the largest of these to the size of the map, in four widths."""
_SLID, _SHIFTED, _TURNED, _ANYHOW = range(4)
"""How it is off: along the robot's way, as in a corridor; in position; in heading too; or on every axis alike."""
_FALSE = [
    *((_SLID, rung / 3, 0.02) for rung in range(4)),
    *((_SHIFTED, rung / 3, 0.03) for rung in range(4)),
    *((_TURNED, rung / 3, share) for rung, share in enumerate((0.03, 0.03, 0.12, 0.31))),
    (_ANYHOW, 1.0, 0.31),
]
_WAYS, _LADDER, _FIRST_FALSE_SHARES = map(np.array, zip(*_FALSE, strict=True))
_ANY_HEADING_RAD2 = 2 * math.pi
"""The variance of a normal distribution that peaks at the density of a uniformly random angle."""
_FALSE_FREEDOM = 4.0
"""Each width is a Student-t with so many degrees of freedom, which fills the gaps between them."""
_FIRST_GUESS_COUNTS = 2.0
"""The first shares weigh as much as this many measurements."""
_DISCOUNT = 0.8
"""From each count, so that one measurement cannot vouch for the way in which it is itself explained."""
_STEPS = 4
"""Of expectation maximisation on the shares, for each solve."""
_TRUE = len(ROUGHNESS) + 1


class Innovations(NamedTuple):
    """Of several measurements of one kind, in their own units."""

    residuals: Matrix
    drift: Matrix
    noise: Matrix
    """The covariance of each, were it a true one of usual roughness."""
    spreads: Matrix
    """For each, the variance of the position of a match between random places."""
    is_angle: NDArray[np.bool_]
    """For each axis."""

    def of(self, rows: NDArray[np.int64] | NDArray[np.bool_] | list[int]) -> Innovations:
        return Innovations(self.residuals[rows], self.drift[rows], self.noise[rows], self.spreads[rows], self.is_angle)


class Densities(NamedTuple):
    """Log densities times shares, with a row for each innovation and a column for each component of the mixture."""

    if_true: Matrix
    if_false: Matrix
    if_slipped: Matrix
    """If it is true, and the odometry worse than the model has it."""
    chi2: Matrix
    """As a true measurement of usual roughness."""

    @property
    def true(self) -> Matrix:
        return np.asarray(np.logaddexp.reduce(self.if_true, axis=1))

    @property
    def false(self) -> Matrix:
        return np.asarray(np.logaddexp.reduce(self.if_false, axis=1))

    @property
    def evidence(self) -> Matrix:
        """The log of the Bayes factor for a true measurement."""
        return self.true - self.false

    @property
    def lenient_evidence(self) -> Matrix:
        """The same, with room for a small slip that has not been placed yet."""
        return np.asarray(np.logaddexp(self.true, self.if_slipped) - self.false)

    @property
    def weights(self) -> Matrix:
        """The expected information of each, if it is true, over that of a usual one."""
        ways = np.column_stack([self.if_true, self.if_slipped])
        return np.asarray(np.exp(ways - np.logaddexp.reduce(ways, axis=1)[:, None]) @ np.r_[1 / ROUGHNESS, 1])

    @property
    def is_random_match(self) -> NDArray[np.bool_]:
        """Whether it has nothing right, if it is false."""
        return np.asarray(self.if_false.argmax(axis=1) >= len(_LADDER) - 3)


@dataclass(frozen=True)
class Errors:
    scales: Matrix = field(default_factory=lambda: np.ones(4))
    """The real sigmas over the given ones, in the order of the odometry's."""
    true_shares: Matrix = field(default_factory=_FIRST_TRUE_SHARES.copy)
    true_count: int = 1
    false_shares: Matrix = field(default_factory=_FIRST_FALSE_SHARES.copy)
    record: Record = field(default_factory=Record)
    is_drift_assumed: bool = False
    shape: Matrix | None = None
    """The share of a false loop's variance that each axis gets: if it slid, and otherwise. A robot on the ground
    hardly climbs or tilts, so nor do its false loops."""

    @property
    def has_heavy_tails(self) -> bool:
        return bool(1 - self.true_shares[0] > max(_ROUGH_SHARE, _FEWEST_ROUGH / self.true_count))

    @property
    def near_share(self) -> float:
        """Of the false ones, those that are off by little."""
        return float(self.false_shares[_LADDER < 0.5].sum())

    @cached_property
    def _log_true_shares(self) -> Matrix:
        """Until the tails are seen to be heavy, no true measurement is taken to be very rough."""
        return np.asarray(np.log(self.true_shares) - _UNTIL_TAILS * (ROUGHNESS > NARROW) * (not self.has_heavy_tails))

    def densities(self, innovations: Innovations) -> Densities:
        residuals, drift, noise, spreads, is_angle = innovations
        count, dim = residuals.shape
        sigmas = max(_NEAREST_SIGMAS, _NEAREST_STATED_SIGMAS / self.scales[0])
        nearest = (sigmas**2 * noise.diagonal(0, 1, 2)[:, ~is_angle].min(axis=1)).clip(_NEAREST_M**2, spreads)
        widths = nearest[:, None] ** (1 - _LADDER) * spreads[:, None] ** _LADDER
        # The drift is a linear model's. Uncertain headings bend a path, and so spread its end the other way too.
        variances, axes = drift.diagonal(0, 1, 2), np.arange(dim)
        uncertain = variances[:, ~is_angle].mean(axis=1)
        bent = uncertain * (variances * is_angle).max(axis=1).clip(max=1) / 2
        drift = drift + bent[:, None, None] * np.diag(~is_angle)
        wide = np.where(is_angle, _WIDE_TURN, _WIDE_SHIFT_IF_ASSUMED if self.is_drift_assumed else _WIDE_SHIFT)
        covariances = np.empty((count, _TRUE + len(_LADDER), dim, dim))
        free = free_part(noise, is_angle)
        covariances[:, : _TRUE - 1] = (drift + free)[:, None] + ROUGHNESS[:, None, None] * (noise - free)[:, None]
        covariances[:, _TRUE - 1] = drift * np.outer(wide, wide) + noise
        covariances[:, _TRUE:] = covariances[:, 1:2]
        offsets = np.where(is_angle, _ANY_HEADING_RAD2 * (_WAYS >= _TURNED)[:, None], widths[:, :, None])
        if self.shape is not None and self.shape.shape[1] == dim:
            offsets[:, :-1] *= self.shape[(_WAYS[:-1] > _SLID).astype(int)]
        covariances[:, _TRUE:, axes, axes] += offsets
        chi2, log_det = mahalanobis(residuals[:, None], covariances)
        peaks = -(log_det + dim * math.log(2 * math.pi)) / 2
        half = _FALSE_FREEDOM / 2
        student = math.lgamma(half + dim / 2) - math.lgamma(half) - dim / 2 * math.log(half)
        if_false = peaks[:, _TRUE:] + student - (half + dim / 2) * np.log1p(chi2[:, _TRUE:] / _FALSE_FREEDOM)
        # A false one that is off by far less than the map is still does the map good, so it does not count against.
        if_false -= np.log1p(uncertain[:, None] / widths * (_LADDER < 1))
        # Nor is one called false for so narrow a miss as heavy tails could explain.
        if_false -= np.log1p(NARROW * dim / (chi2[:, :1] + dim)) * (_LADDER < 0.5)
        if_true = peaks[:, :_TRUE] - chi2[:, :_TRUE] / 2
        if_slipped = if_true[:, -1] + math.log(_WIDE_DRIFT_SHARE)
        return Densities(
            if_true[:, :-1] + self._log_true_shares, if_false + np.log(self.false_shares), if_slipped, chi2[:, 0]
        )

    def afresh(self, scales: Matrix) -> Errors:
        """With these scales, and the shares as they are first guessed."""
        return Errors(scales, is_drift_assumed=self.is_drift_assumed, shape=self.shape)

    def refitted(
        self, densities: Densities, is_in: NDArray[np.bool_], is_false_event: NDArray[np.bool_]
    ) -> tuple[Errors, float]:
        """With the shares that fit these innovations best, and the nats that the true ones gain by them."""
        each = densities.if_true[is_in] - self._log_true_shares
        true = _shares(each, self.true_shares, _FIRST_TRUE_SHARES, _DISCOUNT * (ROUGHNESS > NARROW))
        gain = (
            np.logaddexp.reduce(each + np.log(true), axis=1).sum()
            - np.logaddexp.reduce(each + np.log(self.true_shares), axis=1).sum()
        )
        each = densities.if_false[is_false_event] - np.log(self.false_shares)
        false = _shares(each, self.false_shares, _FIRST_FALSE_SHARES, _DISCOUNT)
        return replace(self, true_shares=true, true_count=max(int(is_in.sum()), 1), false_shares=false), float(gain)


def mahalanobis(residuals: Matrix, covariances: Matrix) -> tuple[Matrix, Matrix]:
    """The chi-square of each residual, and the log-determinant of its covariance."""
    try:
        roots = np.linalg.cholesky(covariances)
    except np.linalg.LinAlgError:  # The drift can dwarf the noise by more than the precision of a float.
        traces = np.einsum("...ii", covariances)[..., None, None]
        roots = np.linalg.cholesky(covariances + 1e-9 * traces * np.eye(covariances.shape[-1]))
    whitened = np.empty(roots.shape[:-1])
    for axis in range(roots.shape[-1]):
        known = np.einsum("...i,...i", roots[..., axis, :axis], whitened[..., :axis])
        whitened[..., axis] = (residuals[..., axis] - known) / roots[..., axis, axis]
    return np.einsum("...i,...i", whitened, whitened), 2 * np.log(roots.diagonal(0, -2, -1)).sum(axis=-1)


def _shares(log_densities: Matrix, shares: Matrix, first: Matrix, discount: Matrix | float) -> Matrix:
    """By a few steps of expectation maximisation from `shares`."""
    densities = np.exp(log_densities - log_densities.max(axis=1, keepdims=True))
    for _ in range(_STEPS):
        counts = (shares * (densities.T @ (1 / (densities @ shares))) - discount).clip(0) + _FIRST_GUESS_COUNTS * first
        shares = counts / counts.sum()
    return shares
