"""Scan-to-map odometry: each scan is matched against the latest keyframes, starting from the robot's own odometry."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from risam_ros.mapping import Pose, Settings
from risam_ros.mapping.model.geometry import IDENTITY, Matrix, separation

from .calibration import LidarCalibration
from .local_map import LEAST_OVERLAP, LocalMap
from .matching.registration import Registration
from .motion_noise import MotionNoise
from .rigid import as_pose, between, exp, inverted, log, size_of
from .scan import Cloud, Sweep
from .submap import Keyframe

_MATCH_SHARE, _MATCH_PERIODS_S = 0.15, (0.15, 0.5)
"""With odometry, a scan between keyframes is matched after this share of a keyframe's motion, within these times."""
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


class ScanOdometry:
    def __init__(self, registration: Registration, settings: Settings, first_number: int = 0) -> None:
        self._registration, self._settings, self._next_number = registration, settings, first_number
        self._keyframe_pose: Pose = IDENTITY
        self._local_map = LocalMap(registration)
        self._pose = np.eye(4)
        self._last: Sweep | None = None
        self._velocity: Matrix = np.zeros(6)
        self._top_speed = 0.0
        self._noises = {True: MotionNoise(0.05, 0.05), False: MotionNoise(0.2, 0.2)}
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
        match, prior, ambiguity = self._local_map.match(cloud, self._pose, guess, expected, steady, is_blind)
        if match.overlap < LEAST_OVERLAP:
            doubt = expected if measured is not None else expected + np.eye(6) * 0.1 * min(elapsed_s, 10.0)
            return self._accept(sweep, cloud, self._pose @ guess, doubt, False)._replace(is_doubtful=True)
        is_doubtful = self._local_map.is_poor(match)
        self._local_map.learn(match)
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

    def _accept(self, sweep: Sweep, cloud: Cloud, pose: Matrix, covariance: Matrix, is_matched: bool) -> Step:
        pose, keyframe = self._registration.normalised(pose), None
        if self._last:
            self._velocity = log(between(self._pose, pose)) * 1e9 / (sweep.stamp_ns - self._last.stamp_ns)
            self._top_speed = max(self._top_speed, float(np.linalg.norm(self._velocity[:3])), 0.1)
        if self._last is None or self._is_keyframe(pose):
            keyframe, self._keyframe_pose = Keyframe(self._next_number, sweep.stamp_ns, pose, cloud), as_pose(pose)
            self._next_number += 1
            self._local_map.add(keyframe, is_matched)
        elif not is_matched and len(cloud) > 2 * len(self._local_map.keyframes[-1].cloud):
            # A scanner that was starting up or covered must not leave the map empty for good.
            self._local_map.add(Keyframe(-1, sweep.stamp_ns, pose, cloud), is_matched)
        self._last, self._pose = sweep, pose
        return Step(pose, covariance, keyframe, cloud, is_matched)

    def _share_of_keyframe(self, step: Matrix) -> float:
        distance, angle = size_of(step)
        return max(distance / self._settings.keyframe_distance, angle / self._settings.keyframe_angle)

    def _is_keyframe(self, pose: Matrix) -> bool:
        """By the back end's own rule, so that each of its keyframes has a scan."""
        distance, angle = separation(self._keyframe_pose, as_pose(pose))
        return distance + 1e-9 >= self._settings.keyframe_distance or angle + 1e-9 >= self._settings.keyframe_angle
