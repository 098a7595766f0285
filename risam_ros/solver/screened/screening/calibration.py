"""How large the residuals of true measurements really are, and so the evidence that a residual is of a true one.

A true measurement's innovation is taken to be Student-t about its stated covariance times an unknown scale. A posterior
over a grid of scales and tail weights is kept. False measurements are a broad background that says nothing of either,
so the posterior finds the lowest cluster, however many are false and whichever come first.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.chi2 import chi2_quantile

_SIGMAS = 10 ** (np.arange(-28, 17) / 8)
_TAILS = (4.0, 40.0)
"""Degrees of freedom: the heavy tails of a real sensor, and nearly Gaussian ones."""
_VARIANCE = np.tile(_SIGMAS**2, len(_TAILS))
_NU = np.repeat(_TAILS, len(_SIGMAS))
_HEAVY = np.repeat([True, False], len(_SIGMAS))
_LOG_VARIANCE = np.log(_VARIANCE)
_SPREAD = _NU * _VARIANCE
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
OVERSTATED_VARIANCE = 0.25
_MISHAP_SHARE, _MISHAP_STEPS = 0.05, 5
"""Fitted noise says little of the worst that real odometry can do. This share of innovations is allowed to be so many
steps of the grid wider, which is four times."""
_LEAST_FIT_WITHIN_STATED = 2.0
"""Nats."""
_TAIL_ENDS = 200.0
"""Variances. Even heavy tails do not go on for ever."""
_NEAR_MISS_SHARE, _NEAR_MISS_NU, _NEAR_MISS_VARIANCE = 0.01, 0.5, 4.0
"""Some false measurements are not random but nearly right. They are off by any multiple of the real noise."""
_LOG_CHI2_FIRST, _LOG_CHI2_STEP = -22.0, 0.25
_CHI2 = np.exp(_LOG_CHI2_FIRST + _LOG_CHI2_STEP * np.arange(200))
"""Where the densities are tabulated."""


class Innovation(NamedTuple):
    """A whitened residual against its own noise plus the map's, both as stated."""

    chi2: float
    log_det: float
    """Of that covariance."""
    log_random: float
    """Of the covariance of a false measurement's residual."""

    @classmethod
    def of(cls, residual: Matrix, map_covariance: Matrix, log_random: float) -> "Innovation":
        return next(cls.for_fractions(residual, map_covariance, log_random, [1.0]))

    @classmethod
    def for_fractions(
        cls, residual: Matrix, map_covariance: Matrix, log_random: float, fractions: Iterable[float]
    ) -> Iterator["Innovation"]:
        """As if the map's covariance were each of these fractions of the one given."""
        # On so few numbers, LAPACK and plain floats take a fraction of the time that numpy does.
        variances, axes, _ = lapack.dsyev(map_covariance, lower=True)
        along = list(zip(residual.dot(axes).tolist(), variances.tolist(), strict=True))
        for fraction in fractions:
            chi2, determinant = 0.0, 1.0
            for error, variance in along:
                total = 1 + fraction * max(variance, 0.0)
                chi2, determinant = chi2 + error * error / total, determinant * total
            yield cls(chi2, math.log(determinant), log_random)


class _Regime(NamedTuple):
    """What the posterior predicts for one kind of innovation."""

    variance: float
    """Real over stated."""
    limit: float
    """The chi-square beyond which a near miss is likelier than a true measurement."""
    log_true: list[float]
    log_near_miss: list[float]


class Calibration:
    """For one kind of measurement.

    Odometry and loops are often misstated by different amounts. So innovations that are mostly drift and those that are
    mostly the measurement's own noise each have a posterior, and each leans on the other only a little.
    """

    def __init__(self, dim: int, enabled: bool, is_assumed: bool = False) -> None:
        """`is_assumed` if the noise of these measurements is fitted too, and not only that of the odometry."""
        self._is_assumed = is_assumed
        self.dim, self._enabled = dim, enabled
        self.stated_limit = 2 * chi2_quantile(0.999, dim)
        self._drift_log_det = dim * math.log(_DRIFT_VARIANCE_RATIO)
        # A robot that is solved in 3D may still be flat, so no more than three directions count as evidence.
        self._temper = min(1.0, 3 / dim)
        self._log_peak = self._temper * _log_peak(_NU, dim)
        self._log_volume = self._temper / 2 * dim * _LOG_VARIANCE
        self._tail_power = self._temper / 2 * (_NU + dim)
        self.has_heavy_tails = False
        """Whether accepted loops often miss by more than their stated noise allows, and by far more than most do."""
        self.reset()

    def reset(self, is_fitted: bool = False) -> None:
        """Forget what was learnt, as when the noise has been changed. `is_fitted` if that was to fit the data."""
        self._mishap_share = _MISHAP_SHARE * is_fitted * np.array([self._is_assumed, True])[:, None, None]
        self.count = 0
        self._evidence = np.zeros((2, len(_VARIANCE)))
        self._lessons: list[tuple[float, float, float, float]] = []
        self._reported: list[float] = []
        self._refresh()
        self._changed = False

    @property
    def scale(self) -> float:
        """The real standard deviation of a measurement over the stated one."""
        return math.sqrt(self.own.variance)

    @property
    def is_drift_overstated(self) -> bool:
        return self.drift.variance < OVERSTATED_VARIANCE

    def is_drift(self, innovation: Innovation) -> bool:
        return innovation.log_det > self._drift_log_det

    def limit(self, innovation: Innovation) -> float:
        return (self.drift if self.is_drift(innovation) else self.own).limit

    def has_changed(self) -> bool:
        """Whether the scale or a limit has moved enough to matter since this last said so."""
        changed, self._changed = self._changed, False
        return changed

    def evidence(self, innovation: Innovation, log_false_odds: float) -> float:
        """The log odds that a measurement is true, and neither a near miss nor a match of two random places.

        `log_false_odds` are those of such a match against a true measurement, before its residual is seen.
        """
        chi2, log_det, log_random = innovation
        variance, _, true, near_miss = self.drift if log_det > self._drift_log_det else self.own
        place = min(max((math.log(chi2 + 1e-300) - _LOG_CHI2_FIRST) / _LOG_CHI2_STEP, 0), len(true) - 1.001)
        low, part = int(place), place % 1
        log_true = true[low] + part * (true[low + 1] - true[low])
        log_near_miss = near_miss[low] + part * (near_miss[low + 1] - near_miss[low])
        # A random match is off by the width of the map and the real noise together, whether that is as is likeliest
        # or as small as it may be. So where drift is as wide as the map, true and random look alike.
        spread = math.exp(min((log_random - log_det) / self.dim, 500))
        wide, narrow = spread + variance, spread + math.exp(-2 * true[0] / self.dim)
        log_chance = -min(self.dim * math.log(wide) + chi2 / wide, self.dim * math.log(narrow) + chi2 / narrow) / 2
        least, other = sorted((log_true - log_near_miss, self._temper * (log_true - log_chance) - log_false_odds))
        return least - math.log1p(math.exp(least - other))

    def log_odds_against_chance(self, misfit: float, log_random: float) -> float:
        """How improbable it is that a random match has a residual this small. It needs no map covariance."""
        radius2 = max(misfit, self.own.variance * self.dim)
        return self._temper / 2 * (log_random - self.dim * (math.log(radius2 / self.dim) + 1))

    def weight(self, chi2: float) -> float:
        """For the information of an accepted loop with this residual. With heavy tails, that of a Cauchy kernel."""
        width = max(self.dim * (min(self.own.variance, self.drift.variance) - 1), 1)
        return width / (width + chi2) if self.has_heavy_tails else 1.0

    def learn(self, innovation: Innovation, weight: float = 1.0) -> None:
        if not self._enabled or innovation.chi2 < _EXACT:
            return
        self._lessons.append((*innovation, weight))
        # A settled posterior hardly moves, so it is brought up to date in batches.
        if len(self._lessons) > min(self.count // 2, 31):
            chi2, log_det, log_random, weights = np.array(self._lessons).T
            self._lessons.clear()
            narrower = np.maximum(self._temper / 2 * (log_random - log_det)[:, None] - self._log_volume, 0)
            odds = np.exp(self._log_peak + narrower - self._tail_power * np.log1p(chi2[:, None] / _SPREAD))
            evidence = np.log1p(_LEAST_TRUE_SHARE * odds)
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
        shares *= self._enabled / shares.sum(axis=1, keepdims=True)
        likeliest = shares.argmax(axis=1).tolist() if self._enabled else [_STATED] * 2
        true, near_miss = _densities(self.dim)
        log_near_miss = np.log(shares.dot(near_miss) if self._enabled else near_miss[[_STATED] * 2])
        by_tail = shares.reshape(2, len(_TAILS), -1)
        by_tail[:, :, _MISHAP_STEPS:] += self._mishap_share * by_tail[:, :, :-_MISHAP_STEPS]
        shares[:, _STATED] += 1 / (self.count + _STATED_DOUBT) ** 1.5 if self._enabled else 1
        log_true = np.log(shares.dot(true) + 1e-300)
        limits = _CHI2[len(_CHI2) - 1 - (log_true > log_near_miss)[:, ::-1].argmax(axis=1)].tolist()
        # The real noise may change, so a measurement that is well within its stated noise is never a near miss.
        within = self.stated_limit / 4 > _CHI2
        log_near_miss[:, within] = np.minimum(log_near_miss, log_true - _LEAST_FIT_WITHIN_STATED)[:, within]
        self.own, self.drift = (
            _Regime(float(_VARIANCE[best]), *rest)
            for best, *rest in zip(likeliest, limits, log_true.tolist(), log_near_miss.tolist(), strict=True)
        )
        now = [self.own.variance, *limits]
        if not self._reported or any(
            not 1 / _NOTABLE < new / old < _NOTABLE for new, old in zip(now, self._reported, strict=True)
        ):
            self._changed, self._reported = True, now


def _log_peak(nu: Matrix, dim: int) -> Matrix:
    """Of Student's t density over the normal one."""
    return np.array([math.lgamma((n + dim) / 2) - math.lgamma(n / 2) - dim / 2 * math.log(n / 2) for n in nu.tolist()])


@cache
def _densities(dim: int) -> tuple[Matrix, Matrix]:
    """Of true measurements and of near misses, with a row for each scale and tail, and a column for each chi-square."""

    def student(nu: Matrix, variance: Matrix) -> Matrix:
        log_peak = (_log_peak(nu, dim) - dim / 2 * np.log(variance))[:, None]
        return np.asarray(np.exp(log_peak - (nu[:, None] + dim) / 2 * np.log1p(_CHI2 / (nu * variance)[:, None])))

    true = student(_NU, _VARIANCE) * np.exp(-np.minimum(_CHI2 / _VARIANCE[:, None] / _TAIL_ENDS, 300))
    near_miss = student(np.full(len(_NU), _NEAR_MISS_NU), _NEAR_MISS_VARIANCE * _VARIANCE)
    return true, _NEAR_MISS_SHARE * near_miss + 1e-300
