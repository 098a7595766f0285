"""Rejected measurements wait here, outside the Bayes tree, in runs that agree with each other."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Iterator

from .calibration import Calibration, Innovation
from .candidate import Candidate, Run

NEIGHBOURING_STEPS = 100
"""Of odometry between the ends of two loops, within which they may be one mistake of the front end."""
_EVIDENCE_TO_AGREE = 2.0
_RECENT, _NEAREST = 64, 2
_LONG_RUN = 4


class Parked:
    def __init__(self) -> None:
        self.candidates: dict[int, Candidate] = {}
        """In the order in which they were parked."""
        self.waiting: dict[int, Candidate] = {}
        """Those that nothing contradicts."""
        self.long_runs: dict[Run, None] = {}
        self._rota: OrderedDict[int, Candidate] = OrderedDict()
        self._last_on: dict[tuple[Calibration, int | None], Candidate] = {}

    def __len__(self) -> int:
        return len(self.candidates)

    def add(self, candidate: Candidate, waits: bool) -> None:
        if candidate.id not in self.candidates:
            self.candidates[candidate.id] = self._rota[candidate.id] = candidate
        if waits:
            self.waiting[candidate.id] = candidate
        else:
            self.waiting.pop(candidate.id, None)

    def remove(self, candidate: Candidate) -> None:
        if self.candidates.pop(candidate.id, None):
            del self._rota[candidate.id]
            self.waiting.pop(candidate.id, None)
        if run := candidate.run:
            run.members.remove(candidate)
            candidate.run = None
            if len(run.members) < _LONG_RUN:
                self.long_runs.pop(run, None)

    def newest(self, count: int) -> Iterator[Candidate]:
        return itertools.islice(reversed(self.candidates.values()), count)

    def next_in_turn(self) -> Candidate:
        """Each parked measurement comes round again, however old."""
        candidate = next(iter(self._rota.values()))
        self._rota.move_to_end(candidate.id)
        return candidate

    def break_run(self, calibration: Calibration) -> None:
        """A measurement of this kind was accepted, so the next to be parked does not follow the last."""
        self._last_on.pop((calibration, None), None)

    def gather(self, candidate: Candidate) -> tuple[Run, int]:
        """Put a parked measurement in a run. Also says among how many parked neighbours it is, itself included."""
        run = candidate.run = candidate.run or Run([candidate])
        if not (loop := candidate.loop):
            for other in self._follows(candidate, [None, *candidate.measurement.keys]):
                run = self._merge(run, other)
            return run, len(run.members)
        near = sorted(
            (steps, other.id, other)
            for other in self.newest(_RECENT)
            if other is not candidate and other.loop and (steps := loop.steps_to(other.loop)) <= NEIGHBOURING_STEPS
        )
        others = [other for *_, other in near[:_NEAREST]]
        for other in self._follows(candidate, [None]):
            if not others and other.loop and 4 * loop.steps_to(other.loop) < loop.steps_to(None):
                others.append(other)
            elif other.loop and other.loop.has_free_axes and _miss_alike(candidate, other):
                run = self._merge(run, other)
        for other in others:
            if _agrees(candidate, other):
                run = self._merge(run, other)
        return run, len(near) + 1

    def _follows(self, candidate: Candidate, keys: list[int | None]) -> list[Candidate]:
        """The last of its kind to be parked on each variable, or for None with none accepted since."""
        found = []
        for key in keys:
            other = self._last_on.get((candidate.calibration, key))
            if other and other is not candidate and other.id in self.candidates:
                found.append(other)
            self._last_on[candidate.calibration, key] = candidate
        return found

    def _merge(self, run: Run, other: Candidate) -> Run:
        if other.run is run:
            return run
        small, large = sorted([other.run or Run([other]), run], key=lambda each: len(each.members))
        large.members += small.members
        large.review_at = max(large.review_at, small.review_at)
        for member in (*small.members, other):
            member.run = large
        self.long_runs.pop(small, None)
        if len(large.members) >= _LONG_RUN:
            self.long_runs[large] = None
        return large


def _agrees(candidate: Candidate, other: Candidate) -> bool:
    loop, calibration = candidate.loop, candidate.calibration
    assert loop is not None
    residual = loop.cycle_residual(other.loop)
    # Most pairs are about as far apart as chance would have them, which takes no covariance to see.
    if calibration.log_odds_against_chance(float(residual.dot(residual)), loop.log_random) < _EVIDENCE_TO_AGREE:
        return False
    innovation = Innovation.of(residual, loop.path_covariance(other.loop), loop.log_random)
    return calibration.evidence(innovation, 0.0) > _EVIDENCE_TO_AGREE


def _miss_alike(a: Candidate, b: Candidate) -> bool:
    """A loop with a free axis closes no cycle for another to be tested in. This is all that can be said cheaply."""
    assert a.loop and b.loop
    return a.loop.steps_beside(b.loop) <= NEIGHBOURING_STEPS and abs(math.log((1 + a.misfit) / (1 + b.misfit))) < 1
