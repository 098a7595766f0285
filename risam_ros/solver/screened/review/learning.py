"""Fits the scales of the noise and the shares of the mixtures, one step of expectation maximisation at a time."""

import math
from dataclasses import replace

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.screened.model.errors import mahalanobis
from risam_ros.solver.screened.model.model import STATED, TILT, WIDER, YAW, Model
from risam_ros.solver.screened.model.record import MARGIN
from risam_ros.solver.screened.smoothing.skeleton import BETWEEN

from .edges import summed
from .posterior import PROBES, outer_mean
from .state import State

_PRICES_OF_LESS, _PRICE_OF_MORE = np.array([4.0, 0.4, 0.4, 0.4]), 2.0
"""Nats for each factor of e from the given sigma. More noise lets more in, so it takes more evidence. So does leaving a
stated sigma."""
_LOWEST = np.array([0.1, 2e-3, 2e-3, 2e-3])
"""Very precise data can fit far better than was stated, but not everywhere. So a stated sigma is kept within reach."""
_HIGHEST, _LONGEST_STRIDE = 1e3, 4.0
_EXACT = 1e-12
"""Residuals with less of their expected chi-square come from made-up data, and say nothing of the noise."""
LEVEL = 1e-3
"""The scale of the tilt of odometry that knows gravity."""
_NATS_FOR_LEVEL = 5.0
_PAUSES_TESTED = 16


def learn(state: State) -> tuple[Model, float]:
    """The model after one step, and about how many nats that step gains."""
    graph, model, kinds = state.graph, state.model, dict(state.model.kinds)
    odometry, gain = _rescaled(state, model.odometry, graph.learnt_parts, state.roots[0], graph.edge_rows)
    # Loops with no heading fit a path that is bent round to any look-alike, so they cannot show much more noise.
    odometry = odometry if graph.has_headings else np.minimum(odometry, WIDER)
    for group, root, densities in zip(graph.groups, state.roots[1:], state.densities, strict=True):
        errors, is_in, events = state.errors(group), state.is_in[group.members], state.events_of(group)
        # A factor that is no loop may stand for more than noise, as a fix does for its receiver's wander.
        # So does a loop with a free heading: its sigma is how far apart two places may be and still look the same.
        is_pose = events is state.events and graph.has_headings
        lowest = _LOWEST if is_pose else np.ones(len(odometry))
        first = _first_guess(model) if events is state.events else np.ones(len(odometry))
        parts = group.parts * first[:, None, None, None] ** 2
        scales, own_gain = _rescaled(
            state, errors.scales / first, parts, root * is_in[:, None, None], group.rows, lowest / first
        )
        scales = scales * first
        errors, by_shares = errors.refitted(densities, is_in, ~is_in & events.is_leader)
        kinds[group.kind], gain = replace(errors, scales=scales), gain + own_gain + 2 * by_shares
    return replace(model, odometry=odometry, kinds=kinds), gain


def price(model: Model) -> float:
    """Minus the log prior of the scales."""
    kinds = (
        each.scales / (_first_guess(model) if kind[0] in BETWEEN.values() else 1) for kind, each in model.kinds.items()
    )
    logs = np.log(np.array([model.odometry, *kinds]))
    return float(np.maximum(_PRICE_OF_MORE * logs, -_PRICES_OF_LESS * logs).sum())


def levelled(state: State) -> State:
    """With no drift in tilt, if that fits as well as any, and clearly better than tilt that drifts as yaw does."""

    is_tilt = np.arange(len(state.model.odometry)) == TILT

    def with_tilt(scale: float) -> State:
        return replace(state, model=replace(state.model, odometry=np.where(is_tilt, scale, state.model.odometry)))

    level, like_yaw = with_tilt(LEVEL), with_tilt(state.model.odometry[[YAW, TILT]].max())
    fit = level.log_likelihood()
    return level if fit > state.log_likelihood() - 1 and fit > like_yaw.log_likelihood() + _NATS_FOR_LEVEL else state


def are_pauses_harmless(state: State) -> bool:
    """Whether the loops have shown the edges with a pause in them to be as good as any, all of them together."""
    graph, posterior, size = state.graph, state.posterior, len(state.graph.axes)
    firsts = np.cumsum([0, *map(len, graph.edges)])
    paused = [
        first + edges.nodes.searchsorted(edges.pauses) - 1 for first, edges in zip(firsts, graph.edges, strict=False)
    ]
    if not len(numbers := np.unique(np.concatenate([np.empty(0, int), *paused]))[-_PAUSES_TESTED:]):
        return False
    covariances = summed(graph.edge_parts, state.model.odometry)
    rows, usual = (size * numbers[:, None] + np.arange(size)).ravel(), np.median(covariances.diagonal(0, 1, 2), axis=0)
    # The Bayes factor is how much likelier no motion is after the loops than before them.
    after = posterior.covariance(posterior.raw_jacobian[rows]) + np.diag(np.tile(usual, len(numbers)))
    chi2, log_det = mahalanobis(posterior.raw_residual[rows], after)
    return bool(np.linalg.slogdet(covariances[numbers])[1].sum() - log_det - chi2 > 4 * MARGIN)


def _first_guess(model: Model) -> Matrix:
    """Of the loops' scales. Whoever misstates the odometry's noise is likely to misstate theirs alike."""
    return np.where(np.arange(len(model.odometry)) == STATED, model.odometry, 1.0)


def _rescaled(
    state: State, scales: Matrix, parts: Matrix, root: Matrix, rows: slice, lowest: Matrix = _LOWEST
) -> tuple[Matrix, float]:
    """Each variance grows by its part of the squared residuals, over its part of the redundancy."""
    posterior, size, new, gain = state.posterior, root.shape[1], scales.copy(), 0.0
    forces = root.swapaxes(1, 2) @ posterior.residual[rows].reshape(-1, size, 1)
    expected = outer_mean(root.swapaxes(1, 2) @ posterior.probes[1][rows].reshape(-1, size, PROBES))
    seen = forces * forces.swapaxes(1, 2)
    for place, (part, scale) in enumerate(zip(parts, scales.tolist(), strict=True)):
        squares, redundancy = scale**2 * float(np.vdot(part, seen)), scale**2 * float(np.vdot(part, expected))
        if not part.any() or squares < _EXACT * redundancy:
            continue
        redundancy = max(redundancy, 1e-300)
        if_less = scale * math.sqrt((squares + _PRICES_OF_LESS[place]) / redundancy)
        if_more = scale * math.sqrt(squares / (redundancy + _PRICE_OF_MORE))
        wanted = if_less if if_less < 1 or scale < 1 else if_more
        wanted = min(wanted, 1.0) if scale < 1 else max(wanted, 1.0) if if_less >= 1 else wanted
        new[place] = min(max(wanted, scale / _LONGEST_STRIDE, lowest[place]), scale * _LONGEST_STRIDE, _HIGHEST)
        gain += max(redundancy, squares, _PRICES_OF_LESS[place]) * math.log(new[place] / scale) ** 2
    return new, gain
