"""Moves measurements into and out of the map, and keeps the verdicts in step with that."""

from collections.abc import Container, Generator, Iterable, Iterator
from typing import Any

from ..engine import Measurement
from ..kernel import MU_FINAL, sig_weight
from ..params import RiSAMParams
from ..results import Reason, Verdict
from ..variables import pack
from .calibration import Innovation
from .case import Case
from .graduation import Hearing, hear
from .parking import Parking
from .pieces import Pieces
from .screen import Screen, Support, Tally, stake
from .smoother import Smoother

_ALONE = Support()
_LOOK_EVERY, _LOOK_AT, _LOOK_AT_AFTER_A_LEAP = 4, 8, 256
"""Changes of the map between looks at the newest parked measurements, and how many of them are looked at."""


class Court:
    def __init__(self, params: RiSAMParams) -> None:
        self.smoother = Smoother()
        self.parking = Parking()
        self.accepted: dict[int, Case] = {}
        self.verdicts: dict[int, Verdict] = {}
        self.news: list[Verdict] = []
        self._params = params
        self._screen = Screen(self.smoother)
        self._pieces = Pieces(self.smoother.odometry)
        self._trusted_pieces = Pieces(self.smoother.odometry)
        self._trusted: list[Measurement] = []
        self._stand_ins: dict[int, Measurement] = {}
        self._again: dict[int, Case] = {}
        self._changes = 0
        self._leaps = 0.0

    def trust(self, measurements: list[Measurement], touch: list[int]) -> Iterator[None]:
        """Put in known inliers, and the variables in `touch`."""
        links = self._links_tested_by(measurements)
        self._trusted += measurements
        for measurement in measurements:
            self._pieces.join(measurement)
            self._trusted_pieces.join(measurement)
        before = self.smoother.positions(measurements)
        self.smoother.change(add=measurements, touch=touch)
        if links:
            self.reopen(links)
        yield from self.settle(before)
        if links:
            self.look_again(self.parking.cases.values())

    def judge(self, case: Case, support: Support = _ALONE) -> Generator[None, None, bool]:
        """Test a measurement that is not in, and accept or park it."""
        self._drop_stand_in(case)
        before = self.smoother.positions([case.measurement])
        residual = case.residual(before)
        case.misfit = float(residual.dot(residual))
        apart = self._pieces.are_apart(case.measurement)
        if apart and (case.loop or any(map(self.smoother.is_loose, before))):
            reason = Reason.CONSISTENT
            self.smoother.change(add=[case.measurement])
        elif self._params.screen:
            tally = Tally(len(self.accepted), self._leaps, len(self.parking.cases))
            reason = self._screen.admit(case, residual, support, tally)
        else:
            reason = yield from self._graduate_alone(case)
        if reason is not Reason.CONSISTENT:
            self.park(case, reason)
            return False
        self.accept(case, Reason.UNTESTED if apart else reason if support is _ALONE else Reason.CONFIRMED, apart)
        case.calibration.learn(case.innovation)
        if case.loop:
            self._leaps += stake(case)
            self.smoother.note_precision(case.calibration.scale * case.loop.sigma)
        yield from self.settle(before)
        return True

    def judge_again(self) -> Iterator[None]:
        """Work through the parked measurements that have been given another chance."""
        while self._again:
            case = self._again.pop(next(iter(self._again)))
            if case.id in self.parking.cases:
                yield from self.judge(case)
                yield

    def give_another_chance(self, cases: Iterable[Case]) -> None:
        self._again.update((case.id, case) for case in cases)

    def look_again(self, cases: Iterable[Case]) -> None:
        """Give another chance to those that the map has moved towards."""
        self.give_another_chance([case for case in cases if self._misfit(case) < case.misfit / 4])

    def settle(self, before: dict[int, Any]) -> Iterator[None]:
        """After a change at these variables, converge, and look at parked measurements that it may have helped."""
        leap = self.smoother.moved_far(before)
        if leap:
            yield from self.smoother.converge(list(before))
        self._changes += 1
        if self.parking.cases and (leap or self._changes % _LOOK_EVERY == 0):
            # The map moves only within its uncertainty, so one that was far outside that cannot have been helped.
            newest = self.parking.newest(_LOOK_AT_AFTER_A_LEAP if leap else _LOOK_AT)
            self.look_again([*(c for c in newest if c.innovation.chi2 < 2 * c.limit), self.parking.next_in_turn()])

    def hear(self, challengers: list[Case], opponents: Container[Case] = ()) -> Generator[None, None, Hearing | None]:
        """Graduate these against all that is in the tree, but for their known opponents. Nothing is changed."""
        self.smoother.change(touch=[key for case in challengers for key in case.measurement.keys])
        trusted, accepted = [], []
        for measurement in self.smoother.tree.measurements.values():
            case = self.accepted.get(measurement.id)
            if case and not case.forced:
                accepted.append(case)
            else:
                trusted.append(measurement.factor)
        values = self.smoother.tree.estimate()
        return (yield from hear(trusted, accepted, challengers, opponents, values, self._params.kernel_c))

    def accept(self, case: Case, reason: Reason, apart: bool = True) -> None:
        """Record that a measurement is in the tree. `apart` says that it may be the first link of two pieces."""
        self.unpark(case)
        self.parking.break_run(case.calibration)
        self.accepted[case.id] = case
        if apart:
            self._pieces.join(case.measurement)
        if case.loop:
            self._screen.recent.append(case.loop)
        self.announce(case, True, reason)

    def evict(self, cases: list[Case]) -> None:
        """Take measurements out of the tree. Their verdicts stand until the caller parks or accepts them."""
        self.smoother.change(remove=[case.measurement for case in cases])
        for case in cases:
            del self.accepted[case.id]
            while case.loop and case.loop in self._screen.recent:
                self._screen.recent.remove(case.loop)
        if len(self.smoother.odometry.chains) != 1 or not all(case.loop for case in cases):
            inside = [*self._trusted, *(case.measurement for case in self.accepted.values())]
            self._pieces = Pieces(self.smoother.odometry, inside)

    def reopen(self, cases: list[Case]) -> None:
        """Take accepted measurements out, to be judged again."""
        self.evict(cases)
        for case in cases:
            self.park(case, Reason.INCONSISTENT)
        self.give_another_chance(cases)

    def park(self, case: Case, reason: Reason) -> None:
        standing = self.verdicts.get(case.id)
        if standing and standing.accepted:
            case.misfit = self._misfit(case)
            case.innovation = case.innovation._replace(chi2=case.misfit)
        if case.id not in self.parking.cases:
            self.parking.add(case)
        if not standing or standing.reason is not Reason.OUTWEIGHED:
            self.announce(case, False, reason)
        if not self._params.park:
            values = pack(self.smoother.positions([case.measurement]))
            weight = float(sig_weight(case.misfit / case.calibration.scale**2, MU_FINAL, self._params.kernel_c))
            self._stand_ins[case.id] = self.smoother.tree.stand_in(case.measurement, values, weight)
            self.smoother.change(add=[self._stand_ins[case.id]])

    def unpark(self, case: Case) -> None:
        self._drop_stand_in(case)
        self.parking.remove(case)

    def announce(self, case: Case, accepted: bool, reason: Reason) -> None:
        standing = self.verdicts.get(case.id)
        if standing is None or (standing.accepted, standing.reason) != (accepted, reason):
            verdict = self.verdicts[case.id] = Verdict(case.id, accepted, case.innovation.chi2, reason)
            self.news.append(verdict)

    def _links_tested_by(self, trusted: list[Measurement]) -> list[Case]:
        """The accepted measurements that placed a piece, where a known inlier now places it too."""
        roots = self._trusted_pieces.roots
        placed = {max(roots(m)) for m in trusted if len(roots(m)) > 1 and not self._pieces.are_apart(m)}
        if not placed:
            return []
        ties = ((case, roots(case.measurement)) for case in self.accepted.values() if not case.forced)
        return [case for case, pieces in ties if len(pieces) > 1 and pieces & placed]

    def _graduate_alone(self, case: Case) -> Generator[None, None, Reason]:
        """What takes the screen's place when that is switched off."""
        hearing = yield from self.hear([case])
        admitted = hearing is not None and hearing.admitted and not hearing.evicted
        case.innovation = Innovation(
            max(hearing.strain, 0) if hearing and admitted else case.misfit, 0, case.log_random
        )
        if not admitted or case.innovation.chi2 > case.limit:
            return Reason.INCONSISTENT
        self.smoother.change(add=[case.measurement])
        return Reason.CONSISTENT

    def _drop_stand_in(self, case: Case) -> None:
        """With parking off, a rejected measurement stays in the tree at the kernel's weight."""
        if case.id in self._stand_ins:
            self.smoother.change(remove=[self._stand_ins.pop(case.id)])

    def _misfit(self, case: Case) -> float:
        residual = case.residual(self.smoother.positions([case.measurement]))
        return float(residual.dot(residual))
