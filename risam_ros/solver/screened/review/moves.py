"""Changes of verdict that raise the likelihood.

The probes give a short list. Its exact joint covariance then lets the best be taken one after another, each judged
with the ones before it done, so that two which explain the same strain are not both taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.screened.model.errors import Innovations, mahalanobis
from risam_ros.solver.screened.model.model import Stretch
from risam_ros.solver.screened.model.record import MARGIN

from . import slips
from .graph import Group
from .posterior import PROBES, blocks_at, outer_mean
from .state import Mask, State

_SHORT_LIST, _SHORT_LIST_OF_SLIPS, _STRAINED_EDGES = 16, 12, 100
_WORTH_A_LOOK, _WORTH_DOING = -1.5, 0.3
"""Gains in nats, by the probes and exactly."""
_NEAR_SINGULAR = 1e-12
_UNTESTED = 100.0
"""A link whose drift is so many times its noise has met no rival."""

Gains = Callable[[Indices, Matrix, Matrix], tuple[Matrix, Matrix]]
"""For some options, with their vectors and their blocks of the Gram matrix: the gain of each, and the inverse of the
pivot by which taking it is eliminated."""


class Options(NamedTuple):
    """Unknowns that could be added to the problem, each with as many columns as the others."""

    columns: sparse.csr_matrix
    size: int
    gains: Gains


def admit(state: State, was_in: Mask) -> Matrix:
    """The weight at which each judged measurement that is out should come in, or 0.

    One that `was_in` has already had its chance to show a slip.
    """
    weights = np.zeros(len(state.weights))
    for group, innovations, densities in zip(state.graph.groups, state.innovations, state.densities, strict=True):
        odds = state.prior_odds(group)
        is_strict = was_in[group.members]
        rough = np.where(is_strict, densities.evidence, densities.lenient_evidence) + odds
        rough[state.is_in[group.members]] = -np.inf
        listed = _best(rough, _SHORT_LIST)
        taken = _admit_exactly(state, group, listed, innovations.of(listed), odds[listed], is_strict[listed])
        weights[group.members] = np.where(_is_plain(rough, innovations, listed), densities.weights, 0)
        weights[group.members][listed[taken]] = densities.weights[listed[taken]]
    return weights


def release(state: State, held: Mask, known: tuple[Stretch, ...] | None) -> tuple[Mask, tuple[Stretch, ...]]:
    """Which judged measurements should go out, alone or as a run, and which stretches slipped.

    Each is an unknown that takes the strain off some rows, so they all compete. The `known` slips, which `state`
    lacks, are on the short list whatever the probes say. With None there are no slips.
    """
    goes, options, members = np.zeros(len(held), bool), [], []
    is_alone = np.concatenate(
        [
            (each.drift.diagonal(0, 1, 2) > _UNTESTED * each.noise.diagonal(0, 1, 2)).any(axis=1)
            for each in state.innovations
        ]
    )
    for group, innovations, densities in zip(state.graph.groups, state.innovations, state.densities, strict=True):
        is_free = (state.is_in & ~held & ~(state.scene.is_bridge & is_alone))[group.members]
        rough = np.where(is_free, -densities.lenient_evidence - state.prior_odds(group), -np.inf)
        listed = _best(rough, _SHORT_LIST)
        goes[group.members] = _is_plain(rough, innovations, listed)
        if events := [listed[place : place + 1] for place in range(len(listed))] + _doubtful_runs(
            state, group, is_free
        ):
            options.append(_offsets(state, group, events))
            members.append([group.members.start + event for event in events])
    chosen: dict[int, tuple[Matrix, float]] = {}
    if known is not None and (stretches := _doubtful_stretches(state, known)):
        options.append(_slip_options(state, stretches, chosen, len(known)))
    if not options:
        return goes, ()
    columns, posterior = sparse.hstack([each.columns for each in options], format="csc"), state.posterior
    gram = (columns.T @ columns).toarray() - posterior.covariance(columns.T @ posterior.jacobian)
    kinds = [(each.columns.shape[1] // each.size, each.size, each.gains) for each in options]
    slipped = []
    for kind, number in _greedy(columns.T @ posterior.residual, gram, kinds):
        if kind < len(members):
            goes[members[kind][number]] = True
        elif stretches:
            slipped.append(
                state.scene.slipping.stretch(stretches.firsts[number], stretches.stops[number], *chosen[number])
            )
    return goes, tuple(slipped)


def _greedy(vector: Matrix, gram: Matrix, kinds: list[tuple[int, int, Gains]]) -> list[tuple[int, int]]:
    """Take the best option and eliminate it, for as long as one gains. Each kind has a count, a size and its gains."""
    firsts = np.cumsum([0, *(count * size for count, size, _ in kinds)])
    left = [np.arange(count) for count, _, _ in kinds]
    taken: list[tuple[int, int]] = []
    while True:
        best = _WORTH_DOING, -1, 0, np.empty(0, int), np.empty(0)
        for kind, (_, size, gains) in enumerate(kinds):
            if len(numbers := left[kind]):
                rows = firsts[kind] + size * numbers[:, None] + np.arange(size)
                gain, pivots = gains(numbers, vector[rows], gram[rows[:, :, None], rows[:, None]])
                if gain[place := int(np.nan_to_num(gain, nan=-np.inf).argmax())] > best[0]:
                    best = float(gain[place]), kind, int(numbers[place]), rows[place], pivots[place]
        _, kind, number, rows, pivot = best
        if kind < 0:
            return taken
        taken.append((kind, number))
        left[kind], spread = left[kind][left[kind] != number], gram[:, rows] @ pivot
        vector, gram = vector - spread @ vector[rows], gram - spread @ gram[rows]


def _admit_exactly(
    state: State, group: Group, listed: Indices, innovations: Innovations, odds: Matrix, is_strict: Mask
) -> list[int]:
    if not len(listed):
        return []
    rows = (group.rows.start + group.dim * listed[:, None] + np.arange(group.dim)).ravel()

    def gains(numbers: Indices, residuals: Matrix, drift: Matrix) -> tuple[Matrix, Matrix]:
        own = innovations.of(numbers)._replace(residuals=residuals, drift=_positive(drift))
        densities = state.errors(group).densities(own)
        evidence = np.where(is_strict[numbers], densities.evidence, densities.lenient_evidence)
        return evidence + odds[numbers], np.asarray(
            np.linalg.inv(own.drift + own.noise / densities.weights[:, None, None])
        )

    drift = state.posterior.covariance(state.posterior.raw_jacobian[rows])
    return [number for _, number in _greedy(innovations.residuals.ravel(), drift, [(len(listed), group.dim, gains)])]


def _offsets(state: State, group: Group, events: list[Indices]) -> Options:
    """For each event, the offset that its members would share if it were false."""
    graph, posterior, size = state.graph, state.posterior, group.dim
    sizes = np.array([len(event) for event in events], int)
    members, owners = np.concatenate([np.empty(0, int), *events]), np.arange(len(events)).repeat(sizes)
    leaders = np.array([event[len(event) // 2] for event in events], int)
    blocks = np.eye(size)[None].repeat(len(members), axis=0)
    if len(members) > len(events):
        blocks = graph.transports(
            state.linearization.point.poses, *(graph.edge_count + np.array([members, leaders[owners]]))
        )
    shape = len(posterior.residual), size * len(events)
    columns = posterior.whiten @ blocks_at(blocks, group.rows.start + size * members, size * owners, shape)
    record, own = state.events_of(group).record, state.innovations[graph.groups.index(group)].of(leaders)
    odds = np.where(sizes > 1, [record.event_odds(each) for each in sizes.tolist()], state.prior_odds(group)[leaders])
    # A run's members may share an error as large as one's own noise. So only a lone one's noise is taken off again.
    own_noise = own.noise * ((sizes == 1) / state.weights[group.members][leaders])[:, None, None]

    def gains(numbers: Indices, forces: Matrix, stiffness: Matrix) -> tuple[Matrix, Matrix]:
        covariances = _inverse(stiffness, own.noise[numbers])
        drift = _positive(covariances - own_noise[numbers])
        innovations = own.of(numbers)._replace(residuals=(covariances @ forces[:, :, None])[:, :, 0], drift=drift)
        return -state.errors(group).densities(innovations).lenient_evidence - odds[numbers], covariances

    return Options(columns, size, gains)


def _doubtful_runs(state: State, group: Group, is_free: Mask) -> list[Indices]:
    events = state.events_of(group)
    order = events.numbers.argsort(kind="stable")
    runs = [
        run for run in np.split(order, np.bincount(events.numbers).cumsum()[:-1]) if len(run) > 1 and is_free[run].all()
    ]
    if not runs:
        return []
    return [runs[number] for number in _best(_rough_gains(state, _offsets(state, group, runs)), _SHORT_LIST // 4)]


def _doubtful_stretches(state: State, known: tuple[Stretch, ...]) -> slips.Stretches | None:
    graph, posterior, slipping, size = state.graph, state.posterior, state.scene.slipping, len(state.graph.axes)
    redundancy = outer_mean(posterior.probes[1][graph.edge_rows].reshape(-1, size, PROBES)) + _NEAR_SINGULAR * np.eye(
        size
    )
    strain = mahalanobis(posterior.residual[graph.edge_rows].reshape(-1, size), redundancy)[0]
    strained = _best(strain / 2 - size - slips.next_price(len(state.model.slips)) + _WORTH_A_LOOK, _STRAINED_EDGES)
    if not len(strained) and not known:
        return None
    stretches = slipping.around(strained, known)
    listed = _best(_rough_gains(state, _slip_options(state, stretches, {})), _SHORT_LIST_OF_SLIPS)
    listed = np.union1d(np.arange(len(known)), listed)
    return slips.Stretches(stretches.firsts[listed], stretches.stops[listed]) if len(listed) else None


def _slip_options(
    state: State, stretches: slips.Stretches, chosen: dict[int, tuple[Matrix, float]], known: int = 0
) -> Options:
    """`chosen` is kept up with the best sigmas for each. The first few are `known`, and win a near tie."""
    posterior, slipping, size = state.posterior, state.scene.slipping, len(state.graph.axes)
    edges, owners, shares = slipping.shares(stretches)
    total, count = len(stretches.firsts), len(state.model.slips)
    blocks = shares[:, None, None] * np.eye(size)
    columns = posterior.whiten @ blocks_at(blocks, size * edges, size * owners, (len(posterior.residual), size * total))
    is_free = slipping.are_free(stretches, state.model.slips)
    sigmas, rarities = slipping.sizes(stretches, state.model.odometry)

    def gains(numbers: Indices, forces: Matrix, stiffness: Matrix) -> tuple[Matrix, Matrix]:
        own, each = sigmas[numbers], np.arange(len(numbers))
        products = own[..., :, None] * own[..., None, :]
        information = np.eye(size) + products * _positive(stiffness)[:, None]
        chi2, log_det = mahalanobis(own * forces[:, None], information)
        each_gain = (chi2 - log_det) / 2 - rarities[numbers]
        best = each_gain.argmax(axis=1)
        chosen.update(
            zip(
                numbers.tolist(), zip(sigmas[numbers, best], rarities[numbers, best].tolist(), strict=True), strict=True
            )
        )
        pivots = products[each, best] * np.linalg.inv(information[each, best])
        # Those that are no longer among `numbers` have been taken, and slips do not overlap.
        taken = np.setdiff1d(np.arange(total), numbers)
        overlaps = (stretches.firsts[numbers, None] < stretches.stops[taken]) & (
            stretches.stops[numbers, None] > stretches.firsts[taken]
        )
        is_possible = is_free[numbers] & ~overlaps.any(axis=1)
        return np.where(
            is_possible, each_gain[each, best] - slips.next_price(count) + MARGIN * (numbers < known), -np.inf
        ), pivots

    return Options(columns, size, gains)


def _rough_gains(state: State, options: Options) -> Matrix:
    columns, size, gains = options
    if not columns.shape[1]:
        return np.empty(0)
    forces = (columns.T @ state.posterior.residual).reshape(-1, size)
    draws = (columns.T @ state.posterior.probes[1]).reshape(-1, size, PROBES)
    return gains(np.arange(len(forces)), forces, outer_mean(draws))[0]


def _best(gains: Matrix, count: int) -> Indices:
    best = np.argsort(-gains, kind="stable")[:count]
    return best[gains[best] > _WORTH_A_LOOK]


def _is_plain(gains: Matrix, innovations: Innovations, listed: Indices) -> Mask:
    """Beyond the short list, a change is made only if it hardly moves the map."""
    drift, noise = innovations.drift.diagonal(0, 1, 2), innovations.noise.diagonal(0, 1, 2)
    is_plain = (gains > -_WORTH_A_LOOK) & (drift < 4 * noise).all(axis=1)
    is_plain[listed] = False
    return np.asarray(is_plain)


def _positive(matrices: Matrix) -> Matrix:
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * values.clip(0)[:, None] @ vectors.swapaxes(1, 2))


def _inverse(stiffness: Matrix, noise: Matrix) -> Matrix:
    """In the units of the noise, rounding leaves no stiffness less than `_NEAR_SINGULAR`."""
    roots = np.linalg.cholesky(noise)
    values, vectors = np.linalg.eigh(roots.swapaxes(1, 2) @ stiffness @ roots)
    return np.asarray(roots @ vectors / values.clip(_NEAR_SINGULAR)[:, None] @ (roots @ vectors).swapaxes(1, 2))
