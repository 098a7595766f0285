"""What the ends of a review say: of the noise, and of how sure the best one is."""

import math
from typing import NamedTuple

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.chi2 import chi2_quantile
from risam_ros.solver.results import LearntNoise
from risam_ros.solver.screened.model.errors import NARROW
from risam_ros.solver.screened.model.model import STATED, TILT, WIDER
from risam_ros.solver.screened.model.record import FAR_SHARE

from .learning import LEVEL
from .review import Ending, steady_twins
from .state import Mask, State

_CLOSE_CALL, _OPEN_CALL = math.log(20), 10.0
"""Log odds below which the other explanation cannot be set aside: as a rule, and while its loops keep coming."""
_OTHER_MAP_SHARE = 0.05
"""Of the map's radius. Two maps that differ by more, somewhere, are different maps."""
LONG_RUN, _MANY_RUNS = 12, 3
"""Rejected loops that are worth a word, and false runs that are more than an accident."""
FEWEST_FOR_NOISE, _FEWEST_TO_OFFER = 8, 6
"""Accepted measurements, before anything is said of stated noise, and of learnt noise."""


class Rival(NamedTuple):
    """Another map that is about as likely."""

    to_accept: tuple[int, ...]
    to_reject: tuple[int, ...]
    metres: float


def closest_rival(endings: list[Ending], has_slips: bool) -> Rival | None:
    """Of the other ends that are about as likely as the first, the one whose map differs most."""
    (best, score), rivals = (endings[0].state, endings[0].score), []
    for ending in endings[1:]:
        is_in = ending.state.is_in
        # While rejected loops keep coming, only the prior decides between a slip and a look-alike, and that is rough.
        is_going_on = is_in[-1] and not best.is_in[-1] and (is_in >= best.is_in).all()
        is_close = ending.score > score - (_OPEN_CALL if is_going_on else _CLOSE_CALL)
        # A slip is told anyway, so the map without it is not.
        if is_close and (not has_slips or (is_in > best.is_in).any()) and (rival := _rival(best, ending.state)):
            rivals.append(rival)
    return max(rivals, key=lambda rival: rival.metres, default=None)


def twin_m(endings: list[Ending]) -> float:
    """How far off the map is if it is another steady error that the robot has, or 0 if that makes no other map."""
    best = endings[0].state
    metres = max((_apart_m(best, twin) for twin in steady_twins(endings, _CLOSE_CALL)), default=0.0)
    return metres if metres and metres > FAR_SHARE * _radius(best) else 0.0


def noise_scale(state: State) -> float:
    """Of what is stated: the geometric mean over the odometry and each kind, by their shares of the redundancy."""
    graph, posterior = state.graph, state.posterior
    stated: list[tuple[Matrix, Matrix, slice, Mask]]
    stated = [(state.model.odometry, graph.learnt_parts, graph.edge_rows, np.ones(graph.edge_rows.stop, bool))]
    stated += [(state.errors(g).scales, g.parts, g.rows, state.is_in[g.members].repeat(g.dim)) for g in graph.groups]
    logs = squares = redundancy = 0.0
    for scales, parts, rows, is_in in stated:
        if parts[STATED].any():
            own = float(np.square(posterior.probes[1][rows][is_in]).mean(axis=1).sum())
            logs, redundancy = logs + own * math.log(scales[STATED]), redundancy + own
            squares += float(np.square(posterior.residual[rows]).sum())
    # What is left in the residuals counts too, as the fitted scales keep near the stated ones.
    return math.exp(logs / redundancy) * math.sqrt(squares / redundancy) if min(squares, redundancy) > 1e-6 else 1.0


def learnt_noise(state: State) -> LearntNoise | None:
    graph = state.graph
    if not graph.loops or state.is_in[: len(graph.loops)].sum() < _FEWEST_TO_OFFER:
        return None

    def assumed(scales: Matrix, parts: Matrix) -> tuple[float | None, ...]:
        return tuple(scale if part.any() else None for scale, part in zip(scales[1:].tolist(), parts[1:], strict=True))

    odometry = assumed(state.model.odometry, graph.learnt_parts)
    loops = assumed(state.errors(graph.groups[0]).scales, graph.groups[0].parts)
    return LearntNoise(odometry, loops, bool(state.model.odometry[TILT] == LEVEL)) if any(odometry + loops) else None


def _radius(state: State) -> float:
    return float(state.graph.groups[0].spreads.max()) ** 0.5


def _apart_m(state: State, other: State) -> float:
    """The most by which two maps differ, once they are laid on each other."""
    ours, theirs = (each.poses()[:, :-1, -1] for each in (state, other))
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    left, _, right = np.linalg.svd(theirs.T @ ours)
    left[:, -1] *= np.linalg.det(left @ right)
    return float(np.linalg.norm(theirs @ left @ right - ours, axis=1).max())


def _rival(state: State, other: State) -> Rival | None:
    if not state.graph.loops:
        return None
    metres = _apart_m(state, other)
    ids = np.array([candidate.id for candidate in state.graph.judged])
    to_accept, to_reject = (tuple(ids[a.is_in & ~b.is_in].tolist()) for a, b in ((other, state), (state, other)))
    return Rival(to_accept, to_reject, metres) if metres > _OTHER_MAP_SHARE * _radius(state) else None


def let_in_by_stated_noise(state: State) -> list[int]:
    """The lone accepted loops that misfit grossly by the measure of the others."""
    if not (events := state.events) or (is_in := state.is_in[: len(events.sizes)]).sum() < FEWEST_FOR_NOISE:
        return []
    chi2, dim = state.densities[0].chi2, state.graph.groups[0].dim
    limit = NARROW * chi2_quantile(0.999, dim) * np.median(chi2[is_in]) / chi2_quantile(0.5, dim)
    is_far = _metres(state) > _OTHER_MAP_SHARE * _radius(state)
    return _ids(state, is_in & (events.sizes == 1) & is_far & (chi2 > limit))


def implausible_runs(state: State) -> list[int]:
    """The members of the rejected runs, if the best fit has to call most of the front end's runs false."""
    if not (events := state.events) or events.record.false_runs < _MANY_RUNS:
        return []
    # It may have taken some for true only by bending the odometry.
    is_bent = state.model.odometry.max() > WIDER or state.loosened()
    if events.record.false_followers < (1 if is_bent else 2) * events.record.true_followers + LONG_RUN:
        return []
    return _ids(state, (events.sizes > 1) & ~state.is_in[: len(events.sizes)])


def open_leaps(state: State) -> dict[int, float]:
    """The lone loops, in or out, that move the map far on little evidence: how far, by id."""
    if not (events := state.events):
        return {}
    group, metres = state.graph.groups[0], _metres(state)
    odds = state.densities[0].evidence + events.record.event_odds(1)
    is_lone = (~state.scene.is_fixed & ~state.scene.is_bridge)[group.members] & (events.sizes == 1)
    far = metres / (FAR_SHARE * _radius(state))
    places = [place for place in np.flatnonzero(is_lone & (far > 1)) if is_open(odds[place], far[place])]
    return {state.graph.loops[place].id: float(metres[place]) for place in places}


def is_open(log_odds: float, far: float) -> bool:
    """Of a lone loop that moves the map `far` times what counts as far. The farther, the surer it has to be."""
    return far > 1 and 0 < log_odds < _CLOSE_CALL + math.log(far)


def _metres(state: State) -> Matrix:
    """How far each loop moves its newer end, or would."""
    return np.asarray(np.linalg.norm(state.innovations[0].residuals[:, ~state.graph.is_angle], axis=1))


def _ids(state: State, loops: Mask) -> list[int]:
    return [state.graph.loops[place].id for place in np.flatnonzero(loops)]
