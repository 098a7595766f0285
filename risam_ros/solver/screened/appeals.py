"""Parked measurements that agree with each other get in together, if need be by overturning accepted ones."""

import heapq
import math
from collections.abc import Generator, Iterator

from ..results import Reason
from .case import Case, Group
from .court import Court
from .graduation import Hearing
from .loop import Loop
from .parking import LOG_ODDS_TO_AGREE, cycle
from .screen import Support

_MOST_LOG_ODDS_OF_A_PAIR = 6.5
"""However well two loops agree: two places that look alike give runs of false loops."""
_RUN = 4
"""Members from which a group that stays out is taken as such a run, and not as chance."""
_GROWTH_BETWEEN_APPEALS = 1.3
_LOG_ODDS_BY_ODOMETRY = math.log(20)
_CYCLE_SLACK = 2.0


def _gates(margin: int) -> float:
    """How far a group that outnumbers its opponents by `margin` may strain the rest of the map.

    Each member counts for less than the first, as their errors may be one error. Still, it grows without limit:
    loops that keep coming win in the end against odometry that claims too much.
    """
    return 1 + max(margin - 1, 0) / 3


def _contradicts(leader: Case, other: Loop | None, size: int) -> bool:
    """Whether another loop by itself, or for None the odometry, rules out the leader of a group of this size."""
    assert leader.loop is not None
    if leader.loop.steps_to(other) == math.inf:
        return False
    calibration, innovation = leader.calibration, cycle(leader, other)
    chi2 = innovation.chi2 / (_CYCLE_SLACK * _gates(size))
    return chi2 > calibration.limit(innovation) and (
        chi2 > calibration.gate(innovation) or calibration.log_odds(innovation) < 0
    )


class Appeals:
    def __init__(self, court: Court, graduate: bool) -> None:
        self._court, self._graduate = court, graduate
        self._false_runs: list[Group] = []
        self._longest_lost = 0
        self._credit = math.inf

    def earn(self, measurements: int) -> None:
        """A hearing costs about as much for each variable as a message costs. Messages pay for the long shots."""
        self._credit += measurements

    def consider(self, leader: Case, group: Group) -> Iterator[None]:
        """`leader` has just joined `group`. Try the cheap tests first, and graduation last."""
        members = [*(case for case in group.members if case is not leader), leader]
        size, accepted = len(members), self._court.accepted
        if size < group.appeals_at:
            return
        group.appeals_at = math.ceil(_GROWTH_BETWEEN_APPEALS * size)
        if leader.loop:
            if size >= _RUN and group not in self._false_runs:
                self._false_runs = [*(run for run in self._false_runs[-64:] if len(run.members) >= _RUN), group]
            if _contradicts(leader, None, size):
                return
            group.opponents = {c for c in (*group.opponents, *self._opponents(leader, size)) if c.id in accepted}
            if len(group.opponents) > size:
                return
            if not group.opponents:
                if (yield from self._court.judge(leader, self._support(group, size, size))):
                    self._court.give_another_chance(members)
                    return
                if self._court.verdicts[leader.id].reason is Reason.UNCONFIRMED:
                    return
        if not self._graduate or not self._is_worth_hearing(leader, size):
            return
        hearing = yield from self._court.hear(members, group.opponents)
        if hearing is None or not (yield from self._overturn(leader, group, hearing)):
            self._credit, self._longest_lost = 0, max(self._longest_lost, size)
            if hearing:
                group.appeals_at = max(group.appeals_at, min(len(hearing.evicted), 3 * size))

    def _support(self, group: Group, size: int, margin: int) -> Support:
        pair = min(group.log_odds - LOG_ODDS_TO_AGREE + 0.5, _MOST_LOG_ODDS_OF_A_PAIR)
        runs = sum(run is not group and len(run.members) >= size for run in self._false_runs)
        return Support(max(pair + 2 * math.log(size / 2) - 2 * math.log1p(runs), 0), _gates(margin))

    def _is_worth_hearing(self, leader: Case, size: int) -> bool:
        if size > 1.5 * self._longest_lost or self._credit >= len(self._court.smoother.tree):
            return True
        if leader.loop is None or leader.loop.steps_to(None) == math.inf:
            return False
        return leader.calibration.log_odds(cycle(leader, None)) > _LOG_ODDS_BY_ODOMETRY

    def _opponents(self, leader: Case, size: int) -> list[Case]:
        """Of the accepted loops nearest to a loop, those that contradict it."""
        loop = leader.loop
        assert loop is not None
        loops = (case for case in self._court.accepted.values() if case.loop)
        nearest = heapq.nsmallest(2 * size + 4, loops, key=lambda case: loop.steps_to(case.loop))
        return [case for case in nearest if _contradicts(leader, case.loop, size)]

    def _overturn(self, leader: Case, group: Group, hearing: Hearing) -> Generator[None, None, bool]:
        court, admitted, evicted = self._court, hearing.admitted, hearing.evicted
        # A tie goes to the challengers: had the others been right, the later evidence would have been theirs.
        margin = len(admitted) - len(evicted)
        if leader not in admitted or len(admitted) < 2 or margin < 0 or hearing.strain > _gates(margin) * leader.limit:
            return False
        before = court.smoother.positions([case.measurement for case in (*evicted, leader)])
        if evicted:
            court.evict(evicted)
            for _ in court.settle(before):
                pass  # With neither side in, the estimate is not one to publish.
        if not (yield from court.judge(leader, self._support(group, len(admitted), margin))):
            if evicted:
                court.smoother.change(add=[case.measurement for case in evicted])
                for case in evicted:
                    court.accept(case, court.verdicts[case.id].reason)
                yield from court.smoother.converge(list(before))
            return False
        for case in evicted:
            court.park(case, Reason.OUTWEIGHED)
            court.parking.gather(case)
        court.give_another_chance([*admitted, *evicted])
        if evicted:
            court.look_again(court.parking.cases.values())
        return True
