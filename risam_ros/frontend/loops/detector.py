"""Proposes loops from each new submap to the places that it may be at. The back end judges them."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from risam_ros.frontend.matching.correlation import ANYWHERE, Window
from risam_ros.frontend.matching.registration import Registration
from risam_ros.frontend.places import SPACING_CELLS, PlaceMatch, Places
from risam_ros.frontend.rigid import as_pose, between, inverse, size_of
from risam_ros.frontend.submap import Submap
from risam_ros.mapping import Loop
from risam_ros.mapping.model.geometry import Matrix

from .place_graph import Link, LoopName, PlaceGraph, Projection

_SIGMAS = 4.0
"""How far the search goes."""
_LEAST_WINDOW_CELLS, _LEAST_WINDOW_RAD = 4, 0.1
_REACH_CELLS = 20
"""Submaps that are farther apart have too little in common."""
_NEAREST, _MOST_ALIKE = 4, 10
"""How many places are searched for each submap: those that seem nearest, and those that look most like it."""
_MOST_ALIKE_ADRIFT = 60
"""After a restart, until a loop to an earlier run is confirmed."""
_MOST_LOOPS = 2
_LEAST_AGREEMENT, _AGREEMENT_ANYWHERE = 0.4, 0.6
"""The wider the search, the better a chance match can be, and the more is asked of a loop."""
_MOST_UNEXPECTED, _AGREEMENT_UNEXPECTED, _RIVAL_SHARE, _NEIGHBOURING_PLACES = 5, 0.7, 0.7, 4
_NARROW_CELLS, _WIDE_CELLS = 8, 80
_CONFIRMING_SUBMAPS = 4
"""After a wide search, this many submaps in a row must agree before later searches rely on their loops."""
_MOST_VISITS = 1, 3
"""A submap is not kept where there are this many places already: if it looks like them, and whatever it looks like."""
_EARLIER_DRIFT = np.diag(np.repeat([0.03, 0.003], 3) ** 2)
"""Between two places of an earlier run, whose covariance is not stored."""
_REMEMBERED_REJECTIONS = 10_000


class Proposal(NamedTuple):
    loop: Loop
    walls: tuple[Matrix, Matrix]
    """Of its two ends, laid over each other as the loop has it."""


class _Run(NamedTuple):
    """Matches from consecutive submaps that agree with each other."""

    place: int
    odom_from_place: Matrix
    length: int


class LoopDetector:
    def __init__(self, registration: Registration, earlier: Iterable[Submap] = ()) -> None:
        """`earlier` are the places of earlier runs, whose position relative to this one is not known."""
        self._cell_m = registration.cell_m
        self.places, self._graph = Places(registration), PlaceGraph()
        self._runs: list[_Run] = []
        self._rejected: OrderedDict[LoopName, None] = OrderedDict()
        self._last: Submap | None = None
        for submap in earlier:
            if self._last and submap.keyframes[0].number <= self._last.anchor.number + 1:
                self._move_to(submap, _EARLIER_DRIFT)
            else:
                self._graph.untie()
            self._keep(submap)
            self._last = submap
        self._graph.untie()
        self._earlier = len(self.places)

    def add(self, submap: Submap, drift: Matrix) -> list[Proposal]:
        """`drift` is the covariance of the odometry since the submap before."""
        self._move_to(submap, drift)
        projection = self._graph.project(self._rejected)
        # One scan alone fits too many places.
        matches = self._search_nearby(submap, projection) if len(submap.keyframes) > 1 else []
        unexpected = self._search_anywhere(submap) if len(submap.keyframes) > 1 and not matches else []
        self._follow(submap, matches + unexpected, projection, is_expected=not unexpected)
        if not self._is_known_ground(matches, projection):
            self._keep(submap)
        self._last = submap
        return [self._proposal(each, submap) for each in matches + unexpected]

    def hear(self, loop: LoopName, is_rejected: bool) -> None:
        """A loop that the back end rejects no longer narrows the search."""
        self._rejected.pop(loop, None)
        if is_rejected:
            self._rejected[loop] = None
            if len(self._rejected) > _REMEMBERED_REJECTIONS:
                self._rejected.popitem(last=False)

    def _move_to(self, submap: Submap, drift: Matrix) -> None:
        if self._last:
            self._graph.move(between(self._last.pose, submap.pose), *_variances(drift))

    def _keep(self, submap: Submap) -> None:
        self.places.add(submap)
        self._graph.add_place()

    def _search_nearby(self, submap: Submap, projection: Projection) -> list[PlaceMatch]:
        radii = _LEAST_WINDOW_CELLS * self._cell_m + _SIGMAS * projection.position_sigmas
        peaks = []
        for number in self._candidates(submap, projection, radii):
            angle = _LEAST_WINDOW_RAD + _SIGMAS * projection.heading_sigmas[number]
            window = Window(inverse(projection.poses[number]), radii[number], angle) if angle < math.inf else ANYWHERE
            peak = self.places.use(number).search(submap, window)
            width, widths = math.log(radii[number] / self._cell_m), np.log([_NARROW_CELLS, _WIDE_CELLS])
            needed = float(np.interp(width, widths, [_LEAST_AGREEMENT, _AGREEMENT_ANYWHERE]))
            if peak.score > 0.7 * needed:
                peaks.append((number, peak, needed))
        found: list[PlaceMatch] = []
        for number, peak, needed in sorted(peaks, key=lambda each: -each[1].score)[: 2 * _MOST_LOOPS]:
            if len(found) < _MOST_LOOPS and not any(self._share_scans(number, other.place) for other in found):
                match = self.places.refine(number, submap, peak)
                if match.agreement >= needed:
                    found.append(match)
        return found

    def _search_anywhere(self, submap: Submap) -> list[PlaceMatch]:
        """A search that only looks where the map says would confirm that map, even after a slip that nobody saw.

        So a place that fits very well is proposed wherever it is, unless another fits too, as in a corridor.
        """
        own = submap.keyframes[0].number
        others = [n for n, place in enumerate(self.places) if place.anchor.number < own]
        followed = [n for run in self._runs for n in range(run.place - 1, run.place + 2) if n in others]
        numbers = dict.fromkeys([*self.places.by_likeness(submap, others)[:_MOST_UNEXPECTED], *followed])
        peaks = {number: self.places.use(number).search(submap, ANYWHERE) for number in numbers}
        best = max(peaks, key=lambda number: peaks[number].score, default=None)
        if best is None or peaks[best].score < _AGREEMENT_UNEXPECTED or not self._is_long_ago(best, submap):
            return []
        rivals = [peak.score for number, peak in peaks.items() if abs(number - best) > _NEIGHBOURING_PLACES]
        if max(rivals, default=0) > _RIVAL_SHARE * peaks[best].score:
            return []
        match = self.places.refine(best, submap, peaks[best])
        is_exact = _variances(match.covariance)[0] < self._cell_m**2
        return [match] if is_exact and match.agreement >= _AGREEMENT_UNEXPECTED else []

    def _is_long_ago(self, number: int, submap: Submap) -> bool:
        """The stretch that the robot has just driven is the odometry's business."""
        return self.places[number].anchor.number < submap.keyframes[0].number - len(submap.keyframes)

    def _candidates(self, submap: Submap, projection: Projection, radii: Matrix) -> list[int]:
        distances, reach_m = np.linalg.norm(projection.poses[:, :3, 3], axis=1), _REACH_CELLS * self._cell_m
        in_reach = np.flatnonzero(distances < radii + reach_m).tolist()
        possible = [n for n in in_reach if self._is_long_ago(n, submap)]
        nearest = sorted((n for n in possible if distances[n] < reach_m and radii[n] < math.inf), key=distances.item)
        uncertain = [n for n in possible if radii[n] > reach_m / 2]
        followed = []
        for run in self._runs:
            position = (projection.poses[run.place] @ between(run.odom_from_place, submap.pose))[:3, 3]
            followed += sorted(uncertain, key=lambda n: math.dist(projection.poses[n, :3, 3], position))[:1]
        is_adrift = self._earlier > 0 and not np.isfinite(radii[: self._earlier]).any()
        alike = self.places.by_likeness(submap, uncertain)[: _MOST_ALIKE_ADRIFT if is_adrift else _MOST_ALIKE]
        return list(dict.fromkeys([*nearest[:_NEAREST], *followed, *alike]))

    def _share_scans(self, a: int, b: int) -> bool:
        return self.places[max(a, b)].keyframes[0].number <= self.places[min(a, b)].anchor.number

    def _follow(self, submap: Submap, matches: list[PlaceMatch], projection: Projection, is_expected: bool) -> None:
        """Tie the robot to the places that are confirmed."""
        runs = []
        for match in matches:
            place, (position, heading) = match.place, _variances(match.covariance)
            odom_from_place, is_exact = submap.pose @ inverse(match.pose), position < self._cell_m**2
            before = (run.length for run in self._runs if self._continues(run, match, submap, projection))
            runs.append(_Run(place, odom_from_place, max(before, default=0) + is_exact))
            is_narrow = is_expected and _SIGMAS * projection.position_sigmas[place] < _NARROW_CELLS * self._cell_m
            if is_exact and (is_narrow or runs[-1].length >= _CONFIRMING_SUBMAPS):
                self._graph.tie(Link(place, match.pose, 4 * position, 4 * heading, self._name(match, submap)))
        self._runs = runs

    def _continues(self, run: _Run, match: PlaceMatch, submap: Submap, projection: Projection) -> bool:
        a, b = self.places[run.place], self.places[match.place]
        is_tied = np.isfinite(projection.position_sigmas[[run.place, match.place]]).all()
        a_from_b = (
            between(projection.poses[run.place], projection.poses[match.place]) if is_tied else between(a.pose, b.pose)
        )
        distance, angle = size_of(between(run.odom_from_place @ a_from_b @ match.pose, submap.pose))
        return distance < 2 * self._cell_m and angle < _LEAST_WINDOW_RAD

    def _is_known_ground(self, matches: list[PlaceMatch], projection: Projection) -> bool:
        is_near = np.linalg.norm(projection.poses[:, :3, 3], axis=1) < 0.75 * SPACING_CELLS * self._cell_m
        is_sure = _SIGMAS * projection.position_sigmas < _NARROW_CELLS * self._cell_m
        visits = np.count_nonzero(is_near & is_sure & (projection.poses[:, 0, 0] > 0.7))
        looks_alike = any(match.agreement > _AGREEMENT_ANYWHERE for match in matches)
        return bool(visits >= _MOST_VISITS[not looks_alike])

    def _proposal(self, match: PlaceMatch, submap: Submap) -> Proposal:
        loop = Loop(*self._name(match, submap), as_pose(match.pose), match.covariance)
        return Proposal(loop, self.places.use(match.place).overlay(submap, match.pose))

    def _name(self, match: PlaceMatch, submap: Submap) -> LoopName:
        return self.places[match.place].anchor.stamp_ns, submap.anchor.stamp_ns


def _variances(covariance: Matrix) -> tuple[float, float]:
    """Of position and of heading, on the ground."""
    return float(covariance[0, 0] + covariance[1, 1]), float(covariance[5, 5])
