"""Scan-to-map odometry: each scan is matched against the latest keyframes, starting from the robot's own odometry."""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from risam_ros.mapping import Pose, Settings
from risam_ros.mapping.model.geometry import IDENTITY, Matrix, separation

from .calibration import LidarCalibration
from .matching.correlation import Window
from .matching.free_space import conflict
from .matching.registration import Match, Registration
from .motion_noise import MotionNoise
from .rigid import as_pose, between, exp, inverted, log, size_of
from .scan import Cloud, Sweep
from .submap import Keyframe, Submap

_MATCH_SHARE, _MATCH_PERIODS_S = 0.15, (0.15, 0.5)
"""With odometry, a scan between keyframes is matched after this share of a keyframe's motion, within these times."""
_LEAST_OVERLAP = 0.2
"""A match with less is no match."""
_DOUBTFUL_OVERLAP = 0.7
"""Of the usual overlap. A match with less is tried again from other guesses."""
_CLEARLY_BETTER, _SLIGHTLY_BETTER = 1.3, 0.02
"""A ratio of two overlaps, and a difference."""
_GATE_SIGMAS, _CLEAR_CONFLICT = 3.0, 0.015
"""A match that lies farther from the guess stands only if the guess puts this much more of the scan in free space."""
_KEYFRAMES_FOR_CONFLICT = 3
_JUMP_M, _JUMP_SPEED_RATIO = 1.5, 5.0
"""A step of the robot's odometry that is this long, and this many times faster than any so far, is not motion."""
_LONGEST_COAST_S, _LONGEST_STEADY_S = 1.0, 0.55
"""How long the robot is taken to keep its speed: when nothing else is known, and against its own odometry."""
_EXACT = np.eye(6) * 1e-10


class Step(NamedTuple):
    pose: Matrix
    """odom_from_body, in the front end's own odom frame."""
    covariance: Matrix
    """Of the step from the scan before."""
    keyframe: Keyframe | None = None
    cloud: Cloud | None = None
    """The scan, if it was looked at."""
    is_matched: bool = False
    is_doubtful: bool = False
    """Much less of the scan fitted than is usual."""


class _Choice(NamedTuple):
    match: Match
    prior: Matrix
    """The information of the guess that the match came from."""
    ambiguity: Matrix = np.zeros((6, 6))
    """The covariance that leaves room for another match, which was not ruled out."""


class ScanOdometry:
    def __init__(self, registration: Registration, settings: Settings, first_number: int = 0) -> None:
        self._registration, self._settings, self._next_number = registration, settings, first_number
        self._keyframes: deque[Keyframe] = deque(maxlen=registration.local_keyframes)
        self._keyframe_pose: Pose = IDENTITY
        self._target: Any = None
        self._target_pose = self._pose = np.eye(4)
        self._last: Sweep | None = None
        self._velocity: Matrix = np.zeros(6)
        self._top_speed = 0.0
        self._noises = {True: MotionNoise(0.05, 0.05), False: MotionNoise(0.2, 0.2)}
        self._usual_overlap = 0.5
        self._wide = np.diag(np.repeat([1 / (2 * registration.cell_m) ** 2, 4.0], 3))
        """The information of a guess that is only one of several."""
        self.calibration = LidarCalibration()
        self.jumps = 0
        """Of the robot's own odometry."""

    @property
    def guess_error(self) -> float:
        """How far the robot's own odometry has lately been off, in metres after one metre."""
        return self._noises[True].position_sigma

    def add(self, sweep: Sweep) -> Step:
        if self._last is None:
            cloud = self._registration.cloud(sweep.deskewed(self._velocity))
            start = np.eye(4) if sweep.odom_from_body is None else sweep.odom_from_body
            return self._accept(sweep, cloud, self._registration.levelled(start, cloud), _EXACT, True)
        elapsed_s = (sweep.stamp_ns - self._last.stamp_ns) / 1e9
        coasted = exp(self._velocity * min(elapsed_s, _LONGEST_COAST_S))
        measured = self._measured_step(self._last, sweep, elapsed_s)
        guess = coasted if measured is None else measured
        if measured is not None and self._can_wait(measured, elapsed_s):
            return Step(self._pose @ measured, _EXACT)

        velocity = self._velocity if measured is None else log(measured) / elapsed_s
        cloud = self._registration.cloud(self.calibration.corrected(sweep, velocity))
        noise = self._noises[measured is not None]
        expected = noise.covariance(guess, elapsed_s)
        steady = coasted if elapsed_s < _LONGEST_STEADY_S else None
        is_blind = measured is None and self._is_blind(elapsed_s)
        match, prior, ambiguity = self._match(cloud, guess, expected, steady, is_blind)
        if match.overlap < _LEAST_OVERLAP:
            doubt = expected if measured is not None else expected + np.eye(6) * 0.1 * min(elapsed_s, 10.0)
            return self._accept(sweep, cloud, self._pose @ guess, doubt, False)._replace(is_doubtful=True)
        is_doubtful = match.overlap < _DOUBTFUL_OVERLAP * self._usual_overlap
        self._usual_overlap += 0.05 * (match.overlap - self._usual_overlap)
        noise.learn(guess, elapsed_s, between(self._pose @ guess, match.pose), inverted(match.information + prior))
        if match.pairs:
            self.calibration.learn(match.pairs, sweep, velocity, prior)
        # Scans that are matched against the same keyframes share their error, so more of them add no more drift.
        share = np.clip(self._share_of_keyframe(between(self._pose, match.pose)), 1e-3, 1)
        covariance = inverted(match.information / share + prior) + ambiguity
        return self._accept(sweep, cloud, match.pose, covariance, True)._replace(is_doubtful=is_doubtful)

    def _measured_step(self, last: Sweep, sweep: Sweep, elapsed_s: float) -> Matrix | None:
        if last.odom_from_body is None or sweep.odom_from_body is None:
            return None
        step = between(last.odom_from_body, sweep.odom_from_body)
        if size_of(step)[0] > max(_JUMP_M, _JUMP_SPEED_RATIO * self._top_speed * elapsed_s) and self._top_speed:
            self.jumps += 1
            self._top_speed *= 2  # So that a real change of pace is soon believed.
            return None
        return step

    def _is_blind(self, elapsed_s: float) -> bool:
        """Whether the speed so far says nothing of this step: at the start, and after a gap."""
        return not self._top_speed or elapsed_s > _LONGEST_COAST_S

    def _can_wait(self, step: Matrix, elapsed_s: float) -> bool:
        shortest_s, longest_s = _MATCH_PERIODS_S
        is_soon = elapsed_s < (longest_s if self._share_of_keyframe(step) < _MATCH_SHARE else shortest_s)
        return is_soon and not self._is_keyframe(self._pose @ step)

    def _match(self, cloud: Cloud, step: Matrix, covariance: Matrix, coasted: Matrix | None, is_blind: bool) -> _Choice:
        """`coasted` is the step at the speed so far, unless the last scan is too long ago for that to say much."""
        registration, prior, guess = self._registration, inverted(covariance), self._pose @ step
        reach_m = 2 * covariance[:3, :3].trace() ** 0.5 + 10 * covariance[3:, 3:].trace() ** 0.5
        reach_m = min(reach_m, 2 * registration.cell_m)
        match = registration.align(self._target, cloud, guess, prior, reach_m)
        if not len(cloud):
            return _Choice(match, prior)
        if coasted is not None and size_of(between(step, coasted))[0] > registration.cell_m / 2:
            # The odometry has lurched. Along a corridor, a slip of the wheels costs only a little overlap.
            steady = registration.align(self._target, cloud, self._pose @ coasted, prior, reach_m)
            margin = _SLIGHTLY_BETTER if self._is_expected(match, guess, prior) else -_SLIGHTLY_BETTER
            if steady.overlap > max(match.overlap + margin, _DOUBTFUL_OVERLAP * self._usual_overlap):
                return _Choice(steady, self._wide)
        is_usual = match.overlap >= _DOUBTFUL_OVERLAP * self._usual_overlap and not is_blind
        if is_usual and self._is_expected(match, guess, prior):
            return _Choice(match, prior)
        return self._search(cloud, guess, _Choice(match, prior), is_blind)

    def _search(self, cloud: Cloud, guess: Matrix, first: _Choice, is_blind: bool) -> _Choice:
        """The wheels slipped or the robot turned sharply, unless the view has simply changed."""
        registration, wide, prior = self._registration, self._wide, first.prior
        local, alone = Submap(self._keyframes, registration), Submap([Keyframe(0, 0, guess, cloud)], registration)
        window = Window(
            between(local.pose, guess), 4 * registration.cell_m + size_of(between(self._pose, guess))[0], 0.8
        )
        starts = guess, self._pose, local.pose @ local.search(alone, window).pose
        retries = (registration.align(self._target, cloud, start, wide, registration.cell_m) for start in starts)
        best = max(retries, key=lambda retry: retry.overlap)
        is_better = best.overlap > max((1 if is_blind else _CLEARLY_BETTER) * first.match.overlap, 2 * _LEAST_OVERLAP)
        far = _Choice(best, wide) if is_better else first
        if is_blind or self._is_expected(far.match, guess, prior):
            return far

        # A scan of new ground overlaps more where it is pushed back over the map, so overlap alone moves no robot.
        turned = far.match.pose.copy()
        turned[:3, 3] = guess[:3, 3]
        free_to_turn = np.diag([*prior.diagonal()[:3], *wide.diagonal()[3:]])
        near = registration.align(self._target, cloud, turned, free_to_turn, 0.0)
        if registration.is_planar:
            is_refuted = self._conflict(cloud, near) > self._conflict(cloud, far.match) + _CLEAR_CONFLICT
        else:
            is_refuted = far.match.overlap > _CLEARLY_BETTER * near.overlap
        if is_refuted or near.overlap < _LEAST_OVERLAP:
            return far
        to_far = log(between(near.pose, far.match.pose))
        return _Choice(near, prior, np.outer(to_far, to_far) / _GATE_SIGMAS**2)

    def _conflict(self, cloud: Cloud, match: Match) -> float:
        latest = list(self._keyframes)[-_KEYFRAMES_FOR_CONFLICT:]
        return float(np.mean([conflict(each.cloud, cloud, between(each.pose, match.pose)) for each in latest]))

    def _is_expected(self, match: Match, guess: Matrix, prior: Matrix) -> bool:
        shift = between(guess, match.pose)[:3, 3]
        return bool(shift @ shift < self._registration.cell_m**2 or shift @ prior[:3, :3] @ shift < _GATE_SIGMAS**2)

    def _accept(self, sweep: Sweep, cloud: Cloud, pose: Matrix, covariance: Matrix, is_matched: bool) -> Step:
        pose, keyframe = self._registration.normalised(pose), None
        if self._last:
            self._velocity = log(between(self._pose, pose)) * 1e9 / (sweep.stamp_ns - self._last.stamp_ns)
            self._top_speed = max(self._top_speed, float(np.linalg.norm(self._velocity[:3])), 0.1)
        if self._last is None or self._is_keyframe(pose):
            keyframe, self._keyframe_pose = Keyframe(self._next_number, sweep.stamp_ns, pose, cloud), as_pose(pose)
            self._next_number += 1
            self._extend_map(keyframe, is_matched)
        elif not is_matched and len(cloud) > 2 * len(self._keyframes[-1].cloud):
            # A scanner that was starting up or covered must not leave the map empty for good.
            self._extend_map(Keyframe(-1, sweep.stamp_ns, pose, cloud), is_matched)
        self._last, self._pose = sweep, pose
        return Step(pose, covariance, keyframe, cloud, is_matched)

    def _extend_map(self, keyframe: Keyframe, is_matched: bool) -> None:
        self._keyframes.append(keyframe)
        distance, angle = size_of(between(self._target_pose, keyframe.pose))
        is_young = len(self._keyframes) < 4
        if is_young or not is_matched or distance >= self._registration.refresh_m or angle > 0.2:
            parts = (each.cloud.moved(each.pose) for each in self._keyframes)
            self._target = self._registration.target(Cloud.merged(parts, self._registration.voxel_m))
            self._target_pose = keyframe.pose

    def _share_of_keyframe(self, step: Matrix) -> float:
        distance, angle = size_of(step)
        return max(distance / self._settings.keyframe_distance, angle / self._settings.keyframe_angle)

    def _is_keyframe(self, pose: Matrix) -> bool:
        """By the back end's own rule, so that each of its keyframes has a scan."""
        distance, angle = separation(self._keyframe_pose, as_pose(pose))
        return distance + 1e-9 >= self._settings.keyframe_distance or angle + 1e-9 >= self._settings.keyframe_angle
