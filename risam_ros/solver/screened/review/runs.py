"""Groups loops into events. Two neighbours are one event if the short cycle through both of them closes."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.screened.model.errors import ROUGHNESS, mahalanobis
from risam_ros.solver.screened.model.record import Record, agreement_limit
from risam_ros.solver.screened.screening.ledger import Ledger
from risam_ros.solver.screened.screening.loop import NEIGHBOURING_STEPS, NEIGHBOURS
from risam_ros.solver.screened.smoothing import lie

from .edges import summed
from .graph import Graph

_PLACE_M = 0.25
_LOG_SHARES = np.log([0.3, 0.1, 0.05, 0.02])


class Events(NamedTuple):
    """Each array has an entry for each loop."""

    numbers: Indices
    sizes: Indices
    leaders: Indices
    """The middle member of its event."""
    places: Indices
    """How far the robot had come when it was made, roughly."""
    is_beside_accepted: NDArray[np.bool_]
    """Whether it agrees with an accepted neighbour."""
    record: Record

    @property
    def is_leader(self) -> NDArray[np.bool_]:
        return np.asarray(self.leaders == np.arange(len(self.leaders)))


class Neighbours:
    """The cycles through neighbouring loops, which depend on the odometry and not on the map.

    The exception is for rejected loops to different folded passes, whose older ends only the map ties together.
    """

    def __init__(self, graph: Graph, ledger: Ledger) -> None:
        loops = [candidate.loop for candidate in graph.loops if candidate.loop]
        ends = np.array([[*loop.old.rank, *loop.new.rank] for loop in loops])
        self._places = np.array([loop.new.chain.travelled_m[loop.new.step] // _PLACE_M for loop in loops], int)
        sites = ends[:, ::2] * 2**32 + ends[:, 1::2]
        holds = ledger.smoother.places.holds
        is_hung = [c.id in ledger.parked and holds(loop.old.key) for c, loop in zip(graph.loops, loops, strict=True)]
        near, far = _near_pairs(sites), _pairs_to_other_passes(sites, np.flatnonzero(is_hung))
        self._pairs = own, other = np.c_[near, far]
        self._is_far = is_far = np.arange(len(own)) >= near.shape[1]
        (old, old_drift), (new, new_drift) = _reckon(graph, ends[:, :2]), _reckon(graph, ends[:, 2:])
        gaps = old @ graph.loop_measured @ lie.inverse(new)
        to_own, own_from_other = lie.inverse(new[own]), lie.inverse(new[own]) @ new[other]
        closure = to_own @ lie.inverse(gaps[own]) @ gaps[other] @ new[own]
        if far.size:
            mapped = ledger.smoother.trajectory.pose_matrices([loops[row].old.key for row in far.ravel()])
            assert mapped is not None
            own_gap, other_gap = np.split(mapped @ lie.inverse(old[far.ravel()]) @ gaps[far.ravel()], 2)
            closure[is_far] = to_own[is_far] @ lie.inverse(own_gap) @ other_gap @ new[far[0]]
        self._residuals = lie.log(closure)[:, graph.axes] if len(own) else np.empty((0, len(graph.axes)))

        def drift(sums: Matrix, steps: Indices, frames: Matrix) -> Matrix:
            signs = np.sign(steps[own] - steps[other])[:, None, None]
            return np.array([lie.transformed(signs * (part[own] - part[other]), frames) for part in sums])

        on_old_side = drift(old_drift, ends[:, 1], to_own @ lie.inverse(gaps[other]))
        on_new_side = drift(new_drift, ends[:, 3], to_own)
        on_old_side[:, is_far] = on_new_side[:, is_far]  # As in `Loop.cycle_through_map`.
        self._odometry_parts = graph.on_axes(on_old_side + on_new_side)
        parts = [part[own] + lie.transformed(part[other], own_from_other) for part in graph.loop_parts]
        self._loop_parts = graph.on_axes(np.array(parts))

    def events(
        self, is_in: NDArray[np.bool_], odometry_scales: Matrix, loop_scales: Matrix, if_false: Matrix
    ) -> Events:
        """`if_false` is each loop's log density as a lone false one. Two rejected ones must beat that to agree."""
        count, drift = len(is_in), summed(self._odometry_parts, odometry_scales)
        noise, dim = summed(self._loop_parts, loop_scales), self._residuals.shape[1]
        chi2, log_det = mahalanobis(
            self._residuals[:, None], drift[:, None] + ROUGHNESS[:, None, None] * noise[:, None]
        )
        densities = np.logaddexp.reduce(-(chi2 + log_det + dim * math.log(math.tau)) / 2 + _LOG_SHARES, axis=1)
        is_likelier = densities > if_false[self._pairs].max(axis=0)
        agree = np.where(is_in[self._pairs].any(axis=0), chi2[:, 0] < agreement_limit(dim), is_likelier)
        agree &= ~(self._is_far & is_in[self._pairs].any(axis=0))
        own, other = self._pairs[:, agree]
        is_beside_accepted = np.zeros(count, bool)
        is_beside_accepted[np.r_[own[is_in[other]], other[is_in[own]]]] = True
        alike = is_in[own] == is_in[other]
        links = sparse.csr_matrix((np.ones(alike.sum()), (own[alike], other[alike])), (count, count))
        numbers = connected_components(links, directed=False)[1].astype(np.int64)
        sizes = np.bincount(numbers)
        leaders = numbers.argsort(kind="stable")[sizes.cumsum() - sizes + sizes // 2]
        record = Record.of(numbers, is_in, self._places)
        return Events(numbers, sizes[numbers], leaders[numbers], self._places, is_beside_accepted, record)


def _near_pairs(ends: Indices) -> Indices:
    """Each loop with its nearest neighbours, and with the loop before it if that is a neighbour too."""
    count, reach = len(ends), NEIGHBOURING_STEPS + 0.5
    nearest = cKDTree(ends).query(ends, NEIGHBOURS + 1, p=1, distance_upper_bound=reach)[1]
    before = np.where(np.abs(ends - np.roll(ends, 1, axis=0)).sum(axis=1) < reach, np.arange(count) - 1, -1)
    others = np.column_stack([nearest, before])
    pairs = np.array([np.arange(count).repeat(others.shape[1]), others.ravel()])
    pairs = pairs[:, (pairs[1] >= 0) & (pairs[1] < count) & (pairs[0] != pairs[1])]
    return np.asarray(np.unique(np.sort(pairs, axis=0), axis=1))


def _pairs_to_other_passes(ends: Indices, among: Indices) -> Indices:
    """Each of these loops with the last few before it whose newer ends alone are near its own."""
    pairs = np.concatenate([[among[:-back], among[back:]] for back in range(1, NEIGHBOURS + 1)], axis=1)
    steps = np.abs(ends[pairs[0]] - ends[pairs[1]])
    return np.asarray(pairs[:, (steps[:, 1] <= NEIGHBOURING_STEPS) & (steps.sum(axis=1) > NEIGHBOURING_STEPS)])


def _reckon(graph: Graph, sites: Indices) -> tuple[Matrix, Matrix]:
    """For each chain's serial and step: the dead-reckoned pose, and the parts of the drift up to it."""
    poses, drift = np.empty(graph.loop_measured.shape), np.empty(graph.loop_parts.shape)
    for edges in graph.edges:
        if len(rows := np.flatnonzero(sites[:, 0] == edges.chain.serial)):
            poses[rows] = edges.chain.reckoned[sites[rows, 1]]
            drift[:, rows] = edges.drift()[:, edges.nodes.searchsorted(sites[rows, 1])]
    return poses, drift
