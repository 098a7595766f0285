"""One review: which starts are worth their cost, and which of their ends is kept."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from risam_ros.solver.arrays import Indices, Matrix, runs
from risam_ros.solver.chi2 import chi2_quantile
from risam_ros.solver.kernel import schedule, sig_weight
from risam_ros.solver.params import RiSAMParams
from risam_ros.solver.screened.model.errors import NARROW
from risam_ros.solver.screened.model.model import WIDER, Model
from risam_ros.solver.screened.model.record import LONG_STREAK, MARGIN, Record, agreement_limit
from risam_ros.solver.screened.model.steadiness import Steadiness
from risam_ros.solver.screened.screening.candidate import Candidate
from risam_ros.solver.screened.screening.ledger import Ledger
from risam_ros.solver.steady import PRICE, Steady

from . import plausibility, steadying
from .fitting import CAUCHY, Fitting, advantage, graduated, improved, insisted, with_errors_chosen, without_detour
from .graph import Graph, Point
from .posterior import UnsolvableError
from .runs import Neighbours
from .slips import Slipping
from .state import Mask, Scene, State
from .steady_starts import SteadyStarts, is_strained

FAILURES = (UnsolvableError, np.linalg.LinAlgError)
_TIGHT, _WIDE = 0.3, 3.0
"""The noise of a fresh start, over that which is given or learnt."""
_FEWEST_FOR_STARTS = 8
_RUNS_TRIED = 2
"""In one review."""
_RUN_FOR_A_SLIP, _WITHIN_REACH = 4, 100.0
"""A shorter rejected run is tried only if its chi-square is within so many times the limit of those that fit."""
_GROWTH_TO_TRY_AGAIN, _MOST_PATIENCE = 1.8, 3.0
"""Of a rejected run that has lost, and of a graph on which the fresh starts have: the first time, and at most."""
_NATS_PER_LOOP = 0.5
"""About what a run gains as it grows, so one that lost narrowly is tried again soon. The only one gains twice that."""
_PILE = 0.15
"""Of the accepted loops. When the rejected runs have changed by so many, the fresh starts are made at once."""
_NATS_TO_REPLACE = 1.0
_FEW = 0.03
"""Of the verdicts. More narrow misses are a sign of conflict, and two ends that differ in more are different."""


@dataclass
class Ending:
    state: State
    score: float


@dataclass
class Reviewer:
    params: RiSAMParams
    _fresh_at: float = 0
    """The number of judged measurements from which fresh starts are worth making again."""
    _patience: float = 1.0
    _rejected: int = 0
    _slips: int = 0
    _checked: Model = field(default_factory=Model)
    _tried: dict[int, float] = field(default_factory=dict)
    """For a rejected loop's id, the size at which its run is worth another try."""
    _steady_starts: SteadyStarts = field(default_factory=SteadyStarts)

    def is_ripe(self, run: Sequence[Candidate]) -> bool:
        return len(run) >= max(self._tried.get(member.id, 2) for member in run)

    def review(self, ledger: Ledger, rival: Sequence[int], mount: Matrix | None) -> Generator[None, None, list[Ending]]:
        """The ends of the starts, the one to keep first. With no sign of conflict there is one, which is not scored.

        `rival` has the rejected loops of a map that was nearly as likely last time. `mount` is the rotation vector of
        a frame in which the loops seem to be measured.
        """
        present = _present(ledger)
        if not present.graph.judged:
            return []
        present = yield from improved(present, self.params)
        if not self.params.graduate:
            return [Ending(present, 0.0)]
        endings = [Ending(present, 0.0)]
        if mount is not None:
            mounted = present.steady.having(Steady.LOOP_ROTATION, mount)
            yield from self._try(self._from_odometry(present, mounted), endings)
        rejected = present.events.record.false_followers if present.events else 0
        has_piled_up = rejected - self._rejected > _PILE * present.is_in.sum() + _RUN_FOR_A_SLIP
        if (
            (len(ledger.verdicts) >= self._fresh_at or has_piled_up)
            and len(present.graph.loops or present.graph.judged) >= _FEWEST_FOR_STARTS
            and self._is_in_conflict(present)
        ):
            for start in self._fresh_starts(endings):
                yield from self._try(start, endings)
            self._patience = (
                1.0
                if _differ(endings[0].state, present)
                else min(self._patience * _GROWTH_TO_TRY_AGAIN, _MOST_PATIENCE)
            )
            self._fresh_at = len(ledger.verdicts) * self._patience
            self._checked, self._rejected = endings[0].state.model, rejected
        kept: Mask | None = np.isin([c.id for c in present.graph.judged], rival) & ~endings[0].state.is_in
        for _ in range(_RUNS_TRIED):
            run = self._untried_run(endings[0].state)
            if run is None and kept is not None and kept.any():
                run = kept
            if run is None:
                break
            kept = None if kept is None or (run & kept).any() else kept
            deficit = -(yield from self._try(insisted(endings[0].state, run), endings))
            if deficit > 0 and _is_streak(present.graph, run):
                # Fixes that come only now and then test the drift seldom, so it may have been learnt too small.
                yield from self._try(self._widened(endings[0].state), endings)
            per_loop = _NATS_PER_LOOP * (2 if rejected < run.sum() else 1)
            wait = min((_GROWTH_TO_TRY_AGAIN - 1) * run.sum(), max(deficit / per_loop, run.sum() / 8))
            self._tried.update((present.graph.judged[place].id, run.sum() + wait) for place in np.flatnonzero(run))
        # A second slip may only be undoing a first that let a look-alike, or an offset stretch of fixes, in.
        if len((best := endings[0].state).loosened()) > max(self._slips, 1):
            if len(best.graph.loops) < len(best.graph.judged):
                yield from self._try(without_detour(best), endings)
            if best.graph.loops:
                yield from self._try(graduated(self._restarted(best, _bare_odometry(best), 1.0), CAUCHY), endings)
        self._slips = len(endings[0].state.loosened())
        if present.steady.open:
            yield from self._try_steady_errors(endings)
        return endings

    def _try_steady_errors(self, endings: list[Ending]) -> Iterator[None]:
        """Other steady errors than the best end has: those that a search finds, those that its residuals pay for, or
        else any that an end hints at."""
        best = endings[0].state
        yield
        if steady := self._steady_starts.searched(best):
            yield from self._try(self._from_odometry(best, steady), endings)
        if (best := endings[0].state).steady.found and (fit := steadying.choice(best)).kinds != best.steady.found:
            yield from self._try(with_errors_chosen(steadying.with_fit(best, fit), self.params), endings)
        elif state := self._steady_starts.hinted([ending.state for ending in endings]):
            start = self._restarted(state, state.linearization.point, 1.0)
            yield from self._try(with_errors_chosen(start, self.params, CAUCHY), endings)
        for twin in list(self._steady_starts.twins(endings[0].state)):
            yield from self._try(self._from_odometry(endings[0].state, twin), endings)
        if any(steady_twins(endings, 2 * PRICE)):
            self._steady_starts.note_close_twin()

    def _from_odometry(self, state: State, steady: Steadiness) -> Fitting:
        start = self._restarted(state, state.graph.reckoned(steady), 1.0, with_all=True)
        return with_errors_chosen(start, self.params, CAUCHY)

    def _try(self, start: Fitting, endings: list[Ending]) -> Generator[None, None, float]:
        """Returns its advantage over the best so far."""
        with suppress(*FAILURES):
            state = yield from start
            best = endings[0].state
            if _is_same(state, best) and state.model.slips == best.model.slips and state.steady.is_like(best.steady):
                return -np.inf
            state = yield from improved(state, self.params)
            if plausibility.is_far_fetched(state, best):
                return -np.inf
            gain = advantage(state, endings[0].state)
            has_won = gain > _nats_to_replace(state, endings[0].state)
            ending = Ending(state, endings[0].score + gain)
            endings.insert(0 if has_won else len(endings), ending)
            return -np.inf if _is_same(state, endings[has_won].state) else gain
        return -np.inf

    def _fresh_starts(self, endings: list[Ending]) -> Iterator[Fitting]:
        """Each is made from the best end so far."""
        present = endings[0].state
        graph, odometry = present.graph, _bare_odometry(present)
        yield graduated(self._restarted(endings[0].state, odometry, _TIGHT), CAUCHY)
        yield self._widened(endings[0].state)
        if endings[0].state.steady.found - steadying.kept(present) and is_strained(endings[0].state):
            yield graduated(self._restarted(present, graph.reckoned(present.steady.forgotten()), 1.0), CAUCHY)
        if _differ(endings[0].state, present) or present.loosened():
            yield graduated(self._restarted(endings[0].state, odometry, 1.0), CAUCHY)

    def _widened(self, state: State) -> Fitting:
        sig = [partial(sig_weight, mu=mu, c=self.params.kernel_c) for mu in schedule()[2:] for _ in range(3)]
        return graduated(self._restarted(state, state.linearization.point, _WIDE), sig)

    def _restarted(self, state: State, point: Point, factor: float, with_all: bool = False) -> State:
        """With no slips and other noise, and with all in, or all that is not plainly a random match."""

        def wanted(scales: Matrix) -> Matrix:
            return factor * np.minimum(scales, 1) if factor < 1 else np.maximum(factor * scales, factor > 1)

        def scaled(scales: Matrix, parts: Matrix) -> Matrix:
            if not self.params.calibrate:
                return scales
            return np.where(parts.any(axis=(1, 2, 3)), wanted(scales), scales)

        graph, model = state.graph, state.model
        kinds = model.kinds | {
            g.kind: state.errors(g).afresh(scaled(state.errors(g).scales, g.parts)) for g in graph.groups
        }
        restarted = Model(scaled(model.odometry, graph.learnt_parts), state.without_slips().model.slips, kinds)
        is_in = with_all | ~_is_random_match(state)
        return State(state.scene, graph.linearize(point), restarted, is_in.astype(float))

    def _is_in_conflict(self, state: State) -> bool:
        model, groups = state.model, state.graph.groups
        changed = [model.odometry / self._checked.odometry]
        changed += [state.errors(group).scales / self._checked.errors(group.kind).scales for group in groups]
        is_rough = any(state.errors(group).has_heavy_tails for group in groups)
        limits = [NARROW * chi2_quantile(0.999, group.dim) for group in groups]
        is_narrow = np.concatenate([each.chi2 < limit for each, limit in zip(state.densities, limits, strict=True)])
        is_unproven = state.is_in.sum() < _FEWEST_FOR_STARTS / 2 and len(state.is_in) > state.is_in.sum()
        return bool(
            (is_narrow & ~state.is_in).sum() > _FEW * state.is_in.sum()
            or is_unproven
            or is_rough
            or model.slips
            or model.is_wider
            or np.abs(np.log(changed)).max() > np.log(WIDER)
        )

    def _untried_run(self, state: State) -> Mask | None:
        """The longest rejected run that is new, or has changed enough."""
        for run in sorted(
            [*_rejected_runs(state), *_rejected_streaks(state), *_rejected_sightings(state)], key=len, reverse=True
        ):
            if self.is_ripe([state.graph.judged[member] for member in run]):
                return np.isin(np.arange(len(state.weights)), run)
        return None


def steady_twins(endings: list[Ending], nats: float) -> Iterator[State]:
    """The ends within so many nats of the first that have other kinds of steady error in place of its own."""
    ours = endings[0].state.steady.found
    for ending in endings[1:]:
        theirs = ending.state.steady.found
        if ours - theirs and theirs - ours and ending.score > endings[0].score - nats:
            yield ending.state


def _present(ledger: Ledger) -> State:
    graph = Graph(ledger)
    is_in = np.array([candidate.id in ledger.accepted for candidate in graph.judged], bool)
    is_fixed = np.array([candidate.forced for candidate in graph.judged], bool)
    is_bridge = np.array([candidate.id in ledger.pieces.bridges for candidate in graph.judged], bool)
    record = ledger.model.errors(graph.groups[0].kind).record if graph.groups else Record()
    scene = Scene(
        graph,
        Slipping(graph, record.false_runs),
        Neighbours(graph, ledger) if graph.loops else None,
        is_fixed,
        is_bridge,
    )
    weights = is_in * np.array([candidate.weight for candidate in graph.judged])
    model = ledger.model
    if graph.loops:
        kind = graph.groups[0].kind
        is_assumed = any(edges.chain.is_assumed for edges in graph.edges)
        errors = replace(model.errors(kind), shape=scene.slipping.shape, is_drift_assumed=is_assumed)
        model = replace(model, kinds=model.kinds | {kind: errors})
    return State(scene, graph.linearize(graph.present), model, weights)


def _is_streak(graph: Graph, run: Mask) -> bool:
    first = graph.judged[int(run.argmax())]
    return not first.loop and not first.landmarks


def _bare_odometry(state: State) -> Point:
    """With other factors than loops there are variables that odometry does not place, so then it is the present map."""
    graph = state.graph
    return (
        graph.reckoned(state.steady)
        if len(graph.loops) == len(graph.judged)
        else graph.present._replace(steady=state.steady)
    )


def _is_random_match(state: State) -> Mask:
    """For each judged measurement, whether it is out, alone, and has nothing right."""
    pairs = zip(state.graph.groups, state.densities, strict=True)
    is_random = [densities.is_random_match & (state.events_of(group).sizes == 1) for group, densities in pairs]
    return np.concatenate(is_random) & ~state.is_in


def _rejected_runs(state: State) -> Iterator[Indices]:
    """But for short ones that would need a large slip, which they cannot pay for."""
    if events := state.events:
        reach = _WITHIN_REACH * chi2_quantile(0.999, state.graph.groups[0].dim)
        for leader in np.flatnonzero(events.is_leader & (events.sizes > 1) & ~state.is_in[: len(events.sizes)]):
            run = np.flatnonzero(events.leaders == leader)
            if len(run) >= _RUN_FOR_A_SLIP or state.densities[0].chi2[run].min() < reach:
                yield run


def _rejected_streaks(state: State) -> Iterator[Indices]:
    """Of each kind that is no loop, the long rows of rejected ones, but for any that fits neither neighbour."""
    for group, innovations in list(zip(state.graph.groups, state.innovations, strict=True))[bool(state.graph.loops) :]:
        is_out, residuals = ~state.is_in[group.members], innovations.residuals
        for first, stop in runs(is_out):
            steps, sizes = (
                np.square(each).sum(axis=1) for each in (np.diff(residuals[first:stop], axis=0), residuals[first:stop])
            )
            is_smooth = steps < np.maximum(agreement_limit(group.dim), sizes[1:] / NARROW)
            members = first + np.flatnonzero(np.r_[is_smooth, False] | np.r_[False, is_smooth])
            if len(members) >= LONG_STREAK and not state.graph.judged[group.members.start + first].landmarks:
                yield group.members.start + members


def _rejected_sightings(state: State) -> Iterator[Indices]:
    """Those of each landmark that is more often rejected than accepted."""
    sightings: dict[int, list[int]] = {}
    for place in range(len(state.graph.loops), len(state.weights)):
        for key in state.graph.judged[place].landmarks:
            sightings.setdefault(key, []).append(place)
    for places in map(np.array, sightings.values()):
        if 2 * len(rejected := places[~state.is_in[places]]) > len(places) + 1:
            yield rejected


def _nats_to_replace(state: State, best: State) -> float:
    """A tie goes to the map that uses more of the measurements, and otherwise to the one in force."""
    if _is_same(state, best) and state.model.slips and state.steady.found == best.steady.found:
        return 2 * MARGIN
    return 0.0 if state.is_in.sum() > best.is_in.sum() else _NATS_TO_REPLACE


def _differ(state: State, other: State) -> bool:
    return bool((state.is_in != other.is_in).mean() > _FEW)


def _is_same(state: State, other: State) -> bool:
    return bool((state.is_in == other.is_in).all())
