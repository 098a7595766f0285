"""Tells a jump from motion by how this odometry has been moving, since no fixed speed would fit every robot.

Each step is compared with the longest recent one, scaled for any gap in time, and with the step after it. So fast or
sparse odometry is not suspect, and a step that stands out enters the map one message late. One that stands out less
than a jump is in doubt: it is kept, with noise as large as the motion in question, so that loops can undo it.
"""

import math
from collections import deque
from typing import NamedTuple

from risam_ros.mapping.model.geometry import IDENTITY, Pose, separation
from risam_ros.mapping.model.inputs import Odometry

_STRIDES_TO_A_JUMP, _STRIDES_TO_A_DOUBT = 4.0, 1.5
_SPEED_GAIN_M_S = 2.0
_MEMORY, _WINDOW = 0.99, 10
_AT_REST = 1e-4
# Where there is no history, or the pace has just changed, only a step beyond these limits is a jump.
_LONGEST_STEP_M, _TOP_SPEED_M_S = 10.0, 100.0
_SUDDEN_TURN_RAD, _SUDDEN_TURN_RAD_S = 0.8, 10.0
# A step that exceeds the usual one by less than this is never doubted.
_SLIGHT_M, _SLIGHT_RAD = 0.25, 0.1
_SILENCE_S, _SILENCE_INTERVALS = 2.0, 5
_UNSEEN_TURN_RAD_S, _MOST_UNSEEN_TURN_RAD = 0.1, 1.0


class Motion(NamedTuple):
    """The step between two odometry messages, in metres, radians and seconds."""

    start: Pose
    end: Pose
    distance: float
    angle: float
    duration: float

    @classmethod
    def between(cls, a: Odometry, b: Odometry) -> "Motion":
        return cls(a.pose, b.pose, *separation(a.pose, b.pose), max(b.stamp_ns - a.stamp_ns, 1) / 1e9)


class DoubtfulStep(NamedTuple):
    """A step that may be motion and may not, and by how much it could be wrong."""

    reason: str
    metres: float
    radians: float


def is_origin(pose: Pose) -> bool:
    return sum(separation(pose, IDENTITY)) < 1e-9


class JumpDetector:
    def __init__(self, jump_distance: float) -> None:
        self._jump_distance = jump_distance
        self._distances: deque[float] = deque(maxlen=_WINDOW)
        self._durations: deque[float] = deque(maxlen=_WINDOW)
        self._stride = self._speed = self._sharpest_turn = 0.0
        self._first: Pose | None = None
        self._has_turned = False

    def learn(self, step: Motion, doubted: bool = False) -> None:
        """Update the usual step length, speed and turn.

        A step across a gap counts as several, speed is averaged over a window, and a doubted step is capped, so that
        none of these widens what counts as motion.
        """
        distance, angle, duration = step.distance, step.angle, step.duration
        if doubted:
            distance, angle = min(distance, 2 * self._stride + 0.1), min(angle, 2 * self._sharpest_turn + 0.05)
        steps = self._steps_in(duration)
        self._distances.append(distance)
        self._durations.append(duration)
        # A halt does not make the robot forget how it moves.
        if distance > _AT_REST:
            self._stride = max(distance / steps, self._stride * _MEMORY)
            self._speed = max(self._recent_speed, self._speed * _MEMORY if len(self._durations) == _WINDOW else 0.0)
        if angle > 0.1 * self._sharpest_turn:
            self._sharpest_turn = max(angle / steps, self._sharpest_turn * _MEMORY)
        if not self._has_turned:
            self._first = self._first or step.start
            self._has_turned = separation(self._first, step.end)[1] > 1.0

    def objection(self, step: Motion) -> str | None:
        """Why the step is a jump or a restart, or None if it may be motion."""
        if not self._jump_distance:
            return None
        distance, angle, duration = step.distance, step.angle, step.duration
        if self._first is None:
            reach = max(self._jump_distance, _LONGEST_STEP_M, _TOP_SPEED_M_S * duration)
        elif self._has_restarted(step.end, distance, duration):
            return f"went back to its origin from {distance:.1f} m away"
        else:
            reach = max(self._jump_distance, _STRIDES_TO_A_JUMP * self._usual(duration))
            reach += _SPEED_GAIN_M_S * duration * min(duration, 1.0)
        if distance > reach:
            return _jumped(distance, duration)
        # Only odometry that has shown gradual turns is held to them: a replayed graph takes corners in one step.
        if self._has_turned and angle > max(_SUDDEN_TURN_RAD, 8 * self._sharpest_turn, _SUDDEN_TURN_RAD_S * duration):
            return _turned(angle, duration)
        return None

    def is_new_pace(self, step: Motion, following: Motion) -> bool:
        """Whether a surprising step was motion after all, because the next one is like it."""
        first, first_turn, duration = step.distance, step.angle, step.duration
        second, second_turn = following.distance, following.angle
        if self._first is not None and first > max(_LONGEST_STEP_M, _TOP_SPEED_M_S * duration):
            return False
        if first < self._jump_distance and first_turn > _SUDDEN_TURN_RAD and not is_origin(step.end):
            return second_turn > first_turn / 3
        return first / 3 < second < first * 3

    def is_one_step_late(self, step: Motion) -> bool:
        """Whether the step is no longer than one message would bring, though it took the time of many."""
        return step.distance < 2 * self._stride + _SLIGHT_M and self._steps_in(step.duration) > _SILENCE_INTERVALS

    def doubt(self, step: Motion, following: Motion | None = None) -> DoubtfulStep | None:
        """For a step that is no jump: whether it stands out from those before it and from the one after."""
        if not self._jump_distance or self._first is None:
            return None
        distance, angle, duration = step.distance, step.angle, step.duration
        after, turn_after = (following.distance, following.angle) if following else (0.0, 0.0)
        speed_after = after / following.duration if following else 0.0
        usual = max(self._usual(duration), after, speed_after * duration)
        if distance > _STRIDES_TO_A_DOUBT * usual + _SLIGHT_M:
            return DoubtfulStep(_jumped(distance, duration), distance, angle)
        usual_turn = max(self._sharpest_turn * self._steps_in(duration), turn_after)
        if self._has_turned and angle > 3 * usual_turn + _SLIGHT_RAD:
            return DoubtfulStep(_turned(angle, duration), distance, angle)
        # A front end that has been blind often goes on from the pose that it had, wherever the robot is by then.
        speed = min(self._recent_speed, speed_after) if following else self._recent_speed
        unseen = speed * duration - distance
        is_far = unseen > 2 * self._stride + _SLIGHT_M and speed < _TOP_SPEED_M_S
        if duration > _SILENCE_S and is_far and self.is_one_step_late(step):
            turn = min(_UNSEEN_TURN_RAD_S * duration, _MOST_UNSEEN_TURN_RAD)
            return DoubtfulStep(
                f"stood still through a silence of {duration:.3g} s", min(unseen, _LONGEST_STEP_M), turn
            )
        return None

    @property
    def _recent_speed(self) -> float:
        return sum(self._distances) / sum(self._durations)

    def _usual(self, duration: float) -> float:
        return max(self._stride, self._speed * duration)

    def _steps_in(self, duration: float) -> float:
        """How many messages that time would usually hold; at least 1."""
        return max(1.0, duration * len(self._durations) / sum(self._durations)) if self._durations else 1.0

    def _has_restarted(self, pose: Pose, distance: float, duration: float) -> bool:
        """Whether the pose is back at the origin. A long silence does not excuse that, since a restart causes one."""
        if is_origin(pose):
            return distance > max(0.1, 3 * self._stride)
        # The first message that is heard may come some way into the new run, and be tilted by gravity.
        is_nearer = 3 * max(_SLIGHT_M, self._stride, math.hypot(*pose[:3])) < distance
        return is_nearer and self._steps_in(duration) > _SILENCE_INTERVALS


def _jumped(distance: float, duration: float) -> str:
    return f"jumped {distance:.1f} m in {duration:.3g} s"


def _turned(angle: float, duration: float) -> str:
    return f"turned {math.degrees(angle):.0f} degrees in {duration:.3g} s"
