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
from risam_ros.solver.screened.screening.loop import NEIGHBOURING_STEPS
from risam_ros.solver.screened.smoothing import lie

from .edges import summed
from .graph import Graph

_NEIGHBOURS = 3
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
    """The cycles through neighbouring loops, which depend on the odometry and not on the map."""

    def __init__(self, graph: Graph) -> None:
        loops = [candidate.loop for candidate in graph.loops if candidate.loop]
        ends = np.array([[*loop.old.rank, *loop.new.rank] for loop in loops])
        self._places = np.array([loop.new.chain.travelled_m[loop.new.step] // _PLACE_M for loop in loops], int)
        self._pairs = own, other = _near_pairs(ends[:, ::2] * 2**32 + ends[:, 1::2])
        (old, old_drift), (new, new_drift) = _reckon(graph, ends[:, :2]), _reckon(graph, ends[:, 2:])
        gaps = old @ graph.loop_measured @ lie.inverse(new)
        to_own, own_from_other = lie.inverse(new[own]), lie.inverse(new[own]) @ new[other]
        closure = to_own @ lie.inverse(gaps[own]) @ gaps[other] @ new[own]
        self._residuals = lie.log(closure)[:, graph.axes] if len(own) else np.empty((0, len(graph.axes)))

        def drift(sums: Matrix, steps: Indices, frames: Matrix) -> Matrix:
            signs = np.sign(steps[own] - steps[other])[:, None, None]
            return np.array([lie.transformed(signs * (part[own] - part[other]), frames) for part in sums])

        on_old_side = drift(old_drift, ends[:, 1], to_own @ lie.inverse(gaps[other]))
        self._odometry_parts = graph.on_axes(on_old_side + drift(new_drift, ends[:, 3], to_own))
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
    nearest = cKDTree(ends).query(ends, _NEIGHBOURS + 1, p=1, distance_upper_bound=reach)[1]
    before = np.where(np.abs(ends - np.roll(ends, 1, axis=0)).sum(axis=1) < reach, np.arange(count) - 1, -1)
    others = np.column_stack([nearest, before])
    pairs = np.array([np.arange(count).repeat(others.shape[1]), others.ravel()])
    pairs = pairs[:, (pairs[1] >= 0) & (pairs[1] < count) & (pairs[0] != pairs[1])]
    return np.asarray(np.unique(np.sort(pairs, axis=0), axis=1))


def _reckon(graph: Graph, sites: Indices) -> tuple[Matrix, Matrix]:
    """For each chain's serial and step: the dead-reckoned pose, and the parts of the drift up to it."""
    poses, drift = np.empty(graph.loop_measured.shape), np.empty(graph.loop_parts.shape)
    for edges in graph.edges:
        if len(rows := np.flatnonzero(sites[:, 0] == edges.chain.serial)):
            poses[rows] = edges.chain.reckoned[sites[rows, 1]]
            drift[:, rows] = edges.drift()[:, edges.nodes.searchsorted(sites[rows, 1])]
    return poses, drift
