"""The whole skeleton as one sparse problem, in which every judged measurement has a place, accepted or not.

Odometry and loops are linearised in NumPy, unwhitened, so that their noise can be fitted. Any other factor is
linearised by GTSAM. The rows are those of the odometry, of each group of judged measurements, and of the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gtsam
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.screened.model.axes import IS_ANGLE, free_part, telling_axes
from risam_ros.solver.screened.model.model import STATED, Kind
from risam_ros.solver.screened.model.steadiness import Steadiness
from risam_ros.solver.screened.screening.candidate import OUTLIER_SPREAD, Candidate
from risam_ros.solver.screened.screening.ledger import Ledger
from risam_ros.solver.screened.screening.loop import given_covariance
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.screened.smoothing.noise import scaled
from risam_ros.solver.screened.smoothing.odometry import Chain
from risam_ros.solver.variables import pack

from .edges import BASES, Edges, as_parts
from .mending import Mending
from .others import Others
from .posterior import blocks_at

_LOOSE_RAD, _LOOSE = 2.5, 100.0
"""Sigmas that hold a piece which nothing else holds: for a heading, and for a position or any other variable."""
_HEADING = 2
"""Its place in the tangent, in 2D and in 3D."""
_FLATTEST = 0.02**2


class Point(NamedTuple):
    poses: Matrix
    others: gtsam.Values
    steady: Steadiness


class Linearization(NamedTuple):
    point: Point
    jacobian: sparse.csr_matrix
    residual: Matrix


@dataclass(frozen=True, eq=False)
class Group:
    """The judged measurements of one kind."""

    kind: Kind
    members: slice
    """Among all that are judged."""
    rows: slice
    parts: Matrix
    """Each one's covariance is the sum of these, each times the square of its scale, and of `free`."""
    free: Matrix
    spreads: Matrix
    is_angle: NDArray[np.bool_]

    @property
    def dim(self) -> int:
        return len(self.is_angle)


class Graph:
    def __init__(self, ledger: Ledger) -> None:
        smoother, sites = ledger.smoother, ledger.smoother.odometry.sites
        smoother.thaw()
        tree, places, chains = smoother.tree, smoother.places, smoother.odometry.chains
        self.dim = max(chains, key=len).dim if chains else 3
        self._chains = [chain for chain in chains if chain.dim == self.dim]

        judged = [c for c in ledger.accepted.values() if c.id in tree.measurements]
        judged += [c for c in ledger.parked.values() if self._is_loop(c) or not any(map(places.holds, c.given.keys))]
        at_rest = {c.id for c in judged if c.id in ledger.accepted and c.loop and c.loop.is_at_rest}
        judged = [candidate for candidate in judged if candidate.id not in at_rest]
        judged.sort(key=lambda candidate: candidate.id)
        self.loops = [candidate for candidate in judged if self._is_loop(candidate)]
        kinds: dict[Kind, list[Candidate]] = {}
        for candidate in judged:
            if not self._is_loop(candidate):
                kinds.setdefault(candidate.kind, []).append(candidate)
        self.judged = [*self.loops, *(candidate for members in kinds.values() for candidate in members)]
        known = {edge.id for chain in self._chains for edge in smoother.trajectory.skeleton(chain).edges.values()}
        known.update(at_rest, (c.id for c in judged))
        known.update(m.id for m in ledger.stand_ins.values())
        rest = [m for m in tree.measurements.values() if m.id not in known]

        hung = {key for c in self.loops for key in c.given.keys if key not in tree and places.holds(key)}
        touched = {key for m in (*rest, *(c.given for c in judged)) for key in m.keys} - hung
        touched.update(places.place_of(key)[0] for key in hung)
        self.edges = self._divide(ledger, touched)
        pose_keys = [key for edges in self.edges for key in edges.keys]
        pose_keys += sorted(key for key in touched if (site := sites.get(key)) and site.chain.dim == self.dim)
        self.index = {key: index for index, key in enumerate(dict.fromkeys(pose_keys))}
        other_keys = sorted(touched - self.index.keys())
        poses = smoother.trajectory.pose_matrices(list(self.index)) if self.index else np.empty((0, 3, 3))
        assert poses is not None
        self.present = Point(poses, pack({key: smoother.trajectory.at(key) for key in other_keys}), ledger.steady)

        self._gather_betweens(ledger, hung)
        is_plain = not kinds and not other_keys and all(m.id < 0 or len(m.keys) == 1 for m in rest)
        self.axes = telling_axes(lie.log(self._measured)) if is_plain and len(self._measured) else np.arange(self.dim)
        self.is_angle = IS_ANGLE[self.dim][self.axes]
        self.edge_count = sum(map(len, self.edges))
        free = free_part(self.loop_parts[STATED], IS_ANGLE[self.dim]).diagonal(0, 1, 2)
        self._turn_freely = self.edge_count + np.flatnonzero(free[:, IS_ANGLE[self.dim]].any(axis=1))
        self.has_headings = np.count_nonzero(free[:, _HEADING]) <= 0.9 * len(self.loops)
        """False if nearly all loops say only that two places are the same."""
        no_parts = np.empty((len(BASES), 0, self.dim, self.dim))
        self.edge_parts = self.on_axes(np.concatenate([no_parts, *(edges.parts for edges in self.edges)], axis=1))
        self.learnt_parts = self.edge_parts.copy()
        """Those whose scale is fitted. Amid steps with assumed noise, a stated one is an exception that stands."""
        self.learnt_parts[STATED] *= not any(chain.is_assumed for chain in chains)
        self.edge_rows = slice(0, self.edge_count * len(self.axes))
        self.groups = self._group(list(kinds.values()))
        judged_others = [candidate.measurement for candidate in self.judged[len(self.loops) :]]
        self.others = Others(judged_others, rest, self.index, self.axes, self.present[:2])
        self._holds = self._hold_loose_pieces()

    def on_axes(self, matrices: Matrix) -> Matrix:
        return matrices if len(self.axes) == self.dim else matrices[..., self.axes, :][..., self.axes]

    def measured(self, steady: Steadiness) -> Matrix:
        """Of the edges and then of the loops."""
        return (
            self._measured
            if steady is self.present.steady and not steady.has_loop_errors
            else self.mending.measured(steady.values)
        )

    def linearize(self, point: Point) -> Linearization:
        jacobian, residual = self._linearize_betweens(point, None)
        other_jacobian, other_residual = self.others.linearize(point.poses, point.others)
        stacked = sparse.vstack([jacobian, other_jacobian, self._holds], format="csr")
        return Linearization(point, stacked, np.r_[residual, other_residual, np.zeros(self._holds.shape[0])])

    def with_offsets(self, linearization: Linearization, leaders: Indices) -> Linearization:
        """Each loop that has a leader, not -1, is off by an unknown that it shares with the others of that leader."""
        poses, size = linearization.point.poses, len(self.axes)
        members = np.flatnonzero(leaders >= 0)
        own, led_by = self.edge_count + members, self.edge_count + leaders[members]
        a, b = poses[self.starts], poses[self.ends]
        offsets = np.broadcast_to(np.eye(poses.shape[1]), a.shape).copy()
        offsets[own] = a[led_by] @ self.measured(linearization.point.steady)[led_by] @ lie.inverse(b[led_by])
        jacobian, residual = self._linearize_betweens(linearization.point, offsets)
        jacobian = sparse.vstack([jacobian, linearization.jacobian[len(residual) :]], format="csr")
        runs, numbers = np.unique(led_by, return_inverse=True)
        shape = jacobian.shape[0], len(runs) * size
        columns = blocks_at(self.transports(poses, own, led_by), own * size, numbers * size, shape)
        residual = np.r_[residual, linearization.residual[len(residual) :]]
        return Linearization(linearization.point, sparse.hstack([jacobian, columns], format="csr"), residual)

    def transports(self, poses: Matrix, betweens: Indices, others: Indices) -> Matrix:
        """What a twist at the end of each of `others` is at the end of each of `betweens`. Edges count first."""
        return self.on_axes(lie.adjoint(lie.inverse(poses[self.ends[betweens]]) @ poses[self.ends[others]]))

    def retract(self, point: Point, step: Matrix) -> Point:
        twists = np.zeros((len(point.poses), self.dim))
        twists[:, self.axes] = step[: len(twists) * len(self.axes)].reshape(len(twists), len(self.axes))
        poses = point.poses @ lie.exp(twists) if len(twists) else point.poses
        return Point(poses, self.others.retract(point.others, step), point.steady)

    def largest_turn(self, step: Matrix) -> float:
        twists = step[: len(self.index) * len(self.axes)].reshape(-1, len(self.axes))
        return float(np.abs(twists[:, self.is_angle]).max(initial=0))

    def reckoned(self, steady: Steadiness) -> Point:
        """The bare odometry, from where each chain begins now."""
        poses, first = self.present.poses.copy(), 0
        for edges in self.edges:
            nodes, moves = [self.index[key] for key in edges.keys], self.measured(steady)[first : first + len(edges)]
            poses[nodes[1:]], first = poses[nodes[0]] @ lie.accumulated(moves), first + len(edges)
        return Point(poses, self.present.others, steady)

    def shape(self) -> Matrix:
        """How the steps, and how the poses, differ on each axis: as shares of the most among angles or positions."""
        poses = self.present.poses
        pairs = lie.inverse(poses[np.random.default_rng(0).permutation(len(poses))]) @ poses
        shares = []
        for motions in (self._measured[: self.edge_count or None], pairs):
            twists = lie.log(motions)
            twists[:, lie.TRANSLATION[self.dim]] = motions[:, :-1, -1]
            sizes = np.median(np.square(twists[:, self.axes]), axis=0) + 1e-12
            shares.append(sizes / np.where(self.is_angle, sizes[self.is_angle].max(), sizes[~self.is_angle].max()))
        # A robot that has only driven straight on may still be matched to a place beside it.
        flattest = np.arange(len(self.axes))[~self.is_angle][shares[1][~self.is_angle].argmin()]
        shares[1][~self.is_angle & ((np.arange(len(self.axes)) != flattest) | (len(self.axes) < 6))] = 1
        return np.array(shares).clip(_FLATTEST)

    def _is_loop(self, candidate: Candidate) -> bool:
        return candidate.loop is not None and candidate.kind[1] == self.dim

    def _divide(self, ledger: Ledger, touched: set[int]) -> list[Edges]:
        wanted: dict[Chain, set[int]] = {chain: set() for chain in self._chains}
        sites = ledger.smoother.odometry.sites
        for site in map(sites.get, [*touched, *(chain.keys[0] for chain in self._chains)]):
            if site and site.chain in wanted:
                wanted[site.chain].add(site.step)
        for slip in ledger.model.slips:
            wanted.get(slip.chain, set()).update((slip.start, slip.end))
        return [Edges(ledger.smoother.trajectory.skeleton(chain), steps, sites.size) for chain, steps in wanted.items()]

    def _gather_betweens(self, ledger: Ledger, hung: set[int]) -> None:
        """The ends and the measured poses of the edges and then of the loops, and the loops' noise."""
        size, count = self.present.poses.shape[1], len(self.loops)
        loops = [candidate.loop for candidate in self.loops if candidate.loop]
        measured = np.array([loop.measured.matrix() for loop in loops]).reshape(count, size, size)
        given = np.array([given_covariance(c.given) for c in self.loops]).reshape(count, self.dim, self.dim)
        assumed = np.array([c.given.hint.assumed for c in self.loops], bool).reshape(count, 3)
        up = np.array([c.given.hint.up for c in self.loops]).reshape(count, 3)
        self.loop_parts = as_parts([scaled(given, assumed, up, base) for base in BASES])
        if turned := [row for row, loop in enumerate(loops) if loop.is_reversed]:
            for part in self.loop_parts:
                part[turned] = lie.transformed(part[turned], lie.inverse(measured[turned]))
        self.loop_measured = measured.copy()

        ends = [[loop.old.key, loop.new.key] for loop in loops]
        carried = np.tile(np.eye(size), (2, count, 1, 1))
        for row, side in [
            (row, side) for row in range(count if hung else 0) for side in (0, 1) if ends[row][side] in hung
        ]:
            # A rejected loop on a folded pose is carried over to its place. The noise is the same so short a way off.
            ends[row][side], carried[side, row] = ledger.smoother.places.place_of(ends[row][side])
        measured = carried[0] @ measured @ lie.inverse(carried[1]) if hung else measured
        pairs = [*(pair for edges in self.edges for pair in zip(edges.keys, edges.keys[1:], strict=False)), *ends]
        self.starts, self.ends = np.array([[self.index[a], self.index[b]] for a, b in pairs], int).reshape(-1, 2).T
        self._measured = np.concatenate([*(edges.measured for edges in self.edges), measured])
        self.mending = Mending(self.edges, self.loops, carried, ledger.steady.values)

    def _group(self, others: Sequence[list[Candidate]]) -> list[Group]:
        groups: list[Group] = []
        for members in ([self.loops] if self.loops else []) + list(others):
            first, row = (groups[-1].members.stop, groups[-1].rows.stop) if groups else (0, self.edge_rows.stop)
            if members is self.loops:
                parts, is_angle = self.on_axes(self.loop_parts), self.is_angle
                spreads = np.array([c.loop.spread_m2 for c in members if c.loop])
            else:
                dim = members[0].kind[1]
                parts, is_angle = np.zeros((len(BASES), len(members), dim, dim)), np.zeros(dim, bool)
                parts[0], spreads = np.eye(dim), np.full(len(members), OUTLIER_SPREAD)
            places, rows = slice(first, first + len(members)), slice(row, row + len(members) * len(is_angle))
            free = free_part(parts[STATED], is_angle)
            parts = np.concatenate([parts[:1] - free, parts[1:]])
            groups.append(Group(members[0].kind, places, rows, parts, free, spreads, is_angle))
        return groups

    def _hold_loose_pieces(self) -> sparse.csr_matrix:
        """Rows with no pull, since their residual is always zero."""
        size, weights = len(self.axes), np.full(self.others.columns, 1 / _LOOSE)
        weights[: len(self.index) * size] = 0
        for edges in self.edges:
            first, loose_m = self.index[edges.keys[0]] * size, max(_LOOSE, edges.chain.spread_m2**0.5)
            if edges.keys[0] == edges.chain.root:
                weights[first : first + size] = np.where(self.is_angle, 1 / _LOOSE_RAD, 1 / loose_m)
        return sparse.diags(weights, format="csr")[np.flatnonzero(weights)]

    def _linearize_betweens(self, point: Point, offsets: Matrix | None) -> tuple[sparse.csr_matrix, Matrix]:
        count, size, poses = len(self.ends), len(self.axes), point.poses
        if not count:
            return sparse.csr_matrix((0, self.others.columns)), np.empty(0)
        between = lie.inverse(poses[self.starts]) @ (
            poses[self.ends] if offsets is None else offsets @ poses[self.ends]
        )
        entries = np.ones((count, size, size + 1))
        entries[:, :, :size] = -self.on_axes(lie.adjoint(lie.inverse(between)))
        columns = np.empty(entries.shape, np.int32)
        columns[:, :, :size] = size * self.starts[:, None, None] + np.arange(size)
        columns[:, :, size] = size * self.ends[:, None] + np.arange(size)
        firsts, shape = np.arange(0, entries.size + 1, size + 1), (count * size, self.others.columns)
        errors = lie.inverse(self.measured(point.steady)) @ between
        residual = lie.log(errors)
        # These entries hold only while the error's turn is small, unless its shift is taken apart from that turn.
        residual[self._turn_freely, lie.TRANSLATION[self.dim]] = -lie.inverse(errors[self._turn_freely])[:, :-1, -1]
        residual = residual[:, self.axes]
        return sparse.csr_matrix((entries.ravel(), columns.ravel(), firsts), shape), residual.ravel()
