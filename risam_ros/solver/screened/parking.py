"""Rejected measurements wait here, outside the Bayes tree, in groups that agree with each other."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Iterator

from .calibration import Innovation
from .case import Case, Group
from .loop import Loop
from .tree import X

_LOG_ODDS_TO_AGREE = math.log(X("PAIR", 100))
_RECENT = 128
_NEAREST = 2
_FARTHEST_STEPS = X("FAR", 100)
"""Of odometry between two loops that may second each other."""


def cycle(case: Case, other: Loop | None) -> Innovation:
    """A loop tested against another loop alone, or for None against the odometry alone."""
    loop = case.loop
    assert loop is not None
    return Innovation.of(loop.cycle_residual(other), loop.path_covariance(other), loop.log_random)


class Parking:
    def __init__(self) -> None:
        self.cases: dict[int, Case] = {}
        """In the order in which they were parked."""
        self._rota: OrderedDict[int, Case] = OrderedDict()
        self._last_on: dict[tuple[int, int], Case] = {}

    def add(self, case: Case) -> None:
        self.cases[case.id] = self._rota[case.id] = case

    def remove(self, case: Case) -> None:
        self.cases.pop(case.id, None)
        self._rota.pop(case.id, None)
        if case.group:
            case.group.members.remove(case)
            case.group = None

    def newest(self, count: int = _RECENT) -> Iterator[Case]:
        return itertools.islice(reversed(self.cases.values()), count)

    def next_in_turn(self) -> Case:
        """Each parked measurement comes round again, however old."""
        case = next(iter(self._rota.values()))
        self._rota.move_to_end(case.id)
        return case

    def near(self, loop: Loop, count: int = _RECENT) -> list[Case]:
        """The recently parked loops whose ends are close to this one's, nearest first."""
        steps = [(loop.steps_to(c.loop), c.id, c) for c in self.newest(count) if c.loop and c.loop is not loop]
        return [case for _, _, case in sorted(step for step in steps if step[0] <= _FARTHEST_STEPS)]

    def gather(self, case: Case, previous: Case | None) -> Group:
        """Put a measurement in a group. `previous` is the one of its kind that came just before it."""
        allies = self._agreeing(case) if case.loop else self._related(case, previous)
        case.group = case.group or Group([case])
        for ally in allies:
            small, large = sorted([ally.group or Group([ally]), case.group], key=lambda group: len(group.members))
            if small is not large:
                large.members += small.members
                large.appeals_at = max(large.appeals_at, small.appeals_at)
                for member in small.members:
                    member.group = large
                ally.group = large
        return case.group

    def _agreeing(self, case: Case) -> list[Case]:
        assert case.loop is not None
        allies = []
        for other in self.near(case.loop)[:_NEAREST]:
            innovation = cycle(case, other.loop)
            calibration = case.calibration
            if innovation.chi2 <= calibration.gate(innovation) and calibration.log_odds(innovation) >= _LOG_ODDS_TO_AGREE:
                allies.append(other)
        return allies

    def _related(self, case: Case, previous: Case | None) -> list[Case]:
        """Other factors have no cheap test of agreement. Those that may share a cause are heard together."""
        related = [previous]
        for key in case.measurement.keys:
            related.append(self._last_on.get((id(case.calibration), key)))
            self._last_on[id(case.calibration), key] = case
        return [other for other in related if other and other is not case and other.id in self.cases]
