"""The test that a measurement must pass to enter the map: its residual against its own noise plus the map's."""

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..results import Reason
from .calibration import Innovation
from .case import Case
from .loop import Loop
from .odometry import Matrix
from .smoother import Smoother

_LOG_ODDS_FOR_A_NUDGE, _LOG_ODDS_FOR_A_LEAP = math.log(4), math.log(100)
"""How much likelier true than false a lone loop must look. A mistake that moves the map far is the hardest to undo."""
_LOG_NUDGE, _LOG_LEAP = math.log(1e2), math.log(1e5)
"""The loop's own chi-square, in calibrated units."""
_LOG_ODDS_BEYOND_CHANCE = math.log(1e4)
"""A residual this improbably small is no coincidence, whatever the map's exact uncertainty."""
_BOUND_SLACK = 2.0
"""A path's covariance is taken along the dead-reckoned poses, so it bounds the map's only roughly."""
_RECENT = 32


class Support(NamedTuple):
    """What speaks for a measurement, or against it, besides its own residual."""

    log_odds: float = 0.0
    gates: float = 1.0
    """By how many times the usual chi-square it may strain the map."""


class Tally(NamedTuple):
    """The verdicts so far."""

    accepted: int
    leaps: float
    """The sum of the accepted loops' stakes."""
    rejected: int


class Screen:
    def __init__(self, smoother: Smoother) -> None:
        self._smoother = smoother
        self.recent: deque[Loop] = deque(maxlen=_RECENT)
        """The loops accepted last, which are the likeliest short cuts between the ends of the next."""

    def admit(self, case: Case, residual: Matrix, support: Support, tally: Tally) -> Reason:
        """Test a measurement, and leave it in the tree if it passes. The cheapest test that can decide does."""
        loop, calibration = case.loop, case.calibration
        needed, hope, log_det = -math.inf, math.inf, None
        if loop:
            needed = _log_odds_needed(case, tally) - support.log_odds
            hope = calibration.log_odds_against_chance(case.misfit, loop.log_random)
        if loop and hope < _LOG_ODDS_BEYOND_CHANCE and (bound := self._bound(loop)) is not None:
            case.innovation = bounded = Innovation.of(residual, bound, loop.log_random)
            if bounded.chi2 > _BOUND_SLACK * support.gates * calibration.gate(bounded):
                return Reason.INCONSISTENT
            hope, log_det = calibration.log_odds(bounded), bounded.log_det
            if hope < needed and calibration.best_log_odds(residual, bound, loop.log_random) < needed:
                return _refusal(case)

        # With the factor in, its residual is the old one times the inverse of the innovation covariance. So the
        # update itself gives the exact chi-square, for less than the marginal of two distant variables would cost.
        self._smoother.change(add=[case.measurement])
        jacobian, after = self._smoother.tree.linearized(case.measurement)
        chi2 = max(float(residual.dot(after)), float(after.dot(after)))
        if log_det is None:  # As if that covariance were the same in all directions.
            log_det = len(after) * math.log(max(case.misfit / (chi2 + 1e-300), 1))
        elif (
            hope < _LOG_ODDS_BEYOND_CHANCE and calibration.log_odds(Innovation(chi2, log_det, case.log_random)) > needed
        ):
            hope = math.inf
        case.innovation = Innovation(chi2, log_det, case.log_random)
        if hope >= _LOG_ODDS_BEYOND_CHANCE and chi2 <= calibration.limit(case.innovation):
            return Reason.CONSISTENT

        case.innovation = exact = Innovation(chi2, self._log_det(case, jacobian), case.log_random)
        if chi2 <= support.gates * calibration.gate(exact) and calibration.log_odds(exact) >= needed:
            return Reason.CONSISTENT
        self._smoother.change(remove=[case.measurement])
        return _refusal(case)

    def _bound(self, loop: Loop) -> Matrix | None:
        through = min([None, *self.recent], key=loop.steps_to)
        return loop.path_covariance(through) if loop.steps_to(through) < math.inf else None

    def _log_det(self, case: Case, jacobian: Any) -> float:
        """Of the innovation covariance, from the posterior: the factor is in, so its variables are at the root."""
        covariance = self._smoother.tree.covariance(case.measurement.keys)
        if covariance is None:
            return case.innovation.log_det
        explained = np.linalg.eigvalsh(jacobian @ covariance @ jacobian.T)
        return -float(np.log(np.clip(1 - explained, 1e-12, 1)).sum())


def stake(case: Case) -> float:
    """From 0 for a loop that would nudge the map to 1 for a leap."""
    log_misfit = math.log(case.misfit / case.calibration.scale**2 + 1)
    return min(max((log_misfit - _LOG_NUDGE) / (_LOG_LEAP - _LOG_NUDGE), 0), 1)


def _log_odds_needed(case: Case, tally: Tally) -> float:
    """The more loops have been false, the more one must show. Nearly all false loops are leaps, and few true ones."""
    nudge = _LOG_ODDS_FOR_A_NUDGE + math.log(min(max((tally.rejected + 5) / (tally.accepted + 5), 1), 10))
    leap = _LOG_ODDS_FOR_A_LEAP + math.log(min(max((tally.rejected + 2) / (tally.leaps + 2), 1), 100))
    return nudge + stake(case) * (leap - nudge)


def _refusal(case: Case) -> Reason:
    calibration = case.calibration
    plausible = calibration.variance_at(case.innovation.chi2) <= calibration.scale**2
    return Reason.UNCONFIRMED if plausible else Reason.INCONSISTENT
