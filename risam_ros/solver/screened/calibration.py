"""How large the residuals of true measurements really are, and so the odds that a residual is of a true one.

A true measurement's innovation is taken to be Student-t about its stated covariance times an unknown scale. A posterior
over a grid of scales and tail weights is kept. False measurements are a broad background that says nothing of either,
so the posterior finds the lowest cluster, however many are false and whichever come first.
"""

import math
from typing import NamedTuple

import numpy as np

from ..chi2 import chi2_quantile
from .odometry import Matrix

_SIGMAS = 10 ** (np.arange(-28, 17) / 8)
_TAILS = (4.0, 40.0)
"""Degrees of freedom: the heavy tails of a real sensor, and nearly Gaussian ones."""
_VARIANCE = np.tile(_SIGMAS**2, len(_TAILS))
_NU = np.repeat(_TAILS, len(_SIGMAS))
_HEAVY = np.repeat([True, False], len(_SIGMAS))
_LOG_VARIANCE = np.log(_VARIANCE)
_SPREAD = _NU * _VARIANCE
_RELATIVE_LIMITS = _VARIANCE * np.where(_HEAVY, 5.0, 1.0)
_BY_LIMIT = _RELATIVE_LIMITS.argsort()
_STATED = int(np.flatnonzero((_VARIANCE == 1) & ~_HEAVY)[0])
_LOG_PRIOR = -np.maximum(2.0 * _LOG_VARIANCE, -0.35 * _LOG_VARIANCE) - 2.0 * _HEAVY
"""To believe the noise larger than stated opens the gate, so that takes more evidence than to believe it smaller."""
_LEAST_EVIDENCE, _MOST_EVIDENCE = 0.1, 3.0
"""Nats that one measurement can give."""
_MOST_DOUBT = 40.0
"""Nats that any scale can fall behind, so that the estimate follows a change."""
_BORROWED = 6.0
"""Nats by which measurements in the other regime can set a scale back."""
_LEAST_TRUE_SHARE = 0.05
_STATED_DOUBT = 20
"""Whatever came before, the next measurement may be as noisy as it says. That belief fades after about this many."""
_NOTABLE = 3.5
_EXACT = 1e-9
"""A chi-square below this is of a measurement with no noise or no redundancy, and says nothing of scale."""
_DRIFT_VARIANCE_RATIO = 20.0
_FRACTIONS = np.array([[1], [0.2], [0.04], [5e-3], [5e-4], [0]])


class Innovation(NamedTuple):
    """A whitened residual against its own noise plus the map's, both as stated."""

    chi2: float
    log_det: float
    """Of that covariance."""
    log_random: float
    """Of the covariance of a false measurement's residual."""

    @classmethod
    def of(cls, residual: Matrix, map_covariance: Matrix, log_random: float) -> "Innovation":
        variances, axes = np.linalg.eigh(map_covariance)
        variances = 1 + np.maximum(variances, 0)
        return cls(
            float((residual.dot(axes) ** 2).dot(1 / variances)), math.log(math.prod(variances.tolist())), log_random
        )


class Calibration:
    """For one kind of measurement.

    Odometry and loops are often misstated by different amounts. So innovations that are mostly drift and those that are
    mostly the measurement's own noise each have a posterior, and each leans on the other only a little.
    """

    def __init__(self, dim: int, enabled: bool) -> None:
        self.dim, self._enabled = dim, enabled
        self.count = 0
        self.scale = 1.0
        self.stated_limit = 2 * chi2_quantile(0.999, dim)
        self.limits = [self.stated_limit] * 2
        """The chi-square that a true measurement all but never exceeds, without drift and with."""
        self._evidence = np.zeros((2, len(_VARIANCE)))
        self._shares = np.zeros((2, len(_VARIANCE)))
        self._shares[:, _STATED] = 1
        self._limits = _RELATIVE_LIMITS * self.stated_limit
        self._drift_log_det = dim * math.log(_DRIFT_VARIANCE_RATIO)
        # A robot that is solved in 3D may still be flat, so no more than three directions count as evidence.
        self._temper = min(1.0, 3 / dim)
        peak = [math.lgamma((nu + dim) / 2) - math.lgamma(nu / 2) - dim / 2 * math.log(nu / 2) for nu in _NU]
        self._log_peak = self._temper * np.array(peak)
        self._log_volume = self._temper / 2 * dim * _LOG_VARIANCE
        self._tail_power = self._temper / 2 * (_NU + dim)
        self._changed = False
        self._reported = [1.0, *self.limits]
        self._lessons: list[tuple[float, float, float, float]] = []
        if enabled:
            self._refresh()

    def limit(self, innovation: Innovation) -> float:
        return self.limits[innovation.log_det > self._drift_log_det]

    def variance_at(self, chi2: float) -> float:
        """The squared scale at which this chi-square is the 0.999 quantile."""
        return 2 * chi2 / self.stated_limit

    def has_changed(self) -> bool:
        """Whether the scale or a limit has moved enough to matter since this last said so."""
        changed, self._changed = self._changed, False
        return changed

    def gate(self, innovation: Innovation) -> float:
        """As `limit`, but what the stated noise allows always passes."""
        return max(self.limit(innovation), self.stated_limit)

    def log_odds(self, innovation: Innovation) -> float:
        """How much likelier the innovation is from a true measurement than from a false one."""
        odds = self._odds(innovation.chi2, innovation.log_random - innovation.log_det)
        return math.log(self._shares[int(innovation.log_det > self._drift_log_det)].dot(odds) + 1e-300)

    def log_odds_against_chance(self, misfit: float, log_random: float) -> float:
        """How improbable it is that a false measurement has a residual this small. It needs no map covariance."""
        radius2 = max(misfit, self.scale**2 * self.dim)
        return self._temper / 2 * (log_random - self.dim * (math.log(radius2 / self.dim) + 1))

    def best_log_odds(self, residual: Matrix, bound: Matrix, log_random: float) -> float:
        """The same, for the kindest guess at a map covariance of which only an upper bound is known."""
        variances, axes = np.linalg.eigh(bound)
        variances = 1 + _FRACTIONS * np.maximum(variances, 0)
        chi2 = (1 / variances).dot(residual.dot(axes) ** 2)
        odds = self._odds(chi2[:, None], log_random - np.log(variances).sum(axis=1, keepdims=True))
        return math.log(odds.dot(self._shares.T).max() + 1e-300)

    def learn(self, innovation: Innovation, weight: float = 1.0) -> None:
        if not self._enabled or innovation.chi2 < _EXACT:
            return
        self._lessons.append((innovation.chi2, innovation.log_det, innovation.log_random, weight))
        # A settled posterior hardly moves, so it is brought up to date in batches.
        if len(self._lessons) > min(self.count // 4, 15):
            chi2, log_det, log_random, weights = np.array(self._lessons).T
            self._lessons.clear()
            evidence = np.log1p(_LEAST_TRUE_SHARE * self._odds(chi2[:, None], (log_random - log_det)[:, None]))
            most = evidence.max(axis=1)
            weights *= most > _LEAST_EVIDENCE
            drift = log_det > self._drift_log_det
            self._evidence += (weights * [~drift, drift]).dot(np.maximum(evidence, most[:, None] - _MOST_EVIDENCE))
            self.count += int(np.count_nonzero(weights))
            if weights.any():
                self._refresh()

    def _refresh(self) -> None:
        self._evidence = np.maximum(self._evidence - self._evidence.max(axis=1, keepdims=True), -_MOST_DOUBT)
        other = self._evidence[::-1] + _LOG_PRIOR
        shares = np.exp(self._evidence + np.maximum(other - other.max(axis=1, keepdims=True), _LOG_PRIOR - _BORROWED))
        shares /= shares.sum(axis=1, keepdims=True)
        self.scale = math.sqrt(_VARIANCE[shares[0].argmax()])
        # A few small residuals may be luck, so a limit comes down only when the posterior leaves no room above it.
        # It goes up only when most of the posterior is there.
        below = shares[:, _BY_LIMIT].cumsum(axis=1)
        limits = self._limits[_BY_LIMIT]
        cautious, typical = (limits[(below < share).sum(axis=1)].tolist() for share in (0.999, 0.5))
        self.limits = [max(t, min(c, self.stated_limit)) for c, t in zip(cautious, typical, strict=True)]
        shares[:, _STATED] += 1 / (self.count + _STATED_DOUBT) ** 1.5
        now = [self.scale**2, *self.limits]
        if any(not 1 / _NOTABLE < new / old < _NOTABLE for new, old in zip(now, self._reported, strict=True)):
            self._changed, self._reported = True, now
        self._shares = shares

    def _odds(self, chi2: float | Matrix, log_narrower: float | Matrix) -> Matrix:
        # Once drift is as wide as the map, true and false measurements look alike: even odds, not odds against.
        narrower = np.maximum(self._temper / 2 * log_narrower - self._log_volume, 0)
        return np.asarray(np.exp(self._log_peak + narrower - self._tail_power * np.log1p(chi2 / _SPREAD)))
