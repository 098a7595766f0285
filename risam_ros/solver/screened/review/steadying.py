"""Fits the steady errors of one explanation, and says which others its residuals point to."""

from collections.abc import Collection, Generator
from dataclasses import replace

import numpy as np

from risam_ros.solver.screened.model.model import STATED
from risam_ros.solver.screened.model.steadiness import Steadiness
from risam_ros.solver.steady import SIZES, SPANS, Evidence, Fit, Steady, mask_of

from .state import State

_SETTLED_NATS, _MOST_STEPS = 0.1, 5
_PARKED = 10.0
"""Times the usual duration of an edge."""
_FORGETTING = 2**0.5
"""What was known before poses were folded is a prior, with its sigmas times this: some of its data are still here."""


def evidence(state: State, kinds: Collection[Steady] | None = None) -> Evidence:
    """On these kinds. With None it is on all that are open, to choose among them: then a turn at a long standstill
    counts for nothing, since it may as well be a slip."""
    graph, posterior, steady = state.graph, state.posterior, state.steady
    is_choice = kinds is None
    kinds = tuple(kind for kind in graph.mending.possible if kind in (steady.open if kinds is None else kinds))
    derivatives = graph.mending.derivatives(steady.values, kinds)[:, graph.axes].reshape(-1, len(SIZES))
    columns = np.zeros((len(posterior.residual), len(SIZES) + 1))
    columns[: len(derivatives), :-1] = derivatives
    if is_choice and len(seconds := np.concatenate([[], *(edges.seconds for edges in graph.edges)])):
        parked = np.flatnonzero((seconds > _PARKED * np.median(seconds)).repeat(len(graph.axes)))
        columns[parked, -1] = columns[parked, SPANS[Steady.VEER_PER_SECOND].start]
    columns = posterior.whiten @ columns
    left = columns - posterior.jacobian @ posterior.solve(posterior.jacobian.T @ columns)
    left, parked_turn = left[:, :-1], left[:, -1]
    left = left - np.outer(parked_turn, parked_turn @ left) / (parked_turn @ parked_turn + 1e-12)
    # Any rotation is as likely as another, so its prior only steadies the fit.
    is_known = mask_of(kept(state))
    centres = np.where(is_known, graph.present.steady.values, steady.values * mask_of([Steady.LOOP_ROTATION]))
    sizes = np.where(is_known, np.minimum(_FORGETTING * graph.present.steady.sigmas, SIZES), SIZES)
    return Evidence(
        steady.values, left.T @ posterior.residual, left.T @ left, kinds, int(state.is_in.sum()), centres, sizes
    )


def kept(state: State) -> frozenset[Steady]:
    """The kinds that folded poses were mended by. Their evidence is folded too, so they stay."""
    is_folded = any(edges.nodes[0] for edges in state.graph.edges)
    return state.graph.present.steady.found if is_folded else frozenset()


def choice(state: State) -> Fit:
    """The kinds that its residuals pay for."""
    return evidence(as_stated(state)).best(kept(state))


def cost(state: State) -> float:
    return evidence(state, found).fit(found).cost if (found := state.steady.found) else 0.0


def with_fit(state: State, fit: Fit) -> State:
    return state.with_steady(Steadiness(fit.values, fit.kinds, state.steady.open, fit.sigmas))


def stepped(state: State) -> State:
    """One step of Gauss-Newton, on the steady errors too."""
    if found := state.steady.found:
        state = with_fit(state, evidence(state, found).fit(found))
    return state.stepped()


def converged(state: State) -> Generator[None, None, State]:
    state = yield from state.converged()
    for _ in range(_MOST_STEPS if (found := state.steady.found) else 0):
        if abs((fit := evidence(state, found).fit(found)).gain) < _SETTLED_NATS:
            break
        state = yield from with_fit(state, fit).converged()
    return state


def as_stated(state: State) -> State:
    """With no noise less than was stated. An error that stated noise covers is no error."""
    model, floor = state.model, np.arange(len(state.model.odometry)) == STATED
    if min(scales[STATED] for scales in (model.odometry, *(each.scales for each in model.kinds.values()))) >= 1:
        return state
    kinds = {kind: replace(each, scales=np.maximum(each.scales, floor)) for kind, each in model.kinds.items()}
    return replace(state, model=replace(model, odometry=np.maximum(model.odometry, floor), kinds=kinds))
