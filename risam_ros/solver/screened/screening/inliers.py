"""Moves measurements into and out of the map, and keeps the verdicts in step with that."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator
from itertools import islice
from typing import Any

import gtsam

from risam_ros.solver.engine import Measurement
from risam_ros.solver.kernel import MU_FINAL, sig_weight
from risam_ros.solver.params import RiSAMParams
from risam_ros.solver.results import Reason, Verdict
from risam_ros.solver.screened.smoothing.smoother import Smoother
from risam_ros.solver.variables import pack

from .archive import Archive
from .candidate import Candidate
from .odds import MARGIN, Odds
from .parked import Parked
from .pieces import Pieces
from .screen import Screen

_LOOK_EVERY, _LOOK_AT, _LOOK_AT_AFTER_A_LEAP = 4, 8, 256
"""Changes of the map between looks at the newest parked measurements, and how many of them are looked at."""
_FIRST_LINKS = 4
_NOTABLE_WEIGHT = 0.7


class Inliers:
    def __init__(self, params: RiSAMParams) -> None:
        self.smoother = Smoother()
        self.parked = Parked()
        self.odds = Odds(self.parked)
        self.screen = Screen(self.smoother, self.odds)
        self.pieces = Pieces(self.smoother.odometry)
        self.accepted: dict[int, Candidate] = {}
        """But for those in `archive`."""
        self.archive = Archive(self.smoother.odometry)
        self.just_accepted: list[Candidate] = []
        """Since the caller last emptied this list."""
        self.verdicts: dict[int, Verdict] = {}
        self.news: list[Verdict] = []
        self._params = params
        self._trusted: list[Measurement] = []
        self._trusted_pieces = Pieces(self.smoother.odometry)
        self._stand_ins: dict[int, Measurement] = {}
        self._postponed: list[Measurement] = []
        self._lacks_a_bridge = False
        self._unsettled: dict[int, Any] = {}  # Variables as they were before the changes that were made in haste.
        self._again: dict[int, Candidate] = {}
        self._first_links: deque[Candidate] = deque(maxlen=_FIRST_LINKS)  # They got in untested.
        self._changes = 0

    def __len__(self) -> int:
        return len(self.accepted) + self.archive.size

    def __contains__(self, number: int) -> bool:
        return number in self.verdicts and self.verdicts[number].accepted

    def trust(self, measurements: list[Measurement], touch: list[int]) -> Generator[None, None, float]:
        """Put in known inliers, and the variables in `touch`. Returns the worst innovation's chi-square."""
        links = self._links_tested_by(measurements)
        if links:
            self.reopen(links)
        closing = [m for m in measurements if len(self) and not self.pieces.are_apart(m)]
        for measurement in measurements:
            self._join(measurement)
            self._trusted_pieces.join(measurement)
        self._trusted += measurements
        before = self.smoother.positions(measurements)
        self.smoother.change(add=measurements, touch=touch)
        strain = max((self.smoother.tree.strain(m.id, pack(before)) for m in closing), default=0.0)
        yield from self.settle(before)
        if links:
            self.look_again(self.parked.candidates.values())
        return strain

    def judge(self, candidate: Candidate, support: float = 0.0) -> Generator[None, None, bool]:
        """Test a measurement that is not in, and accept or park it. `support` is the evidence of its run."""
        yield from self.catch_up()
        self._drop_stand_in(candidate)
        is_likely_false = candidate.id not in self.verdicts and len(self.parked) > len(self)
        if is_likely_false and (reason := self.screen.rule_out_roughly(candidate)):
            self.park(candidate, reason)
            return False
        before = self.smoother.positions([candidate.measurement])
        if (reason := self._test(candidate, before, support)) is not Reason.CONSISTENT:
            self.park(candidate, reason)
            return False
        self.accept(candidate, Reason.CONFIRMED if support else Reason.CONSISTENT)
        yield from self.settle(before)
        if self.parked.waiting and candidate.calibration.is_drift(candidate.innovation):
            # The map is now surer, and the front end's record better.
            latest = islice(reversed(self.parked.waiting.values()), _LOOK_AT)
            self.give_another_chance(c for c in latest if self.screen.passes(c, c.innovation, 2 * MARGIN))
        if self._first_links:
            yield from self._retest_first_links()
        return True

    def accept_in_haste(self, candidate: Candidate) -> bool:
        """For loops that come together: accept one that is clearly true, and leave the map's upkeep to `catch_up`."""
        if not candidate.loop:
            return False
        is_bridge = self.pieces.are_apart(candidate.measurement)
        is_confirmed = not is_bridge and self.screen.is_confirmed_by_a_neighbour(candidate)
        if is_confirmed:
            # Otherwise the noise would be learnt only from the loops that these quick tests fail.
            candidate.calibration.learn(candidate.innovation)
        if is_confirmed or self.screen.fits_as_it_stands(candidate):
            self._weigh(candidate)
            self._postponed.append(candidate.weighted())
            self._lacks_a_bridge |= is_bridge
        else:
            if self._lacks_a_bridge:  # Without it, any loop to that piece would seem to fit.
                self._add_postponed()
            before = self.smoother.positions([candidate.measurement])
            if self._test(candidate, before, 0.0) is not Reason.CONSISTENT:
                return False
            self._unsettled = before | self._unsettled
        self.accept(candidate, Reason.CONSISTENT)
        return True

    def catch_up(self) -> Iterator[None]:
        if self._postponed:
            self._add_postponed()
        if self._unsettled:
            before, self._unsettled = self._unsettled, {}
            yield from self.settle(before)
            yield from self._retest_first_links()

    def judge_again(self) -> Iterator[None]:
        """Work through the parked measurements that have been given another chance."""
        while self._again:
            candidate = self._again.pop(next(iter(self._again)))
            if candidate.id in self.parked.candidates:
                yield from self.judge(candidate)
                yield

    def give_another_chance(self, candidates: Iterable[Candidate]) -> None:
        self._again.update((candidate.id, candidate) for candidate in candidates)

    def look_again(self, candidates: Iterable[Candidate]) -> None:
        """Give another chance to those that the map has moved towards."""
        self.give_another_chance(
            [candidate for candidate in candidates if self.misfit(candidate) < candidate.misfit / 4]
        )

    def settle(self, before: dict[int, Any]) -> Iterator[None]:
        """After a change at these variables, converge, and look at parked measurements that it may have helped."""
        leap = self.smoother.moved_far(before)
        if leap:
            yield from self.smoother.converge(list(before))
        self._changes += 1
        if self.parked.candidates and (leap or self._changes % _LOOK_EVERY == 0):
            # The map moves only within its uncertainty, so one that was far outside that cannot have been helped.
            newest = self.parked.newest(_LOOK_AT_AFTER_A_LEAP if leap else _LOOK_AT)
            self.look_again([*(c for c in newest if c.innovation.chi2 < 2 * c.limit), self.parked.next_in_turn()])

    def exchange(
        self,
        values: gtsam.Values,
        admitted: list[Candidate],
        evicted: list[Candidate],
        why: Reason,
        reweighted: Iterable[Candidate] = (),
    ) -> None:
        """Take over a batch solution in which `admitted` are in and `evicted` are out."""
        for candidate in admitted:
            self._drop_stand_in(candidate)
            self._weigh(candidate)
        gone = {candidate.id for candidate in evicted}
        self.smoother.replace(values, [c.weighted() for c in (*admitted, *reweighted) if c.id not in gone], gone)
        self._forget(evicted)
        for candidate in admitted:
            self.accept(candidate, Reason.CONFIRMED if len(admitted) > 1 else Reason.CONSISTENT)
        for candidate in evicted:
            self.park(candidate, why)
            self.parked.gather(candidate)

    def accept(self, candidate: Candidate, reason: Reason) -> None:
        """Record that a measurement is in the tree."""
        self.unpark(candidate)
        self.parked.break_run(candidate.calibration)
        self.accepted[candidate.id] = candidate
        self.just_accepted.append(candidate)
        self._join(candidate.measurement)
        if candidate.loop:
            self.screen.note_accepted(candidate.loop)
            self.odds.count_true(candidate)
        is_bridge = candidate.id in self.pieces.bridges and reason is not Reason.FORCED
        self.announce(candidate, True, Reason.UNTESTED if is_bridge else reason)

    def evict(self, candidates: list[Candidate]) -> None:
        """Take measurements out of the tree. Their verdicts stand until the caller parks or accepts them."""
        self.smoother.change(remove=[candidate.measurement for candidate in candidates])
        self._forget(candidates)

    def reopen(self, candidates: list[Candidate]) -> None:
        """Take accepted measurements out, to be judged again."""
        self.evict(candidates)
        for candidate in candidates:
            self.park(candidate, Reason.INCONSISTENT)
        self.give_another_chance(candidates)

    def park(self, candidate: Candidate, reason: Reason) -> None:
        standing = self.verdicts.get(candidate.id)
        if standing and standing.accepted:
            candidate.misfit, candidate.weight = self.misfit(candidate), 1.0
            candidate.innovation = candidate.innovation._replace(chi2=candidate.misfit)
        self.parked.add(candidate, reason is Reason.UNCONFIRMED)
        if not standing or standing.reason is not Reason.OUTWEIGHED:
            self.announce(candidate, False, reason)
        if not self._params.park and candidate.id not in self._stand_ins:
            values = pack(self.smoother.positions([candidate.measurement]))
            chi2 = candidate.misfit / candidate.calibration.own.variance
            weight = float(sig_weight(chi2, MU_FINAL, self._params.kernel_c))
            self._stand_ins[candidate.id] = self.smoother.tree.stand_in(candidate.measurement, values, weight)
            self.smoother.change(add=[self._stand_ins[candidate.id]])

    def unpark(self, candidate: Candidate) -> None:
        self._drop_stand_in(candidate)
        self.parked.remove(candidate)

    def announce(self, candidate: Candidate, accepted: bool, reason: Reason) -> None:
        standing = self.verdicts.get(candidate.id)
        if standing is None or (standing.accepted, standing.reason) != (accepted, reason):
            is_untold = reason is Reason.INCONSISTENT and candidate.might_fit  # Its innovation is only a lower bound.
            chi2 = candidate.misfit if is_untold else candidate.innovation.chi2
            verdict = self.verdicts[candidate.id] = Verdict(candidate.id, accepted, chi2, reason)
            self.news.append(verdict)

    def archive_folded(self) -> list[int]:
        """Returns their ids. A loop that the user has ruled on, or that a piece hangs on, stays at hand."""
        folded = self.smoother.places.folded
        numbers = [n for n in folded if not self.accepted[n].forced and n not in self.pieces.bridges]
        for number in numbers:
            self.archive.add(self.accepted.pop(number))
            del folded[number]
        return numbers

    def at_hand(self, number: int) -> Candidate:
        """An accepted measurement, taken from the archive if it is there. It stays folded."""
        if number not in self.accepted:
            self.accepted[number] = self.archive.take(number)
            self.smoother.places.folded[number] = self.accepted[number].weighted()
        return self.accepted[number]

    def find_short_cuts(self) -> None:
        self.screen.replace_short_cuts(c.loop for c in reversed(self.accepted.values()) if c.loop)

    def misfit(self, candidate: Candidate) -> float:
        residual = candidate.residual(self.smoother.positions([candidate.measurement], roughly=True))
        return float(residual.dot(residual))

    def _test(self, candidate: Candidate, before: dict[int, Any], support: float) -> Reason:
        """Leaves it in the tree if it passes. `before` has its variables."""
        measurement, smoother, residual = candidate.measurement, self.smoother, candidate.residual(before)
        candidate.misfit = float(residual.dot(residual))
        if self.pieces.are_apart(measurement) and (candidate.loop or smoother.trajectory.loose.keys() & before):
            smoother.change(add=[measurement])
        else:
            reason, most_log_det = self.screen.rule_out(candidate, residual, support)
            if (
                reason := reason or self.screen.admit(candidate, residual, support, most_log_det)
            ) is not Reason.CONSISTENT:
                return reason
            if candidate.loop and self._weigh(candidate):
                smoother.change(add=[candidate.weighted()], remove=[measurement])
        self._learn_from(candidate)
        return Reason.CONSISTENT

    def _add_postponed(self) -> None:
        measurements, self._postponed, self._lacks_a_bridge = self._postponed, [], False
        self._unsettled = self.smoother.positions(measurements[-1:]) | self._unsettled
        self.smoother.change(add=measurements)

    def _retest_first_links(self) -> Iterator[None]:
        """A loose link gives way to the loops that follow it, so they fit whether or not it is true."""
        links = [c for c in self._first_links if c.id in self.accepted and c.loop and not c.forced]
        if wrong := [c for c in links if self.misfit(c) > max(c.calibration.own.limit, c.calibration.stated_limit)]:
            before = self.smoother.positions(candidate.measurement for candidate in wrong)
            self.evict(wrong)
            for candidate in wrong:
                self.park(candidate, Reason.OUTWEIGHED)
            yield from self.settle(before)

    def _links_tested_by(self, trusted: list[Measurement]) -> list[Candidate]:
        """The accepted measurements that placed a piece, where a known inlier now places it too."""
        roots = self._trusted_pieces.roots
        placed = {max(roots(m)) for m in trusted if len(roots(m)) > 1 and not self.pieces.are_apart(m)}
        if not placed:
            return []
        ties = ((c, roots(c.measurement)) for c in self.accepted.values() if not c.forced)
        return [candidate for candidate, pieces in ties if len(pieces) > 1 and pieces & placed]

    def _weigh(self, candidate: Candidate) -> bool:
        """Set the weight of a loop that has passed its test, and say whether that is less than 1."""
        calibration, innovation = candidate.calibration, candidate.innovation
        weight = 1.0 if calibration.is_drift(innovation) else calibration.weight(innovation.chi2)
        candidate.weight = weight if weight < _NOTABLE_WEIGHT else 1.0
        return candidate.weight < 1

    def _learn_from(self, candidate: Candidate) -> None:
        candidate.calibration.learn(candidate.innovation)
        if candidate.loop:
            self.smoother.note_precision(candidate.calibration.scale * candidate.loop.sigma)
            self.smoother.real_drift_share = min(candidate.calibration.drift.variance, 1)

    def _join(self, measurement: Measurement) -> None:
        for number in self.pieces.join(measurement):
            if number in self.accepted and self.verdicts[number].reason is Reason.UNTESTED:
                self.announce(self.accepted[number], True, Reason.CONFIRMED)
                self._first_links.append(self.accepted[number])

    def _forget(self, candidates: list[Candidate]) -> None:
        for candidate in candidates:
            del self.accepted[candidate.id]
        self.find_short_cuts()
        if any(not c.loop or c.loop.old.chain.root != c.loop.new.chain.root for c in candidates):
            judged = (candidate.measurement for candidate in self.accepted.values())
            self.pieces = Pieces(self.smoother.odometry, [*self._trusted, *self.archive.ties(), *judged])
            for number in self.pieces.bridges:
                if number in self and not (link := self.at_hand(number)).forced:
                    self.announce(link, True, Reason.UNTESTED)

    def _drop_stand_in(self, candidate: Candidate) -> None:
        """With parking off, a rejected measurement stays in the tree at the kernel's weight."""
        if candidate.id in self._stand_ins:
            self.smoother.change(remove=[self._stand_ins.pop(candidate.id)])
