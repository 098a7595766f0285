"""The test that a measurement must pass to enter the map: its residual against its own noise plus the map's."""

import math
from collections import deque
from collections.abc import Iterable
from itertools import chain, islice

import numpy as np

from risam_ros.solver.arrays import GrowingArray, Matrix
from risam_ros.solver.results import Reason
from risam_ros.solver.screened.smoothing.odometry import Chain
from risam_ros.solver.screened.smoothing.smoother import Smoother

from .calibration import Innovation
from .candidate import Candidate
from .loop import LoopGeometry
from .odds import MARGIN, Odds
from .parked import NEIGHBOURING_STEPS

_BEYOND_CHANCE = math.log(3e3)
"""A residual this improbably small is no coincidence, whatever the map's exact uncertainty."""
_FRACTIONS = 2, 0.4, 0.08, 0.01, 1e-3, 0
"""Of a path's covariance, which the map's may be. It is taken along the dead-reckoned poses, so it bounds roughly."""
_RECENT, _NO_SHORT_CUT_STEPS = 32, 5
_TIED_DOWN_BY = 8


class Screen:
    def __init__(self, smoother: Smoother, odds: Odds) -> None:
        self._smoother, self._odds = smoother, odds
        # The loops accepted last are the likeliest short cuts between the ends of the next.
        self._recent: deque[LoopGeometry] = deque(maxlen=_RECENT)
        self._spans: dict[Chain, GrowingArray] = {}  # For each step, the loops that have been accepted across it.

    def passes(self, candidate: Candidate, innovation: Innovation, support: float = 0.0) -> bool:
        """`support` is the evidence of the other members of its run."""
        if not candidate.loop:
            return innovation.chi2 <= candidate.limit
        return self._odds.evidence(candidate, innovation, MARGIN) + support > 0

    def rule_out(self, candidate: Candidate, residual: Matrix, support: float) -> tuple[Reason | None, float | None]:
        """Try to reject a loop without the tree. Returns the reason if so, and a bound on its innovation's log_det."""
        loop, calibration = candidate.loop, candidate.calibration
        if not loop or calibration.log_odds_against_chance(candidate.misfit, loop.log_random) > _BEYOND_CHANCE:
            return None, None
        through = min([None, *self._recent], key=loop.steps_to)
        if loop.steps_to(through) == math.inf:
            return None, math.inf
        innovations = Innovation.for_fractions(residual, loop.path_covariance(through), loop.log_random, _FRACTIONS)
        widest = next(innovations)
        for innovation in chain([widest], innovations):
            if self.passes(candidate, innovation, support):
                return None, widest.log_det
            if innovation.chi2 > candidate.limit and support <= 0:
                break
        candidate.innovation = widest
        return Reason.UNCONFIRMED if candidate.might_fit and not self.is_tied_down(loop) else Reason.INCONSISTENT, None

    def rule_out_roughly(self, candidate: Candidate) -> Reason | None:
        """The same for a loop that is as far off as a random match. Against that, rough poses are good enough."""
        if not (loop := candidate.loop):
            return None
        residual = candidate.residual(self._smoother.positions([candidate.measurement], roughly=True))
        candidate.misfit = float(residual.dot(residual))
        if candidate.calibration.log_odds_against_chance(candidate.misfit, loop.log_random) > MARGIN:
            return None
        return self.rule_out(candidate, residual, 0.0)[0]

    def admit(self, candidate: Candidate, residual: Matrix, support: float, most_log_det: float | None) -> Reason:
        """Test a measurement exactly, and leave it in the tree if it passes. `most_log_det` is from `rule_out`."""
        # With the factor in, its residual is the old one times the inverse of the innovation covariance. So the
        # update itself gives the exact chi-square, for less than the marginal of two distant variables would cost.
        self._smoother.change(add=[candidate.measurement])
        jacobian, after = self._smoother.tree.linearized(candidate.id)
        chi2 = max(float(residual.dot(after)), float(after.dot(after)))
        # As if that covariance were the same in all directions.
        log_det = candidate.calibration.dim * math.log(max(candidate.misfit / (chi2 + 1e-300), 1))
        rough = Innovation(chi2, log_det, candidate.log_random)
        candidate.innovation = rough if most_log_det is None else rough._replace(log_det=most_log_det)
        # The bound may be far too wide, so it must not earn a loop the larger limit that drift may have.
        is_plain = most_log_det != math.inf and chi2 <= candidate.calibration.limit(rough)
        if is_plain and self.passes(candidate, candidate.innovation, support):
            return Reason.CONSISTENT

        if (covariance := self._smoother.tree.covariance(candidate.id)) is not None:
            explained = np.linalg.eigvalsh(jacobian @ covariance @ jacobian.T)
            log_det = -float(np.log(np.clip(1 - explained, 1e-12, 1)).sum())
        candidate.innovation = Innovation(chi2, log_det, candidate.log_random)
        if self.passes(candidate, candidate.innovation, support):
            return Reason.CONSISTENT
        self._smoother.change(remove=[candidate.measurement])
        return Reason.UNCONFIRMED if candidate.might_fit else Reason.INCONSISTENT

    def is_confirmed_by_a_neighbour(self, candidate: Candidate) -> bool:
        """Whether a short cycle through a loop that was just accepted leaves no room for doubt."""
        loop, calibration = candidate.loop, candidate.calibration
        if (
            not loop
            or (steps := loop.steps_to(through := min([None, *self._recent], key=loop.steps_to))) > NEIGHBOURING_STEPS
        ):
            return False
        candidate.innovation = innovation = loop.cycle(through)
        is_tight = steps <= NEIGHBOURING_STEPS / 3 or not calibration.is_drift(innovation)
        return is_tight and self.passes(candidate, innovation, -MARGIN)

    def fits_as_it_stands(self, candidate: Candidate) -> bool:
        """Whether a loop passes though the map yields nothing to it, and more closely than chance could bring about."""
        residual = candidate.residual(self._smoother.positions([candidate.measurement]))
        misfit = candidate.misfit = float(residual.dot(residual))
        candidate.innovation = Innovation(misfit, 0.0, candidate.log_random)
        is_no_chance = candidate.calibration.log_odds_against_chance(misfit, candidate.log_random) > _BEYOND_CHANCE
        return is_no_chance and self.passes(candidate, candidate.innovation, -MARGIN)

    def is_tied_down(self, loop: LoopGeometry) -> bool:
        """Whether so many loops hold the map between its ends that it is far more certain than any one path says."""
        if loop.old.chain is not loop.new.chain or loop.old.chain not in self._spans:
            return False
        held = np.count_nonzero(self._spans[loop.old.chain].rows[loop.old.step : loop.new.step] >= _TIED_DOWN_BY)
        return held > 0.8 * loop.steps_to(None)

    def note_accepted(self, loop: LoopGeometry) -> None:
        self._remember(loop)
        if loop.old.chain is loop.new.chain:
            spans = self._spans.setdefault(loop.old.chain, GrowingArray(np.int32))
            if (missing := loop.new.step - len(spans)) > 0:
                spans.extend(np.zeros(missing + 64, np.int32))
            spans.rows[loop.old.step : loop.new.step] += 1

    def replace_short_cuts(self, accepted: Iterable[LoopGeometry]) -> None:
        """After loops have been put out or weighed afresh. `accepted` has the newest first."""
        self._recent.clear()
        for loop in reversed(list(islice(accepted, _RECENT))):
            self._remember(loop)

    def _remember(self, loop: LoopGeometry) -> None:
        if loop.steps_to(None) <= _NO_SHORT_CUT_STEPS:
            return
        if len(self._recent) == _RECENT:
            self._recent[0].forget_cycles()
        self._recent.append(loop)
