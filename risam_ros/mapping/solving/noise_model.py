"""Tells the solver which noise the node only assumed, and says what the solver learnt of it in the node's own terms."""

from typing import Any

import numpy as np

from risam_ros.mapping.model.geometry import IDENTITY, Matrix, Pose, to_pose2, to_pose3
from risam_ros.mapping.model.records import AttachedLoop, NoiseSettings
from risam_ros.mapping.model.settings import Settings
from risam_ros.mapping.model.track import Track
from risam_ros.solver import Hint, LearntNoise
from risam_ros.solver.hints import Timing

_LEVEL = 1e-3
"""Of its sigma in roll and pitch, what is left to odometry that knows gravity."""
_PAUSE_S = 2.0
_FIRST_GUESSES = Settings()


class NoiseModel:
    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self.settings = NoiseSettings()
        self._assumed_lead = 0

    def of_step(self, covariance: Matrix, assumed: bool, end: Pose, duration_s: float) -> tuple[Matrix, Hint]:
        """`end` is the dead-reckoned pose that the step leads to."""
        settings, up = self.settings, _up(end)
        tilt = _LEVEL if settings.gravity == "aligned" else settings.odometry_tilt_ratio if assumed else 1.0
        translation, yaw, learns_tilt = (assumed and learns for learns in settings.odometry_learnt)
        learnt = translation, yaw, learns_tilt and settings.gravity != "aligned" and not self._planar
        # Amid steps whose noise is assumed, a long one that has its own has been widened because of a silence.
        self._assumed_lead += 1 if assumed else -1
        is_pause = not assumed and self._assumed_lead > 0 and duration_s > _PAUSE_S
        may_know_gravity = settings.gravity == "auto"
        return _with_tilt(covariance, up, tilt), Hint(learnt, up, duration_s, None, may_know_gravity, is_pause)

    def of_loop(self, loop: AttachedLoop, end: Pose, track: Track) -> tuple[Matrix, Hint]:
        settings, up, native = self.settings, _up(end), to_pose2 if self._planar else to_pose3
        translation, yaw, tilt = (loop.assumed and learns for learns in settings.loop_learnt)
        sensors: Any = None
        if (loop.from_sensor, loop.to_sensor) != (IDENTITY, IDENTITY):
            sensors = native(loop.from_sensor), native(loop.to_sensor)
        covariance = _with_tilt(loop.covariance, up, settings.loop_tilt_ratio if loop.assumed else 1.0)
        is_timed = loop.ages_s and track.holds(loop.from_id) and track.holds(loop.to_id)
        timing = Timing(track, (loop.ages_s[0], loop.ages_s[1])) if is_timed else None
        return covariance, Hint((translation, yaw, tilt and not self._planar), up, sensors=sensors, timing=timing)

    def is_level(self, learnt: LearntNoise | None) -> bool:
        return self.settings.gravity == "aligned" or (learnt is not None and learnt.knows_gravity)

    def parameters(self, learnt: LearntNoise | None) -> dict[str, float | str]:
        """The parameters that would set what was learnt."""
        if learnt is None:
            return {}
        guess, (translation, yaw, tilt), (loop_translation, loop_yaw, loop_tilt) = (
            _FIRST_GUESSES,
            learnt.odometry,
            learnt.loops,
        )
        scaled = {
            "odometry.translation_sigma": (translation, guess.odometry_translation_sigma),
            "odometry.rotation_sigma": (yaw, guess.odometry_rotation_sigma),
            "odometry.turn_sigma": (yaw, guess.odometry_turn_sigma),
            "odometry.tilt_sigma": (None if learnt.knows_gravity else tilt, guess.odometry_rotation_sigma),
            "loop.translation_sigma": (loop_translation, guess.loop_translation_sigma),
            "loop.rotation_sigma": (loop_yaw, guess.loop_rotation_sigma),
            "loop.tilt_sigma": (loop_tilt, guess.loop_rotation_sigma),
        }
        values: dict[str, float | str] = {name: float(f"{s * sigma:.2g}") for name, (s, sigma) in scaled.items() if s}
        if tilt and self.settings.gravity == "auto":
            values["odometry.gravity"] = "aligned" if learnt.knows_gravity else "free"
        return values


def _up(pose: Pose) -> tuple[float, float, float]:
    """The odom frame's z axis, seen from this pose."""
    x, y, z, w = pose[3:]
    return 2 * (x * z - w * y), 2 * (y * z + w * x), 1 - 2 * (x * x + y * y)


def _with_tilt(covariance: Matrix, up: tuple[float, float, float], ratio: float) -> Matrix:
    """In ROS order, with its sigmas about the horizontal axes times `ratio`."""
    if ratio == 1:
        return covariance
    stretch = np.eye(6)
    stretch[3:, 3:] = ratio * np.eye(3) + (1 - ratio) * np.outer(up, up)
    return np.asarray(stretch @ covariance @ stretch)
