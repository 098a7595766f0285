"""Rejected measurements wait here, outside the Bayes tree, in groups that agree with each other."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Iterator

from .calibration import Calibration, Innovation
from .case import Case, Group
from .loop import Loop

LOG_ODDS_TO_AGREE = math.log(100)
_RECENT, _NEAREST = 64, 2
_FARTHEST_STEPS = 100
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
        self._last_on: dict[tuple[Calibration, int | None], Case] = {}

    def add(self, case: Case) -> None:
        self.cases[case.id] = self._rota[case.id] = case

    def remove(self, case: Case) -> None:
        if self.cases.pop(case.id, None):
            del self._rota[case.id]
        if case.group:
            case.group.members.remove(case)
            case.group = None

    def newest(self, count: int) -> Iterator[Case]:
        return itertools.islice(reversed(self.cases.values()), count)

    def next_in_turn(self) -> Case:
        """Each parked measurement comes round again, however old."""
        case = next(iter(self._rota.values()))
        self._rota.move_to_end(case.id)
        return case

    def break_run(self, calibration: Calibration) -> None:
        """A measurement of this kind was accepted, so the next to be parked does not follow the last."""
        self._last_on.pop((calibration, None), None)

    def gather(self, case: Case) -> tuple[Group, int]:
        """Put a parked measurement in a group. Also says among how many parked neighbours it is, itself included."""
        group = case.group = case.group or Group([case])
        if not case.loop:
            for ally in self._related(case):
                group = _merge(group, ally)
            return group, len(group.members)
        loop, calibration = case.loop, case.calibration
        near = [
            (steps, other.id, other)
            for other in self.newest(_RECENT)
            if other is not case and other.loop and (steps := loop.steps_to(other.loop)) <= _FARTHEST_STEPS
        ]
        for _, _, other in sorted(near)[:_NEAREST]:
            innovation = cycle(case, other.loop)
            if innovation.chi2 <= calibration.gate(innovation):
                log_odds = calibration.log_odds(innovation)
                if log_odds >= LOG_ODDS_TO_AGREE:
                    group = _merge(group, other)
                    group.log_odds = max(group.log_odds, log_odds)
        return group, len(near) + 1

    def _related(self, case: Case) -> list[Case]:
        """Other factors have no cheap test of agreement. Those in a row, or on one variable, are heard together."""
        related = []
        for key in (None, *case.measurement.keys):
            other = self._last_on.get((case.calibration, key))
            if other and other is not case and other.id in self.cases:
                related.append(other)
            self._last_on[case.calibration, key] = case
        return related


def _merge(group: Group, ally: Case) -> Group:
    if ally.group is group:
        return group
    small, large = sorted([ally.group or Group([ally]), group], key=lambda each: len(each.members))
    large.members += small.members
    large.log_odds = max(large.log_odds, small.log_odds)
    large.opponents |= small.opponents
    large.appeals_at = max(large.appeals_at, small.appeals_at)
    for member in (*small.members, ally):
        member.group = large
    return large
