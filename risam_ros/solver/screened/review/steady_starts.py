"""Which steady errors are worth a start of their own."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from risam_ros.solver.screened.model.steadiness import ON_ODOMETRY, Steadiness
from risam_ros.solver.steady import OF_ODOMETRY, PRICE, SPANS, Steady, mask_of

from . import plausibility, steadying
from .search import likeliest_delay, likeliest_reading, likeliest_veer
from .state import State

_SHARE_OF_A_HINT = 1 / 3
"""Of its price, what an error must gain to be tried. Most of its gain can hide in wider noise, or in rejected loops."""
_ROLLS = np.radians(np.arange(30, 360, 30))
_GROWTH = 1.8
"""Of a hint that was tried in vain, and of the judged measurements from one search to the next."""


@dataclass
class SteadyStarts:
    _wanted: dict[tuple[frozenset[Steady], bool], float] = field(default_factory=dict)
    """For the kinds of each hint, and whether a search gave it: the gain at which it is worth another try."""
    _search_at: float = 0
    _twins_at: dict[frozenset[Steady], float] = field(default_factory=dict)

    def searched(self, state: State) -> Steadiness | None:
        """A large error, if the bare odometry and the loops agree far better with it."""
        if not is_strained(state) or len(state.graph.loops) < max(self._search_at, plausibility.FEWEST):
            return None
        self._search_at = _GROWTH**0.5 * len(state.graph.loops)
        hints = [hint for search in (likeliest_veer, likeliest_delay) if (hint := search(state))]
        best = self._best(hints, True, 2 * PRICE)
        return None if best is None else hints[best][1]

    def twins(self, state: State) -> Iterator[Steadiness]:
        """Errors far from those that were found, which close the same cycles: another kind of veer that turns as much
        from one end of a loop to the other, and the mount rolled about the way that the loops point."""
        steady, graph, loops = state.steady, state.graph, state.is_in[: len(state.graph.loops)]
        if not loops.any() or steadying.kept(state) or len(loops) < self._twins_at.get(steady.found, 0):
            return
        self._twins_at[steady.found] = _GROWTH * len(loops)
        if len(veers := steady.found & {*OF_ODOMETRY}) == 1:
            amounts = plausibility.amounts_across(graph)[loops]
            turned, without = amounts @ (steady.values * mask_of(veers))[ON_ODOMETRY], steady.forgotten(veers)
            for kind, own in zip(OF_ODOMETRY, amounts.T, strict=True):
                if kind in steady.open and kind not in veers and own.any():
                    yield without.having(kind, float(own @ turned / (own @ own)))
        if Steady.LOOP_ROTATION in steady.found and graph.dim == 6:
            shifts = graph.measured(steady)[graph.edge_count :][loops, :3, 3]
            rolls = Rotation.from_rotvec(np.outer(_ROLLS, np.linalg.eigh(shifts.T @ shifts)[1][:, -1]))
            mounts = (rolls * Rotation.from_rotvec(steady.values[SPANS[Steady.LOOP_ROTATION]])).as_rotvec()
            best = likeliest_reading(graph, [steady.having(Steady.LOOP_ROTATION, each) for each in mounts])
            if best and best[0] > 0:
                yield best[1]

    def note_close_twin(self) -> None:
        """Then the next review tries the twins again."""
        self._twins_at.clear()

    def hinted(self, states: list[State]) -> State | None:
        """One of these with one more error, if its residuals point to that."""
        hints, owners = [], []
        for state in (steadying.as_stated(each.without_slips()) for each in states):
            evidence, found = steadying.evidence(state), state.steady.found
            now = evidence.fit(found)
            for kind in (kind for kind in evidence.open if kind not in found):
                if (fit := evidence.fit(found | {kind})).is_notable(kind):
                    steady = replace(state.steady, values=fit.values, found=fit.kinds)
                    hints.append((1 + (fit.score - now.score) / evidence.price(kind), steady))
                    owners.append(state)
        best = self._best(hints, False, _SHARE_OF_A_HINT)
        return None if best is None else owners[best].with_steady(hints[best][1])

    def _best(self, hints: list[tuple[float, Steadiness]], is_searched: bool, least: float) -> int | None:
        """The place of the best that is new, or has grown enough. All of those then count as tried."""
        gains, keys = [gain for gain, _ in hints], [(steady.found, is_searched) for _, steady in hints]
        ripe = [place for place, key in enumerate(keys) if gains[place] > self._wanted.get(key, least)]
        ripe.sort(key=gains.__getitem__)
        self._wanted.update((keys[place], _GROWTH * gains[place]) for place in ripe)
        return ripe[-1] if ripe else None


def is_strained(state: State) -> bool:
    """Whether it has to call a run of loops false, or most of them, or needs a slip or wide noise."""
    has_false_runs = state.events and state.events.record.false_runs
    return bool(has_false_runs or state.is_in.mean() < 0.5 or state.model.slips or state.model.is_wider)
