"""How large the residuals of true measurements really are, and so the odds that a residual is of a true one.

A true measurement's innovation is taken to be Student-t about its stated covariance times an unknown scale. A posterior
over a grid of scales and tail weights is kept. False measurements are a broad background that says nothing of either,
so the posterior finds the lowest cluster, however many are false and whichever come first.
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from .odometry import Matrix

_SIGMAS = 10 ** (np.arange(-28, 17) / 8)
_TAILS = (4.0, 40.0)
"""Degrees of freedom: the heavy tails of a real sensor, and nearly Gaussian ones."""
_VARIANCE = np.tile(_SIGMAS**2, len(_TAILS))
_NU = np.repeat(_TAILS, len(_SIGMAS))
_LOG_VARIANCE = np.log(_VARIANCE)
_STATED = int(np.flatnonzero((_VARIANCE == 1) & (_NU == _TAILS[-1]))[0])
_LOG_PRIOR = -np.maximum(2.0 * _LOG_VARIANCE, -0.35 * _LOG_VARIANCE) - 2.0 * (_NU == _TAILS[0])
"""To believe the noise larger than stated opens the gate, so that takes more evidence than to believe it smaller."""
_MOST_EVIDENCE = 4.0
"""Nats that one measurement can give."""
_MOST_DOUBT = 40.0
"""Nats that any scale can fall behind, so that the estimate follows a change."""
_BORROWED = 6.0
"""Nats by which measurements in the other regime can set a scale back."""
_LEAST_TRUE_SHARE = 0.05
_STATED_SHARE = 3e-3
"""The belief, whatever came before, that the next measurement is as noisy as it says."""
_EXACT = 1e-9
"""A chi-square below this is of a measurement with no noise or no redundancy, and says nothing of scale."""
_DRIFT_VARIANCE_RATIO = 20.0


@dataclass(frozen=True, slots=True)
class Innovation:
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
        return cls(float((residual.dot(axes) ** 2).dot(1 / variances)), float(np.log(variances).sum()), log_random)


@cache
def chi2_limit(dim: int) -> float:
    """The 0.999 quantile of chi-square, by Wilson and Hilferty's approximation: within 3%."""
    return float(dim * (1 - 2 / (9 * dim) + 3.09 * math.sqrt(2 / (9 * dim))) ** 3)


class Calibration:
    """For one kind of measurement.

    Odometry and loops are often misstated by different amounts. So innovations that are mostly drift and those that are
    mostly the measurement's own noise each have a posterior, and each leans on the other only a little.
    """

    def __init__(self, dim: int, enabled: bool) -> None:
        self.dim, self._enabled = dim, enabled
        self.count = 0
        self._evidence = np.zeros((2, len(_VARIANCE)))
        self._log_peak = np.array(
            [math.lgamma((nu + dim) / 2) - math.lgamma(nu / 2) - dim / 2 * math.log(nu / 2) for nu in _NU]
        )
        self._limits = _VARIANCE * chi2_limit(dim) * np.where(_NU == _TAILS[0], 10.0, 2.0)
        # A robot that is solved in 3D may still be flat, so no more than three directions count as evidence.
        self._temper = min(1.0, 3 / dim)
        self._shares = np.zeros((2, len(_VARIANCE)))
        self._shares[:, _STATED] = 1
        self._best = [_STATED, _STATED]
        if enabled:
            self._refresh()

    @property
    def scale(self) -> float:
        return math.sqrt(_VARIANCE[self._best[0]])

    @property
    def limits(self) -> tuple[float, float]:
        """The chi-square that a true measurement all but never exceeds, without drift and with."""
        return float(self._limits[self._best[0]]), float(self._limits[self._best[1]])

    def limit(self, innovation: Innovation) -> float:
        return float(self._limits[self._best[self._regime(innovation)]])

    def gate(self, innovation: Innovation) -> float:
        """As `limit`, but what the stated noise allows always passes."""
        return max(self.limit(innovation), chi2_limit(self.dim))

    def log_odds(self, innovation: Innovation) -> float:
        """How much likelier the innovation is from a true measurement than from a false one."""
        log_odds = self._log_odds(innovation.chi2, innovation.log_det, innovation.log_random)
        return math.log(self._shares[self._regime(innovation)].dot(np.exp(log_odds)) + 1e-300)

    def best_log_odds(self, residual: Matrix, bound: Matrix, log_random: float) -> float:
        """The same, for the kindest guess at a map covariance of which only an upper bound is known."""
        variances, axes = np.linalg.eigh(bound)
        variances = 1 + np.outer(_FRACTIONS, np.maximum(variances, 0))
        chi2 = (1 / variances).dot(residual.dot(axes) ** 2)
        odds = np.exp(self._log_odds(chi2[:, None], np.log(variances).sum(axis=1)[:, None], log_random))
        return math.log(odds.dot(self._shares.T).max() + 1e-300)

    def learn(self, innovation: Innovation, weight: float = 1.0) -> None:
        if not self._enabled or innovation.chi2 < _EXACT:
            return
        log_odds = self._log_odds(innovation.chi2, innovation.log_det, innovation.log_random)
        evidence = np.log1p(_LEAST_TRUE_SHARE * np.exp(log_odds))
        most = evidence.max()
        if most < 0.1:
            return
        self.count += 1
        row = self._evidence[self._regime(innovation)]
        row += weight * np.maximum(evidence, most - _MOST_EVIDENCE)
        np.maximum(row - row.max(), -_MOST_DOUBT, out=row)
        self._refresh()

    def _refresh(self) -> None:
        own = self._evidence + _LOG_PRIOR
        other = own[::-1] - own[::-1].max(axis=1, keepdims=True)
        log_shares = self._evidence + np.maximum(other, _LOG_PRIOR - _BORROWED)
        self._best = log_shares.argmax(axis=1).tolist()
        shares = np.exp(log_shares)
        self._shares = shares / shares.sum(axis=1, keepdims=True)
        self._shares[:, _STATED] += _STATED_SHARE

    def _regime(self, innovation: Innovation) -> int:
        return int(innovation.log_det > self.dim * math.log(_DRIFT_VARIANCE_RATIO))

    def _log_odds(self, chi2: float | Matrix, log_det: float | Matrix, log_random: float) -> Matrix:
        # Once drift is as wide as the map, true and false measurements look alike: even odds, not odds against.
        narrower = np.maximum(log_random - log_det - self.dim * _LOG_VARIANCE, 0)
        tail = (_NU + self.dim) * np.log1p(chi2 / (_NU * _VARIANCE))
        return np.asarray(np.minimum(self._temper * (self._log_peak + (narrower - tail) / 2), 600))


_FRACTIONS = np.array([1, 0.2, 0.04, 5e-3, 5e-4, 0])
