"""Which steady errors are worth a start of their own."""

from dataclasses import dataclass, field, replace

from risam_ros.solver.screened.model.steadiness import Steadiness
from risam_ros.solver.steady import PRICE, Steady

from . import steadying
from .search import likeliest_delay, likeliest_veer
from .state import State

_NATS_OF_A_HINT = 2.0
"""What an error must gain, before its price. Most of its gain can hide in wider noise, or in rejected loops."""
_GROWTH = 1.8
"""Of a hint that was tried in vain, and of the judged measurements from one search to the next."""


@dataclass
class SteadyStarts:
    _wanted: dict[tuple[frozenset[Steady], bool], float] = field(default_factory=dict)
    """For the kinds of each hint, and whether a search gave it: the nats at which it is worth another try."""
    _search_at: float = 0

    def searched(self, state: State) -> Steadiness | None:
        """A large error, if the bare odometry and the loops agree far better with it."""
        if not is_strained(state) or len(state.graph.loops) < max(self._search_at, steadying.FEWEST):
            return None
        self._search_at = _GROWTH**0.5 * len(state.graph.loops)
        hints = [hint for search in (likeliest_veer, likeliest_delay) if (hint := search(state))]
        return next((hints[best][1] for best in self._best(hints, True, 2 * PRICE)), None)

    def hinted(self, states: list[State]) -> State | None:
        """One of these with one more error, if its residuals point to that."""
        hints, owners = [], []
        for state in (steadying.as_stated(each.without_slips()) for each in states):
            evidence, found = steadying.evidence(state), state.steady.found
            now = evidence.fit(found)
            for kind in (kind for kind in evidence.open if kind not in found):
                if (fit := evidence.fit(found | {kind})).is_notable(kind):
                    steady = replace(state.steady, values=fit.values, found=fit.kinds)
                    hints.append((fit.score + evidence.price - now.score, steady))
                    owners.append(state)
        return next(
            (owners[best].with_steady(hints[best][1]) for best in self._best(hints, False, _NATS_OF_A_HINT)), None
        )

    def _best(self, hints: list[tuple[float, Steadiness]], is_searched: bool, least: float) -> list[int]:
        """The place of the best that is new, or has grown enough, if any. All then count as tried."""
        ripe = [
            place
            for place, (nats, steady) in enumerate(hints)
            if nats > self._wanted.get((steady.found, is_searched), least)
        ]
        ripe.sort(key=lambda place: hints[place][0])
        self._wanted.update(((hints[place][1].found, is_searched), _GROWTH * hints[place][0]) for place in ripe)
        return ripe[-1:]


def is_strained(state: State) -> bool:
    """Whether it has to call a run of loops false, or most of them, or needs a slip or wide noise."""
    has_false_runs = state.events and state.events.record.false_runs
    return bool(has_false_runs or state.is_in.mean() < 0.5 or state.model.slips or state.model.is_wider)
