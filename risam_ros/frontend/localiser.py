"""Finds the robot in a saved map, and keeps it there, by following a few hypotheses until one clearly fits best."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from risam_ros.mapping import Fault, InitialPose, Settings
from risam_ros.mapping.building.guesses import objection_to
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.notices import Notices, seconds
from risam_ros.solver import InvalidValueError

from .match_watch import MatchWatch
from .matching.correlation import ANYWHERE, Window
from .odometry import ScanOdometry, Step
from .places import Places, SubmapBuilder
from .rigid import as_matrix, between, heading_of, inverted, on_plane, size_of
from .scan import Cloud, Sweep
from .scan_map import ScanMap
from .submap import Keyframe, Submap

_LOOK_PERIOD_NS = 400_000_000
"""The map is looked at with each keyframe, when the view changes suddenly, and this often in between."""
_MEMORY = 0.8
"""Of a hypothesis's fit, what carries over to the next look."""
_GOOD_FIT, _LOST_FIT, _MARGIN = 0.6, 0.35, 0.08
"""Shares of a scan that lie on the map's surfaces."""
_SUDDEN_DROP, _POOR_LOOKS = 0.6, 3
"""The robot was carried off if this many looks in a row have less than this share of the usual fit."""
_WORSE = 0.85
"""With less than this share of its usual fit, the pose has rivals searched for."""
_LEAST_LOOKS, _FORMER_LOOKS, _MOST_HYPOTHESES = 4, 50, 6
_LOOKS_FOR_MISFIT = 60
_SEARCHED_EACH_LOOK, _SEARCHED_BEFORE_TRUST = 24, 240
_LEAST_AGREEMENT = 0.4
_GUESS_CELLS, _GUESS_RAD = 8, 0.6
"""How far off an initial pose may be."""
_MAP_SIGMAS = np.repeat([0.03, 0.005], 3)
"""A saved map is not rigidly true, so the pose in it wanders by this at each look."""


@dataclass(eq=False)
class _Hypothesis:
    pose: Matrix
    """map_from_body."""
    covariance: Matrix
    fit: float
    trusted_from: float = math.inf
    """With this fit it is believed without a search: it is an initial pose, or where the robot was before."""
    usual_fit: float = 0.0
    poor_looks: int = 0
    looks: int = 0
    target: Any = None
    target_at: Matrix | None = None


class Localiser:
    def __init__(self, scan_map: ScanMap, settings: Settings, notices: Notices) -> None:
        self._settings, self._notices = settings, notices
        self._registration = registration = scan_map.registration()
        self._places = Places(registration)
        for submap in scan_map.submaps(registration, is_corrected=True):
            self._places.add(submap)
        self._positions = np.array([place.pose[:3, 3] for place in self._places])
        self._hypotheses: list[_Hypothesis] = []
        self._found: _Hypothesis | None = None
        self._former: _Hypothesis | None = None
        self._guess: Matrix | None = None
        self._pose: Matrix | None = None
        self._looked_ns = 0
        self.reckoned: Matrix = np.eye(4)
        """The body by the scans' odometry alone, with no jump when the robot is lost or found."""
        self._begin_search()

    @property
    def is_lost(self) -> bool:
        return self._found is None

    @property
    def fit(self) -> float:
        return max((each.fit for each in self._hypotheses), default=0.0)

    def guess(self, initial: InitialPose) -> None:
        """The robot is near there now, wherever it was thought to be."""
        if objection := objection_to(initial, self._settings.map_frame):
            self._notices.say(objection.fault, objection.text, objection.cause)
            return
        self._guess, self._found, self._hypotheses = as_matrix(initial.pose), None, []
        self._begin_search()

    def add(self, sweep: Sweep) -> tuple[Matrix, Matrix] | None:
        """map_from_body and its covariance, or None while the robot is lost or the latest look did not fit."""
        if sweep.is_planar != self._registration.is_planar:
            kinds = ("a planar laser", "a 3D lidar")[:: 1 if sweep.is_planar else -1]
            raise InvalidValueError(f"the scans are of {kinds[0]}, and the saved map was made with {kinds[1]}")
        if sweep.begins_anew:
            self._found, self._hypotheses = None, []
            self._begin_search()
        step = self._odometry.add(sweep)
        self._watch.add(sweep, step)
        motion, self._pose = between(step.pose if self._pose is None else self._pose, step.pose), step.pose
        self.reckoned = self._registration.normalised(self.reckoned @ motion)
        for each in self._hypotheses:
            each.pose, each.covariance = each.pose @ motion, each.covariance + step.covariance
        if step.keyframe:
            self._recent.add(step.keyframe)
        if step.cloud is not None and self._is_look_due(sweep, step):
            self._looked_ns = sweep.stamp_ns
            if self._found is None or self._found.fit < max(_GOOD_FIT, _WORSE * self._found.usual_fit):
                self._search(Keyframe(-1, sweep.stamp_ns, step.pose, step.cloud))
            for each in self._hypotheses:
                self._track(each, step.cloud)
            self._decide(sweep)
        return None if self._found is None or self._found.poor_looks else (self._found.pose, self._found.covariance)

    def _is_look_due(self, sweep: Sweep, step: Step) -> bool:
        is_sudden = step.is_doubtful and self._found is not None and not self._found.poor_looks
        return is_sudden or step.keyframe is not None or abs(sweep.stamp_ns - self._looked_ns) >= _LOOK_PERIOD_NS

    def _begin_search(self) -> None:
        """The latest scans may be of somewhere else, so they are forgotten."""
        self._odometry = ScanOdometry(self._registration, self._settings)
        self._watch, self._recent = MatchWatch(self._odometry, self._notices), SubmapBuilder(self._registration)
        self._pose = None
        self._unsearched: list[int] = []
        self._searched = self._looked_ns = 0

    def _search(self, now: Keyframe) -> None:
        submap, cell_m = Submap([*self._recent.keyframes, now], self._registration), self._registration.cell_m
        windows, trusted_from = {}, math.inf if self._guess is None else _GOOD_FIT
        if self._guess is not None:
            for number in self._nearest(self._guess[:2, 3], 4):
                # RViz gives neither height nor tilt.
                place = self._places[number].pose
                guess = on_plane(self._guess[0, 3], self._guess[1, 3], heading_of(self._guess) - heading_of(now.pose))
                guess[:3, :3], guess[2, 3] = guess[:3, :3] @ now.pose[:3, :3], place[2, 3]
                windows[number] = Window(between(place, guess), _GUESS_CELLS * cell_m, _GUESS_RAD)
            self._guess = None
        else:
            ranked = self._places.by_likeness(submap, self._unsearched or range(len(self._places)))
            windows = dict.fromkeys(ranked[:_SEARCHED_EACH_LOOK], ANYWHERE)
            self._unsearched, self._searched = ranked[_SEARCHED_EACH_LOOK:], self._searched + len(windows)
            if self._searched % _SEARCHED_BEFORE_TRUST < len(windows):
                self._unsearched = []  # The view has changed meanwhile, so the likeliest are worth another try.
        peaks = [(number, self._places.use(number).search(submap, window)) for number, window in windows.items()]
        for number, peak in sorted(peaks, key=lambda each: -each[1].score)[: _MOST_HYPOTHESES // 2]:
            place = self._places[number].pose
            is_known = any(self._are_one(place @ peak.pose, each.pose) for each in self._hypotheses)
            if peak.score > _LEAST_AGREEMENT and not is_known:
                seen = self._places.refine(number, submap, peak)
                if seen.agreement > _LEAST_AGREEMENT:
                    pose = place @ seen.pose
                    self._hypotheses.append(_Hypothesis(pose, seen.covariance, seen.agreement, trusted_from))

    def _track(self, hypothesis: _Hypothesis, cloud: Cloud) -> None:
        registration, position = self._registration, hypothesis.pose[:3, 3]
        if hypothesis.target_at is None or math.dist(hypothesis.target_at, position) > 6 * registration.cell_m:
            keyframes = {k.number: k for n in self._nearest(position, 5) for k in self._places[n].keyframes}
            nearest_first = sorted(keyframes.values(), key=lambda each: math.dist(each.pose[:3, 3], position))
            merged = Cloud.merged((each.cloud.moved(each.pose) for each in nearest_first), registration.voxel_m)
            hypothesis.target, hypothesis.target_at = registration.target(merged), position
        prior = inverted(hypothesis.covariance + np.diag(_MAP_SIGMAS**2))
        match = registration.align(hypothesis.target, cloud, hypothesis.pose, prior, registration.cell_m / 2)
        hypothesis.looks += 1
        hypothesis.fit += (match.overlap - hypothesis.fit) * max(1 - _MEMORY, 1 / (hypothesis.looks + 1))
        hypothesis.usual_fit += (match.overlap - hypothesis.usual_fit) * max(0.03, 1 / hypothesis.looks)
        hypothesis.poor_looks = hypothesis.poor_looks + 1 if match.overlap < _SUDDEN_DROP * hypothesis.usual_fit else 0
        if match.overlap > _LOST_FIT:
            hypothesis.pose = registration.normalised(match.pose)
            hypothesis.covariance = inverted(match.information + prior)

    def _decide(self, sweep: Sweep) -> None:
        kept: list[_Hypothesis] = []
        for each in sorted(self._hypotheses, key=lambda each: (each is not self._found, -each.looks)):
            is_alive = each.fit > _LOST_FIT or (each is self._former and each.looks < _FORMER_LOOKS)
            if is_alive and not any(self._are_one(each.pose, other.pose) for other in kept):
                kept.append(each)
        kept.sort(key=lambda each: -each.fit)
        self._hypotheses = kept[:_MOST_HYPOTHESES]
        if (was := self._found) and (was not in self._hypotheses or was.poor_looks >= _POOR_LOOKS):
            text = f"lost at {seconds(sweep.stamp_ns)}: the scans no longer fit the map; searching all of it"
            self._notices.say(Fault.LOST, text, "lost")
            # Perhaps the view was only blocked, so the old pose stays in the running for a while.
            self._former = replace(was, looks=0, poor_looks=0, trusted_from=_WORSE * was.usual_fit)
            self._found, self._hypotheses = None, [self._former]
            self._begin_search()
            self._pose = self._odometry.add(sweep).pose
        elif kept and self._is_clearly_best(kept[0]):
            if self._found is not kept[0]:
                x, y = kept[0].pose[:2, 3]
                text = f"found at {seconds(sweep.stamp_ns)}, at ({x:.2f}, {y:.2f}) in the map"
                self._notices.say(Fault.LOST, text, f"found {self.is_lost}", expected=self.is_lost)
            self._found, self._hypotheses, self._unsearched, self._searched = kept[0], kept[:1], [], 0
            self._former = None

    def _is_clearly_best(self, best: _Hypothesis) -> bool:
        if best.fit < _GOOD_FIT or any(each.fit > best.fit - _MARGIN for each in self._hypotheses[1:]):
            return False
        has_searched = self._searched >= min(len(self._places), _SEARCHED_BEFORE_TRUST)
        is_exact = best.covariance[:2, :2].trace() < self._registration.cell_m**2
        is_trusted = best is self._found or best.fit >= best.trusted_from
        # A poorer fit is more easily chance, and has to last longer.
        has_lasted = best.looks >= _LEAST_LOOKS + _LOOKS_FOR_MISFIT * max(0.9 - best.fit, 0)
        return is_trusted or (has_searched and is_exact and has_lasted)

    def _nearest(self, position: Matrix, count: int) -> list[int]:
        return list(np.argsort(np.linalg.norm(self._positions[:, : len(position)] - position, axis=1))[:count].tolist())

    def _are_one(self, a: Matrix, b: Matrix) -> bool:
        distance, angle = size_of(between(a, b))
        return distance < 2 * self._registration.cell_m and angle < 0.15
