"""The prior side of the score: what this front end's record says of how often it errs, alone and in runs."""

import math

from .calibration import Innovation
from .candidate import Candidate, Run
from .parked import Parked

MARGIN = math.log(4)
"""By how much an explanation must beat the one in force before the map changes."""
SLIP_PRICE = 10.0
"""Minus the log prior of a slip. It equals that of a false run of about 18 loops."""
_MOST_LOG_FALSE_ODDS = math.log(100)
_PRICE_PER_MEMBER = 0.25
_MARGIN_ON_A_GUESS, _LOOPS_TO_LEARN_FROM = math.log(25), 8
"""A first guess at the drift may be far too wide, and a false loop that got in would then be learnt from."""
_FOLLOWS_STEPS = 20


class Odds:
    def __init__(self, parked: Parked) -> None:
        self._parked = parked
        self._true = 0
        self._lone_leaps = 0
        self._last_leap: Candidate | None = None
        self.blind_leaps: dict[int, Candidate] = {}
        """Accepted across drift that, as stated, is wider than the map, and followed by no other loop."""

    def count_true(self, candidate: Candidate) -> None:
        self._true += 1
        loop, last = candidate.loop, self._last_leap
        if loop and last and last.loop and loop.steps_beside(last.loop) <= _FOLLOWS_STEPS:
            self._lone_leaps, self._last_leap = self._lone_leaps - 1, None
            self.blind_leaps.pop(last.id, None)
        elif _is_leap(candidate, candidate.innovation):
            self._lone_leaps, self._last_leap = self._lone_leaps + 1, candidate
            if candidate.innovation.log_det > candidate.innovation.log_random:
                self.blind_leaps[candidate.id] = candidate

    def evidence(self, candidate: Candidate, innovation: Innovation, margin: float = 0.0) -> float:
        """The log odds that a measurement is true. `margin` is a handicap against its being a random match.

        A loop that only waits for support is not counted as false. A leap is set against the true leaps that stayed
        alone: if this front end's are always followed by another loop, one that is not is probably false.
        """
        false = len(self._parked.candidates) - len(self._parked.waiting)
        is_leap = _is_leap(candidate, innovation)
        true = self._lone_leaps if is_leap else self._true
        is_guess = candidate.loop and candidate.loop.new.chain.is_assumed and self._true < _LOOPS_TO_LEARN_FROM
        is_alone = not candidate.run or len(candidate.run.members) < 3
        handicap = _MARGIN_ON_A_GUESS if is_leap and is_guess and is_alone else 0.0
        # A good record can cancel the margin, but it cannot speak for a loop whose own residual speaks against it.
        log_false_odds = min(max(math.log((false + 1) / (true + 1)), -MARGIN), _MOST_LOG_FALSE_ODDS)
        return candidate.calibration.evidence(innovation, log_false_odds + margin) - handicap

    def slip_price(self, own: Run | None) -> float:
        """A front end that has given false runs before is the likelier cause of another."""
        return SLIP_PRICE + 2 * math.log1p(len(self._parked.long_runs) - (own in self._parked.long_runs))

    def run_price(self, size: int, own: Run | None = None) -> float:
        """Minus the log prior that a false match goes on to be a run of this size, as two places that look alike give.

        This is all that the later members of a run add to its evidence, however well they agree.
        """
        if size < 2:
            return 0.0
        seen = sum(run is not own and len(run.members) >= size for run in self._parked.long_runs)
        return 2 * max(math.log(size / (1 + seen)), 0) + _PRICE_PER_MEMBER * (size - 1)


def _is_leap(candidate: Candidate, innovation: Innovation) -> bool:
    """Whether it closes a long stretch of drift."""
    return candidate.loop is not None and not candidate.loop.is_short and candidate.calibration.is_drift(innovation)
