"""The life of a measurement: screened, then accepted or parked, and judged again when the evidence changes."""

import heapq
import math
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import gtsam

from ..engine import Measurement
from ..kernel import sig_weight
from ..params import RiSAMParams
from ..results import Reason, Verdict
from .appeal import hear
from .calibration import Calibration
from .case import Case, Group
from .loop import Loop
from .parking import Parking, cycle
from .pieces import Pieces
from .screen import Screen, allowance
from .smoother import Smoother
from .tree import X

_ACCEPTING = (Reason.CONSISTENT, Reason.CONFIRMED, Reason.UNTESTED)
_SCALE_CHANGE = 2.5
"""Of a gate, after which earlier verdicts are reviewed."""
_LOOKED_AT_EACH_TIME = 8
DEBUG = X("DEBUG", 0)


class ScreenedEngine:
    def __init__(self, params: RiSAMParams) -> None:
        self.verdicts: dict[int, Verdict] = {}
        self.news: list[Verdict] = []
        self._params = params
        self._smoother = Smoother()
        self._screen = Screen(self._smoother)
        self._parking = Parking()
        self._pieces = Pieces()
        self._trusted: list[Measurement] = []
        self._cases: dict[int, Case] = {}
        self._accepted: dict[int, Case] = {}
        self._calibrations: dict[tuple[type, int], Calibration] = {}
        self._reviewed_at: dict[Calibration, tuple[float, float]] = {}
        self._previous: dict[Calibration, Case] = {}
        self._longest_lost = self._lost_at = self._count = 0
        self._again: dict[int, Case] = {}

    @property
    def noise_scale(self) -> float:
        return max(self._calibrations.values(), key=lambda c: c.count).scale if self._calibrations else 1.0

    def estimate(self) -> gtsam.Values:
        return self._smoother.estimate()

    def estimate_at(self, key: int) -> Any:
        return self._smoother.estimate_at(key)

    def absorb(self, measurements: list[Measurement], values: dict[int, Any]) -> Iterator[None]:
        trusted = [m for m in measurements if m.trusted]
        others = self._smoother.introduce(values, trusted)
        self._trusted += trusted
        self._count += len(measurements)
        for measurement in trusted:
            self._pieces.join(measurement)
        if others or (values and not self._params.defer):
            before = self._positions(others)
            self._smoother.change(add=others, touch=[] if self._params.defer else list(values))
            yield from self._settle(before)
            yield from self._judge_again()
        for measurement in measurements:
            if not measurement.trusted:
                yield from self._judge_new(self._open(measurement))
                yield from self._judge_again()

    def override(self, factor_id: int, inlier: bool | None) -> Iterator[None]:
        case = self._cases[factor_id]
        if inlier is None and not case.forced:
            return
        before = self._positions([case.measurement])
        case.forced = inlier is not None
        self._unpark(case)
        if case.id in self._accepted and not inlier:
            self._evict([case])
        if inlier:
            if case.id not in self._accepted:
                self._smoother.change(add=[case.measurement])
            self._accept(case, Reason.FORCED)
        elif case.forced:
            self._announce(case, False, Reason.FORCED)
        yield from self._settle(before)
        if not case.forced:
            yield from self._judge_new(case)
        self._queue(self._parking.cases.values())
        yield from self._judge_again()

    def _open(self, measurement: Measurement) -> Case:
        kind = type(measurement.factor), measurement.factor.dim()
        if kind not in self._calibrations:
            calibration = self._calibrations[kind] = Calibration(kind[1], self._params.calibrate)
            self._reviewed_at[calibration] = calibration.limits
        loop = Loop.of(measurement, self._smoother.odometry)
        case = self._cases[measurement.id] = Case(measurement, loop, self._calibrations[kind])
        return case

    def _judge_new(self, case: Case) -> Iterator[None]:
        previous, self._previous[case.calibration] = self._previous.get(case.calibration), case
        self._screen.log_false_per_true = min(max(math.log((len(self._parking.cases) + 5) / (len(self._accepted) + 5)), 0), 2.3)
        if not self._params.screen:
            yield from self._graduate([case], 1)
        if case.id not in self._accepted and not (yield from self._try(case)):
            group = self._parking.gather(case, previous)
            # A run of false measurements is one accident, not many.
            crowd = len(self._parking.near(case.loop)) + 1 if case.loop else len(group.members)
            case.calibration.learn(case.innovation, 1 / crowd)
            if len(group.members) >= group.appeals_at:
                yield from self._appeal(case, group)
        yield from self._review(case.calibration)
        yield

    def _judge_again(self) -> Iterator[None]:
        while self._again:
            case = self._again.pop(next(iter(self._again)))
            if case.id in self._parking.cases:
                yield from self._try(case)
                yield

    def _try(self, case: Case, support: int = 1) -> Generator[None, None, bool]:
        """Screen a measurement, and accept or park it."""
        self._drop_ghost(case)
        before = self._positions([case.measurement])
        reason = self._screen.admit(case, before, self._pieces.are_apart(case.measurement), support)
        if DEBUG: print(case.id, case.measurement.keys, support, reason.name, "chi2 %.3g misfit %.3g logdet %.1f odds %.1f" % (case.innovation.chi2, case.misfit, case.innovation.log_det, case.calibration.log_odds(case.innovation)), "s %.3f" % case.calibration.scale, "lim %.3g %.3g" % tuple(case.calibration.limits))
        if reason not in _ACCEPTING:
            self._park(case, reason)
            return False
        self._accept(case, reason)
        case.calibration.learn(case.innovation)
        if case.loop:
            self._smoother.note_precision(case.calibration.scale / max(map(abs, case.loop.whiten.diagonal().tolist())))
        yield from self._settle(before)
        if case.loop and self._parking.cases:
            near = self._parking.near(case.loop, _LOOKED_AT_EACH_TIME)
            self._queue(other for other in near if self.verdicts[other.id].reason is Reason.UNCONFIRMED)
        return True

    def _appeal(self, leader: Case, group: Group) -> Iterator[None]:
        """Hear a group that has grown: first by the cheap tests, then by graduation."""
        members = [*(case for case in group.members if case is not leader), leader]
        size = len(members)
        group.appeals_at = math.ceil(1.3 * size)
        if leader.loop:
            opponents = self._sure_opponents(leader, size)
            if DEBUG: print("  appeal", size, "opponents", opponents)
            if opponents > size:
                return
            if not opponents and (yield from self._try(leader, size)):
                self._queue(members)
                return
            if self.verdicts[leader.id].reason is Reason.UNCONFIRMED and not opponents:
                return
        if self._params.graduate and (size > self._longest_lost or self._count - self._lost_at >= len(self._smoother.tree) or (leader.loop and leader.loop.steps_to(None) < math.inf and leader.calibration.log_odds(cycle(leader, None)) > 3)):
            evicted = yield from self._graduate(members, 2)
            if leader.id not in self._accepted:
                self._longest_lost, self._lost_at = max(self._longest_lost, int(1.5 * size)), self._count
            group.appeals_at = max(group.appeals_at, min(evicted, 3 * size))

    def _sure_opponents(self, leader: Case, size: int) -> float:
        """How many accepted loops contradict a loop by themselves. Infinite if the odometry does."""
        loop = leader.loop
        assert loop is not None

        def contradicts(other: Loop | None) -> bool:
            if loop.steps_to(other) == math.inf:
                return False
            innovation = cycle(leader, other)
            calibration, chi2 = leader.calibration, innovation.chi2 / (2 * allowance(size))
            return chi2 > calibration.gate(innovation) or (
                chi2 > calibration.limit(innovation) and calibration.log_odds(innovation) < 0
            )

        if contradicts(None):
            return math.inf
        loops = (case.loop for case in self._accepted.values() if case.loop)
        return sum(map(contradicts, heapq.nsmallest(2 * size + 4, loops, key=loop.steps_to)))

    def _graduate(self, challengers: list[Case], fewest: int) -> Generator[None, None, int]:
        """Let the challengers in if they outnumber those that must go. Returns how many that would be."""
        leader = challengers[-1]
        self._smoother.change(touch=[key for case in challengers for key in case.measurement.keys])
        inside = self._smoother.tree.measurements.values()
        accepted = [case for m in inside if (case := self._accepted.get(m.id)) and not case.forced]
        trusted = [m.factor for m in inside if m.id not in self._cases or self._cases[m.id].forced]
        values = self._smoother.tree.estimate()
        hearing = yield from hear(trusted, accepted, challengers, values, self._params.kernel_c)
        if hearing is None:
            return 0
        admitted, evicted = hearing.admitted, hearing.evicted
        margin = len(admitted) - len(evicted)
        if DEBUG: print("  hearing", len(challengers), len(admitted), [c.id for c in evicted][:20], hearing.strain)
        # A tie goes to the challengers: had the others been right, the later evidence would have been theirs.
        if leader not in admitted or len(admitted) < fewest or margin < 2 - fewest or hearing.strain > allowance(margin):
            return len(evicted)
        before = self._positions([case.measurement for case in (*evicted, leader)])
        if evicted:
            self._evict(evicted)
            for _ in self._settle(before):
                pass  # With neither side in, the estimate is not one to publish.
        if (yield from self._try(leader, len(admitted))):
            for case in evicted:
                self._park(case, Reason.OUTWEIGHED)
                self._parking.gather(case, None)
            self._queue([*admitted, *evicted])
            self._queue(case for case in self._parking.cases.values() if evicted and self._misfit(case) < case.misfit / 4)
        elif evicted:
            self._smoother.change(add=[case.measurement for case in evicted])
            for case in evicted:
                self._accept(case, self.verdicts[case.id].reason)
            yield from self._smoother.converge(list(before))
        return len(evicted)

    def _review(self, calibration: Calibration) -> Iterator[None]:
        """Judge earlier measurements again if the noise scale has changed."""
        pairs = zip(calibration.limits, self._reviewed_at[calibration], strict=True)
        if all(1 / _SCALE_CHANGE < now / then < _SCALE_CHANGE for now, then in pairs):
            return
        self._reviewed_at[calibration] = calibration.limits
        doubted = [
            case
            for case in self._accepted.values()
            if case.calibration is calibration
            and self.verdicts[case.id].reason is Reason.CONSISTENT
            and case.innovation.chi2 > calibration.limit(case.innovation)
            and (case.innovation.chi2 > calibration.gate(case.innovation) or (case.loop and calibration.log_odds(case.innovation) < 0))
        ]
        if DEBUG: print("  review", calibration.limits, [c.id for c in doubted])
        if doubted:
            before = self._positions([case.measurement for case in doubted])
            self._evict(doubted)
            for case in doubted:
                self._park(case, Reason.INCONSISTENT)
            yield from self._settle(before)
        parked = (case for case in self._parking.cases.values() if case.calibration is calibration)
        self._queue(doubted)
        self._queue(case for case in parked if case.innovation.chi2 <= calibration.gate(case.innovation) and calibration.log_odds(case.innovation) > -3)

    def _settle(self, before: dict[int, Any]) -> Iterator[None]:
        """After a change at these variables, converge, and look at parked measurements that it may have helped."""
        far = self._smoother.moved_far(before)
        if far:
            yield from self._smoother.converge(list(before))
        if self._parking.cases:
            cases = [*self._parking.newest(256 if far else _LOOKED_AT_EACH_TIME), self._parking.next_in_turn()]
            cases = [case for case in cases[:-1] if case.innovation.chi2 < 4 * max(case.calibration.limits)] + cases[-1:]
            self._queue(case for case in cases if self._misfit(case) < case.misfit / 4)

    def _queue(self, cases: Iterable[Case]) -> None:
        self._again.update((case.id, case) for case in cases)

    def _misfit(self, case: Case) -> float:
        residual = case.residual(self._smoother.positions(case.measurement.keys))
        return float(residual.dot(residual))

    def _positions(self, measurements: list[Measurement]) -> dict[int, Any]:
        return {key: self._smoother.estimate_at(key) for m in measurements for key in m.keys}

    def _accept(self, case: Case, reason: Reason) -> None:
        self._unpark(case)
        self._accepted[case.id] = case
        self._pieces.join(case.measurement)
        if case.loop:
            self._screen.recent.append(case.loop)
        self._announce(case, True, reason)

    def _evict(self, cases: list[Case]) -> None:
        self._smoother.change(remove=[case.measurement for case in cases])
        for case in cases:
            del self._accepted[case.id]
            while case.loop in self._screen.recent:
                self._screen.recent.remove(case.loop)
        self._pieces = Pieces([*self._trusted, *(case.measurement for case in self._accepted.values())])

    def _park(self, case: Case, reason: Reason) -> None:
        if case.id not in self._parking.cases:
            self._parking.add(case)
            case.misfit = self._misfit(case)
            self._announce(case, False, reason)
        elif self.verdicts[case.id].reason is not Reason.OUTWEIGHED:
            self._announce(case, False, reason)

    def _unpark(self, case: Case) -> None:
        self._drop_ghost(case)
        self._parking.remove(case)

    def _drop_ghost(self, case: Case) -> None:
        pass

    def _announce(self, case: Case, accepted: bool, reason: Reason) -> None:
        standing = self.verdicts.get(case.id)
        if standing is None or (standing.accepted, standing.reason) != (accepted, reason):
            verdict = self.verdicts[case.id] = Verdict(case.id, accepted, case.innovation.chi2, reason)
            self.news.append(verdict)
