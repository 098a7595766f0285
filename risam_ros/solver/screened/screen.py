"""The test that a measurement must pass to enter the map: its residual against its own noise plus the map's."""

import math
from collections import deque
from typing import Any

import numpy as np

from ..results import Reason
from .calibration import Innovation
from .case import Case
from .loop import Loop
from .odometry import Matrix
from .smoother import Smoother
from .tree import X

_LOG_ODDS_ALONE = math.log(X("ALONE", 20))
"""How much likelier true than false a loop must look to go in with no other to agree with it."""
_LOG_ODDS_OF_AGREEMENT = math.log(X("AGREE", 30))
"""What a second, agreeing loop is worth. No more, because two places that look alike give runs of false loops."""
_LOG_ODDS_BEYOND_CHANCE = math.log(X("CHANCE", 1e4))
"""A residual this improbably small is no coincidence, whatever the map's exact uncertainty."""
_BOUND_SLACK = 2.0
"""A path's covariance is taken along the dead-reckoned poses, so it bounds the map's only roughly."""
_RECENT = 32


def allowance(support: int) -> float:
    """By how many gates a group that outnumbers its opponents by `support` may strain the rest of the map."""
    return 1 + max(support - 1, 0) / 3


class Screen:
    def __init__(self, smoother: Smoother) -> None:
        self._smoother = smoother
        self.log_false_per_true = 0.0
        self.recent: deque[Loop] = deque(maxlen=_RECENT)
        """The loops accepted last, which are the likeliest short cuts between the ends of the next."""

    def admit(self, case: Case, at: dict[int, Any], apart: bool, support: int = 1) -> Reason:
        """Test a measurement, and leave it in the tree if it passes. `support` counts it and those that agree.

        `at` is the estimate of its variables, and `apart` says that nothing else connects them.
        """
        loop, calibration, measurement = case.loop, case.calibration, case.measurement
        residual = case.residual(at)
        case.misfit = float(residual.dot(residual))
        if apart and (loop or any(map(self._smoother.is_loose, measurement.keys))):
            case.innovation = Innovation(0.0, 0.0, case.log_random)
            self._smoother.change(add=[measurement])
            return Reason.UNTESTED

        needed = _LOG_ODDS_ALONE + self.log_false_per_true - (_LOG_ODDS_OF_AGREEMENT + 2 * math.log(support / 2) if support > 1 else 0)
        log_det, hope = None, -math.inf
        if loop and case.misfit <= calibration.limits[0]:
            hope = calibration.log_odds(Innovation(case.misfit, 0.0, loop.log_random))
        if loop and hope < _LOG_ODDS_BEYOND_CHANCE and (bound := self._bound(loop)) is not None:
            case.innovation = bounded = Innovation.of(residual, bound, loop.log_random)
            if bounded.chi2 > _BOUND_SLACK * allowance(support) * calibration.gate(bounded):
                return Reason.INCONSISTENT
            hope, log_det = calibration.log_odds(bounded), bounded.log_det
            if hope < needed:
                hope = calibration.best_log_odds(residual, bound, loop.log_random)
            if hope < needed:
                return self._refusal(case)

        # With the factor in, its residual is the old one times the inverse of the innovation covariance. So the
        # update itself gives the exact chi-square, for less than the marginal of two distant variables would cost.
        self._smoother.change(add=[measurement])
        jacobian, after = self._smoother.tree.linearized(measurement)
        chi2 = max(float(residual.dot(after)), float(after.dot(after)))
        case.innovation = Innovation(chi2, log_det or 0.0, case.log_random)
        sure = chi2 <= calibration.limit(case.innovation) and (
            not loop
            or hope >= _LOG_ODDS_BEYOND_CHANCE
            or (log_det is not None and calibration.log_odds(case.innovation) >= needed)
        )
        if not sure:
            case.innovation = Innovation(chi2, self._log_det(case, jacobian), case.log_random)
        if sure or (
            chi2 <= allowance(support) * calibration.gate(case.innovation)
            and (not loop or calibration.log_odds(case.innovation) >= needed)
        ):
            return Reason.UNTESTED if apart else Reason.CONFIRMED if support > 1 else Reason.CONSISTENT
        self._smoother.change(remove=[measurement])
        return self._refusal(case)

    def _bound(self, loop: Loop) -> Matrix | None:
        through = min([None, *self.recent], key=loop.steps_to)
        return loop.path_covariance(through) if loop.steps_to(through) < math.inf else None

    def _log_det(self, case: Case, jacobian: Matrix) -> float:
        """Of the innovation covariance, from the posterior: the factor is in, so its variables are at the root."""
        covariance = self._smoother.tree.covariance(case.measurement.keys)
        if covariance is None:
            return case.innovation.log_det
        explained = np.linalg.eigvalsh(jacobian @ covariance @ jacobian.T)
        return -float(np.log(np.clip(1 - explained, 1e-12, 1)).sum())

    def _refusal(self, case: Case) -> Reason:
        plausible = case.innovation.chi2 <= case.calibration.limit(case.innovation) / 2
        return Reason.UNCONFIRMED if plausible else Reason.INCONSISTENT
