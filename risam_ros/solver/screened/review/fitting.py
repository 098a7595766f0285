"""Takes one start uphill, and gives the score by which the ends of several are compared."""

import math
from collections.abc import Callable, Generator, Iterable
from dataclasses import replace

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.chi2 import chi2_quantile
from risam_ros.solver.params import RiSAMParams
from risam_ros.solver.screened.model.errors import mahalanobis
from risam_ros.solver.screened.model.record import Record

from . import learning, moves, plausibility, slips, steadying
from .posterior import UnsolvableError
from .state import Mask, State

Fitting = Generator[None, None, State]
Kernel = Callable[[Matrix], Matrix]
"""From chi-squares to weights."""
CAUCHY: list[Kernel] = [lambda chi2: 1 / (1 + chi2)] * 10
_MOST_ROUNDS, _FEWEST_TO_LEARN_FROM = 15, 6
_MOST_CHOICES = 3
_SETTLED_NATS = 1.0
_SETTLED_SHARE = 0.002
"""Of the verdicts. A round that changes no more, and gains no more than `_SETTLED_NATS` on the scales, is the last."""
_NEGLIGIBLE_WEIGHT = 1e-9


def graduated(state: State, kernels: Iterable[Kernel]) -> Fitting:
    """Reweighted least squares on all that is in, one step for each kernel. What then misfits is put out."""
    is_in, is_fixed = state.is_in, state.scene.is_fixed
    for kernel in kernels:
        yield
        weights = np.where(is_fixed, 1.0, is_in * kernel(state.misfits()))
        state = steadying.stepped(state.reweighted(weights * (weights > _NEGLIGIBLE_WEIGHT)))
    limits = np.concatenate([np.full(len(g.spreads), chi2_quantile(0.999, g.dim)) for g in state.graph.groups])
    return state.reweighted(np.where(is_fixed | (is_in & (state.misfits() < limits)), 1.0, 0.0))


def insisted(state: State, held: Mask) -> Fitting:
    """With these in, and whatever has to give way to them given way."""
    state = state.reweighted(np.where(held, 1.0, state.weights))
    # Sightings need not agree with each other, so the most of them decide.
    if state.graph.judged[int(held.argmax())].landmarks:
        return (yield from graduated((yield from state.converged()), CAUCHY))
    for _ in range(_MOST_ROUNDS // 3):
        # Not converged first: while the map is unbent, the run's offset is one twist, and places a slip exactly.
        yield
        released = _released(state, held | state.scene.is_fixed, True)
        if released.model.slips == state.model.slips and (released.is_in == state.is_in).all():
            break
        state = yield from released.converged()
    return state


def without_detour(state: State) -> Fitting:
    """Without its last two slips, and with the measurements between them out, but for loops."""
    first, second = sorted(state.loosened(), key=lambda slip: (slip.chain.serial, slip.start))[-2:]
    keys = set(first.chain.keys[first.start + 1 : second.end]) if first.chain is second.chain else set()
    goes = np.array([not each.loop and not keys.isdisjoint(each.given.keys) for each in state.graph.judged])
    slips_left = tuple(slip for slip in state.model.slips if slip not in (first, second))
    weights = state.weights * (state.scene.is_fixed | ~goes)
    return (yield from replace(state, model=replace(state.model, slips=slips_left), weights=weights).converged())


def improved(state: State, params: RiSAMParams) -> Fitting:
    """Rounds of new verdicts, weights and scales, each from the innovations of the round before."""
    is_fixed, has_placed_slips = state.scene.is_fixed, not params.graduate
    was_in = state.is_in
    for _ in range(_MOST_ROUNDS):
        state = yield from steadying.converged(state)
        model, gain = (
            learning.learn(state) if params.calibrate and len(is_fixed) >= _FEWEST_TO_LEARN_FROM else (state.model, 0.0)
        )
        yield
        released = _released(state, is_fixed, params.graduate)
        soft = np.concatenate([densities.weights for densities in state.densities])
        weights = np.where(released.is_in, np.where(is_fixed, 1.0, soft), moves.admit(state, was_in))
        was_in = was_in | state.is_in
        changes = np.count_nonzero((weights > 0) != state.is_in)
        has_slipped = released.model.slips != state.model.slips
        if has_slipped:  # Noise that was fitted to the strain of a slip would hide it.
            model, has_placed_slips = state.model, False
        if not has_slipped and changes <= _SETTLED_SHARE * len(weights) and gain < _SETTLED_NATS:
            if has_placed_slips or not state.model.slips:
                if not changes and gain <= _SETTLED_NATS / 10:
                    return state
                return (yield from replace(state, model=model, weights=weights).converged())
            state, has_placed_slips = (yield from _with_slips_placed(state, is_fixed)), True
        else:
            state = replace(state, model=replace(model, slips=released.model.slips), weights=weights)
    return (yield from state.converged())


def with_errors_chosen(state: State, params: RiSAMParams, kernels: Iterable[Kernel] = ()) -> Fitting:
    """Fit the noise and the verdicts to its steady errors, and then choose among those again."""
    state = (yield from graduated(state, kernels)) if kernels else state
    for _ in range(_MOST_CHOICES):
        if plausibility.is_curled(state):
            raise UnsolvableError
        state = yield from improved(state, params)
        if (fit := steadying.choice(state)).kinds == state.steady.found:
            break
        state = steadying.with_fit(state, fit)
    return state


def advantage(state: State, other: State) -> float:
    """The log odds of one explanation against another.

    What both reject is left out. It says little of the map, and the false loops' own quirks would drown that little.
    """
    unreached = [0.0 if each.is_linear else each.posterior.gain / 2 for each in (state, other)]
    dearer = steadying.cost(state) - steadying.cost(other)
    is_moot = _let_in_by_a_slip(state, other) | _let_in_by_a_slip(other, state)
    state, other = (each.reweighted(each.weights * ~is_moot) if is_moot.any() else each for each in (state, other))
    counts = state.is_in | other.is_in
    rest = [other.record_of(group, ~counts) for group in other.graph.groups]
    scores = [_score(each, counts, rest) for each in (state, other)]
    # The loser has not fitted its noise to the runs that it rejects, so it may try the winner's.
    loser, winner = (state, other) if scores[0] < scores[1] else (other, state)
    if loser.is_in.sum() < (counts & ~loser.is_in).sum():
        kinds = {
            kind: replace(loser.model.errors(kind), scales=each.scales) for kind, each in winner.model.kinds.items()
        }
        retried = _score(
            replace(loser, model=replace(loser.model, odometry=winner.model.odometry, kinds=kinds)), counts, rest
        )
        scores[loser is other] = max(retried, scores[loser is other])
    return scores[0] - unreached[0] - scores[1] + unreached[1] - dearer


def _let_in_by_a_slip(state: State, other: State) -> Mask:
    """The loops that only the first accepts, and that end inside a slip that only it has."""
    own = tuple(slip for slip in state.model.slips if slip not in other.model.slips)
    return state.scene.slipping.holds(own) & state.is_in & ~other.is_in


def _score(state: State, counts: Mask, rest: list[Record]) -> float:
    """The log of the marginal likelihood times the prior, by Laplace's approximation."""
    graph, model, total = state.graph, state.model, 0.0
    is_false = counts & ~state.is_in
    whole, follows = _with_false_runs(state, is_false)
    for place, group in enumerate(graph.groups):
        inside = whole.is_in[group.members]
        total += state.if_false(group)[(is_false & ~follows)[group.members]].sum()
        total += state.record_of(group, counts).plus(rest[place]).log_prior
        # The solve took each true one for a Gaussian. Put the mixture in its place.
        own, weights = whole.innovations[place].of(inside), whole.weights[group.members][inside]
        chi2, log_det = mahalanobis(own.residuals, own.drift + own.noise / weights[:, None, None])
        total += (whole.densities[place].true[inside] + (chi2 + log_det + group.dim * math.log(math.tau)) / 2).sum()
    return float(total + whole.log_likelihood() - learning.price(model) - slips.price(model.slips))


def _with_false_runs(state: State, is_false: Mask) -> tuple[State, Mask]:
    """With each false run back in the problem, and its members' shared offset as one more unknown.

    Also returns which of them follow another. One that the others explain no better than chance is left out.
    """
    graph, whole, follows = state.graph, state, np.zeros(len(is_false), bool)
    members = np.flatnonzero(is_false[: len(graph.loops)])
    roughness: Matrix = np.ones(len(graph.loops))
    if not state.events:
        return state, follows
    for is_last in (False, True):
        _, firsts, runs, sizes = np.unique(state.events.numbers[members], True, True, True)
        members, own_leaders = members[sizes[runs] > 1], members[firsts][runs][sizes[runs] > 1]
        if not len(members):
            return state, follows
        leaders, weights = np.full(len(graph.loops), -1), state.weights.copy()
        leaders[members], weights[members] = own_leaders, roughness[members]
        whole = replace(state, linearization=graph.with_offsets(state.linearization, leaders), weights=weights)
        if is_last:
            follows[members] = members != own_leaders
        else:
            roughness = whole.densities[0].weights
            members = members[whole.densities[0].true[members] > state.densities[0].false[members]]
    return whole, follows


def _released(state: State, held: Mask, may_slip: bool) -> State:
    # Loops with no heading fit a path that is folded on itself as well as a straight one, so they cannot show a slip.
    goes, slipped = moves.release(state, held, () if may_slip and state.graph.has_headings else None)
    return replace(state, weights=state.weights * ~goes, model=replace(state.model, slips=state.model.slips + slipped))


def _with_slips_placed(state: State, held: Mask) -> Fitting:
    """Find the slips afresh in the map that they have mended. So one that is needless goes, and one that was put
    roughly moves."""
    is_open = state.scene.slipping.is_open
    if not (known := tuple(filter(is_open, state.model.slips))):
        return state
    state = yield from state.converged()
    folded = tuple(slip for slip in state.model.slips if not is_open(slip))
    is_moot = state.scene.slipping.holds(known) & ~state.scene.is_fixed
    tight = replace(state, model=replace(state.model, slips=folded), weights=state.weights * ~is_moot)
    goes, slipped = moves.release(tight, held, known)
    return replace(state, weights=state.weights * ~goes, model=replace(state.model, slips=folded + slipped))
