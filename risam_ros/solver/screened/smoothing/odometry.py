"""Chains of trusted odometry, with running sums that give the drift between any two poses in constant time."""

from __future__ import annotations

import math
from array import array
from bisect import bisect_left, bisect_right, insort
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from risam_ros.solver.arrays import GrowingArray, Indices, Matrix
from risam_ros.solver.engine import Measurement
from risam_ros.solver.hints import NO_HINT, Hint

from . import lie
from .lie import POSES, GtsamPose
from .noise import AS_GIVEN, Scales, scaled
from .veer import Veer

_ROUNDED_UP = {dim: 1 + 1e-14 * np.eye(dim) for dim in (3, 6)}
_HINT = np.dtype([("assumed", "?", 3), ("up", "f8", 3), ("duration_s", "f4"), ("is_pause", "?")])
_STRIDE = 16
_KEPT_STEPS = 128
_UNUSUAL = 5.0**2
"""Times the usual variance. Such a step, as over a gap in the odometry, keeps its own when it is folded."""
AT_ONCE = 4096
"""Poses that are worked on together, which bounds the size of temporary arrays."""


class Chain:
    """Poses of which each follows the one before by one trusted factor. Step `i` leads to pose `i`."""

    def __init__(self, serial: int, root: int, key: int, kind: type, scales: Scales, veer: Veer) -> None:
        self.serial, self.kind = serial, kind
        self.root = root
        """The key of the first pose, or for a branch that of the chain that it leaves."""
        self.tip = kind()
        """The last pose, seen from the first."""
        self.dim: int = self.tip.dim()
        self.keys = array("Q", [key])
        self.travelled_m = array("d", [0.0])
        self.spread_m2 = 0.0
        """The mean squared distance of the poses from their centre."""
        self.slack: dict[int, Matrix] = {}
        """Covariance that is added to some steps, where the odometry slipped."""
        self.factors: dict[int, Measurement] = {}
        """The caller's own factors for the latest steps, which saves making them again."""
        self._latest = {0: self.tip}  # Rows of `reckoned` as GTSAM's poses, likewise.
        self.scales = scales
        self.veer = veer
        """That which has been taken off the steps."""
        self.is_assumed = False
        """Whether any step's noise is only a first guess."""
        self._trusts_pauses = False
        self._reckoned = GrowingArray(("f8", self.tip.matrix().shape))
        self._covariances = GrowingArray(("f8", (self.dim, self.dim)))
        self._hints = GrowingArray(_HINT)
        self._unusual: dict[int, tuple[Matrix, np.void]] = {}  # The far noisier steps of those that were coarsened.
        self._first_kept = 0  # The pose at which `_covariances`, `_hints` and `_drift` begin.
        self._drift, self._coarse_drift = (_grown_from(np.zeros((1, self.dim, self.dim))) for _ in range(2))
        self._position: tuple[float, ...] = (0.0, 0.0, 0.0)
        self._centre = self._position
        self._reckoned.append(self.tip.matrix())
        self._covariances.append(0.0)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def reckoned(self) -> Matrix:
        """Each pose by odometry alone, seen from the first."""
        return self._reckoned.rows

    def reckoned_at(self, index: int) -> GtsamPose:
        return self._latest[index] if index in self._latest else lie.to_pose(self._reckoned.rows[index])

    def hints(self, steps: Indices) -> np.ndarray:
        """For each of these steps, the fields of its `Hint`."""
        self._pad_hints(len(self))
        return self._of_steps(self._hints, steps, 1)

    def append(self, key: int, step: Measurement) -> None:
        """Add the pose at `key`. `step` may point either way."""
        measured, covariance, hint, index = step.factor.measured(), step.covariance, step.hint, len(self.keys)
        if step.keys[1] != key:
            adjoint, measured = measured.AdjointMap(), measured.inverse()
            covariance = adjoint.dot(covariance).dot(adjoint.T)
        elif not any(self.veer.rates):
            self.factors[index] = step
        if hint is not NO_HINT:
            self._add_hint(index, hint)
        if any(self.veer.rates):
            measured = lie.to_pose(self.veer.mended(measured.matrix()[None], np.array([_row_of(hint)], _HINT))[0])
        tip = self.tip = self._latest[index] = self.tip.compose(measured)
        self.keys.append(key)
        self._reckoned.append(tip.matrix())
        self._covariances.append(covariance)
        step.covariance = None
        if hint.is_pause and self._trusts_pauses:
            self._trust_pause(index - self._first_kept)
        self.factors.pop(index - _KEPT_STEPS, None)
        self._latest.pop(index - _KEPT_STEPS, None)

        x, y, z = position = tip.x(), tip.y(), tip.z() if self.dim == 6 else 0.0
        (cx, cy, cz), share = self._centre, 1 / (index + 1)
        self.spread_m2 = (1 - share) * (self.spread_m2 + share * math.dist(position, self._centre) ** 2)
        self.travelled_m.append(self.travelled_m[-1] + math.dist(position, self._position))
        self._position, self._centre = position, (cx + share * (x - cx), cy + share * (y - cy), cz + share * (z - cz))

    @property
    def is_as_given(self) -> bool:
        return self.scales == AS_GIVEN and not self.slack

    def covariances(self, steps: Indices, scales: Scales | None = None) -> Matrix:
        """As the map weighs these steps, or as it would with other `scales` and no slack. `steps` must ascend."""
        covariances, has_slack = self._of_steps(self._covariances, steps, 0), scales is None
        scales = scales or self.scales
        if scales != AS_GIVEN:
            hints = self.hints(steps)
            covariances = scaled(covariances, hints["assumed"], hints["up"], scales)
        if self.slack and has_slack:
            for row in np.flatnonzero(np.isin(steps, list(self.slack))):
                covariances[row] += self.slack[steps[row]]
        return covariances

    def drift(self, a: int, b: int) -> Matrix:
        """The sum of the covariances of the steps between two poses, in the frame of the first of all."""
        early, late = sorted((a, b))
        self._sum_drift_to(late)
        sums, coarse, first = self._drift.rows, self._coarse_drift.rows, self._first_kept
        before = sums[early - first] if early >= first else coarse[early // _STRIDE]
        after = sums[late - first] if late >= first else coarse[-(-late // _STRIDE)]
        # Far from the first pose the sums dwarf their difference; rounding must not make it indefinite.
        return np.asarray(after * _ROUNDED_UP[self.dim] - before)

    def trust_pauses(self) -> None:
        """Give each pause, from now on too, the noise of the step before it."""
        self._trusts_pauses = True
        for row in np.flatnonzero(self._hints.rows["is_pause"]).tolist():
            self._trust_pause(row)

    def mend(self, veer: Veer, first: int) -> None:
        """Reckon again from the pose `first`, with another veer taken off."""
        before, self.veer, reckoned = self.veer, veer, self.reckoned
        if before.rates == veer.rates or first + 1 == len(self):
            return
        moves = lie.inverse(reckoned[first:-1]) @ reckoned[first + 1 :]
        moves = veer.mended(moves, self.hints(np.arange(first + 1, len(self))), before)
        # The inverse takes rotations to be exact, so their rounding errors must not be left to grow.
        reckoned[first + 1 :] = reckoned[first] @ lie.accumulated(lie.exp(lie.log(moves)))
        points = np.pad(reckoned[:, :-1, -1], ((0, 0), (0, int(self.dim == 3))))
        self._position, self._centre = tuple(points[-1].tolist()), tuple(points.mean(axis=0).tolist())
        self.tip, self.spread_m2 = lie.to_pose(reckoned[-1]), float(points.var(axis=0).sum())
        self._latest, self.factors = {}, {}
        self.forget_drift()

    def forget_drift(self) -> None:
        """Call this after a change of `scales` or `slack`."""
        self._drift = _grown_from(self._coarse_drift.rows[-1:])

    def coarsen(self, before: int) -> None:
        """Save the memory of the steps before this one. From now on most have the covariance that was usual."""
        if (count := before // _STRIDE * _STRIDE - self._first_kept) <= 0:
            return
        self._sum_drift_to(before)
        self._coarse_drift.extend(self._drift.rows[_STRIDE : count + 1 : _STRIDE])
        self._pad_hints(len(self))
        covariances, hints = self._covariances.rows, self._hints.rows
        usual = 1 + covariances[1 : count + 1].trace(axis1=1, axis2=2).argsort()[count // 2]
        variances = covariances[: count + 1].diagonal(0, 1, 2)
        for row in 1 + np.flatnonzero((variances[1:] > _UNUSUAL * variances[usual]).any(axis=1)):
            self._unusual[self._first_kept + int(row)] = covariances[row].copy(), hints[row].copy()
        covariances[count], hints[count] = covariances[usual], hints[usual]
        self._covariances, self._hints = _grown_from(covariances[count:]), _grown_from(hints[count:])
        self._drift = _grown_from(self._drift.rows[count:])
        self._first_kept += count

    def _of_steps(self, kept: GrowingArray, steps: Indices, field: int) -> np.ndarray:
        rows = kept.rows[np.maximum(steps - self._first_kept, 0)]
        for row in np.flatnonzero(steps <= self._first_kept) if self._unusual else ():
            if steps[row] in self._unusual:
                rows[row] = self._unusual[steps[row]][field]
        return np.asarray(rows)

    def _sum_drift_to(self, index: int) -> None:
        while (done := self._first_kept + len(self._drift)) <= index:
            steps = np.arange(done, min(done + AT_ONCE, len(self)))
            sums = lie.transformed(self.covariances(steps), self.reckoned[steps]).cumsum(axis=0)
            self._drift.extend(sums + self._drift.rows[-1])

    def _trust_pause(self, row: int) -> None:
        covariances, hints = self._covariances.rows, self._hints.rows
        hints["is_pause"][row] = False
        if row > 1:
            covariances[row], hints["assumed"][row] = covariances[row - 1], hints["assumed"][row - 1]
            self.factors.pop(self._first_kept + row, None)

    def _add_hint(self, index: int, hint: Hint) -> None:
        self.is_assumed |= True in hint.assumed
        self._pad_hints(index)
        self._hints.append(_row_of(hint))

    def _pad_hints(self, size: int) -> None:
        if (missing := size - self._first_kept - len(self._hints)) > 0:
            self._hints.extend(np.array([_row_of(NO_HINT)], _HINT).repeat(missing))


def _row_of(hint: Hint) -> tuple[Any, ...]:
    return hint.assumed, hint.up, hint.duration_s, hint.is_pause


def _grown_from(rows: np.ndarray) -> GrowingArray:
    array = GrowingArray((rows.dtype, rows.shape[1:]))
    array.extend(rows)
    return array


class Site(NamedTuple):
    """Where a pose is in the odometry."""

    chain: Chain
    step: int

    @property
    def key(self) -> int:
        return self.chain.keys[self.step]

    @property
    def rank(self) -> tuple[int, int]:
        """Higher is newer."""
        return self.chain.serial, self.step

    @property
    def reckoned(self) -> GtsamPose:
        return self.chain.reckoned_at(self.step)

    def drift_to(self, other: Site) -> Matrix:
        return self.chain.drift(self.step, other.step)


class Sites:
    """By key. A day's poses would take 20 MB in a dictionary, so old ones are found by bisection in their chain."""

    def __init__(self) -> None:
        self._listed: dict[int, Site] = {}
        self._unlisted: dict[Chain, range] = {}
        self._by_lowest: list[Chain] = []  # Those chains, by their lowest key that is not listed.
        self._highest = -1
        self.size = 0

    def add(self, key: int, site: Site) -> None:
        self._listed[key] = site
        self.size += 1

    def unlist(self, chain: Chain, before: int) -> None:
        """The poses before this one, as far as their keys ascend. A chain's first may be another chain's, and stays."""
        keys, step = chain.keys, self._unlisted.get(chain, range(1, 1)).stop
        while step < before and (step == 1 or keys[step - 1] < keys[step]):
            del self._listed[keys[step]]
            if step == 1:
                insort(self._by_lowest, chain, key=_lowest)
            self._highest = max(self._highest, keys[step])
            step += 1
            self._unlisted[chain] = range(1, step)

    def get(self, key: int) -> Site | None:
        """None for a variable that is no pose."""
        return self._listed.get(key) or self._search(key)

    def __getitem__(self, key: int) -> Site:
        if site := self._listed.get(key) or self._search(key):
            return site
        raise KeyError(key)

    def locate(self, keys: Sequence[int]) -> tuple[Indices, Indices] | None:
        """The serial of each key's chain, and its step in that. None unless all are poses."""
        try:
            wanted = np.frombuffer(array("Q", keys), np.uint64)
        except (TypeError, OverflowError):
            return None
        serials, steps = np.full((2, len(keys)), -1)
        for chain, unlisted in self._unlisted.items():
            ascending = np.frombuffer(chain.keys, np.uint64)[unlisted.start : unlisted.stop]
            rows = ascending.searchsorted(wanted).clip(max=len(ascending) - 1)
            found = ascending[rows] == wanted
            serials[found], steps[found] = chain.serial, unlisted.start + rows[found]
        for row in np.flatnonzero(serials < 0).tolist():
            if (site := self._listed.get(keys[row])) is None:
                return None
            serials[row], steps[row] = site.rank
        return serials, steps

    def _search(self, key: int) -> Site | None:
        """Unless the chains' keys interleave, the first one that is tried has it."""
        for place in reversed(range(bisect_right(self._by_lowest, key, key=_lowest) if key <= self._highest else 0)):
            chain = self._by_lowest[place]
            if chain.keys[step := bisect_left(chain.keys, key, 1, self._unlisted[chain][-1])] == key:
                return Site(chain, step)
        return None


def _lowest(chain: Chain) -> int:
    return chain.keys[1]


class Chains:
    def __init__(self) -> None:
        self.sites = Sites()
        self.chains: list[Chain] = []
        self.scales = AS_GIVEN
        """Of the sigmas that the caller only assumed."""
        self.veer = Veer()

    def rescale(self, scales: Scales) -> None:
        self.scales = scales
        for chain in self.chains:
            chain.scales = scales
            chain.forget_drift()

    def place(self, values: dict[int, Any], trusted: list[Measurement]) -> tuple[dict[int, Any], list[Measurement]]:
        """Chain the new poses that these factors lead to. Returns the variables and the factors that are left over."""
        if len(values) == len(trusted) == 1 and trusted[0].covariance is not None:
            at, key = trusted[0].keys
            if key in values:  # The usual message, which needs no search.
                self._extend(at, key, trusted[0])
                return {}, []
        unplaced, loose, others = dict(values), {}, {m.id: m for m in trusted}
        ways: dict[int, list[tuple[int, Measurement]]] = {}
        for m in trusted:
            if m.covariance is not None:
                for key, other in (m.keys, m.keys[::-1]):
                    ways.setdefault(key, []).append((other, m))
        with_prior = [m.keys[0] for m in trusted if len(m.keys) == 1]
        for start in [*(key for key in ways if key not in values), *with_prior, *values]:
            if start in unplaced:
                loose[start] = unplaced.pop(start)
                if type(loose[start]) in POSES:
                    self.sites.add(start, Site(self._begin(start, start, type(loose[start])), 0))
            # Depth first, and nearest key first, which makes the longest chains.
            path = [start]
            while path and unplaced:
                at = path[-1]
                open_ways = [(abs(key - at), m.id, key) for key, m in ways.get(at, ()) if key in unplaced]
                if not open_ways:
                    path.pop()
                    continue
                _, step_id, key = min(open_ways)
                self._extend(at, key, others.pop(step_id))
                del unplaced[key]
                path.append(key)
        return loose, list(others.values())

    def _begin(self, key: int, root: int, kind: type) -> Chain:
        self.chains.append(Chain(len(self.chains), root, key, kind, self.scales, self.veer))
        return self.chains[-1]

    def _extend(self, at: int, key: int, step: Measurement) -> None:
        if step.hint.duration_s and not self.veer.is_timed:
            self.veer = self.veer._replace(is_timed=True)
            for chain in self.chains:
                chain.veer = self.veer
        chain, index = self.sites[at]
        if index + 1 < len(chain.keys):
            chain, index = self._begin(at, chain.root, chain.kind), 0
        chain.append(key, step)
        self.sites.add(key, Site(chain, index + 1))
