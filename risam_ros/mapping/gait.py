"""Telling a jump from motion, by how this odometry has been moving. No fixed speed would fit every robot."""

import math
from typing import NamedTuple

from .geometry import IDENTITY, Pose, separation

_STRIDES_TO_A_JUMP = 4.0
_SPEED_GAIN_M_S = 2.0
_MEMORY = 0.99
# With no history, or against it, only what no robot and no replayed graph does is ruled out.
_LONGEST_STEP_M, _TOP_SPEED_M_S = 10.0, 100.0
_SUDDEN_TURN_RAD, _SUDDEN_TURN_RAD_S = 0.8, 10.0


class Stamped(NamedTuple):
    stamp_ns: int
    pose: Pose


def is_origin(pose: Pose) -> bool:
    return sum(separation(pose, IDENTITY)) < 1e-9


class Gait:
    def __init__(self, jump_distance: float) -> None:
        self._jump_distance = jump_distance
        self._stride = 0.0
        self._speed = 0.0
        self._sharpest_turn = 0.0
        self._first: Pose | None = None
        self._has_turned = False

    def learn(self, a: Stamped, b: Stamped) -> None:
        distance, angle, duration = _step(a, b)
        # A halt does not make the robot forget how it moves.
        if distance > 0.1 * self._stride:
            self._stride = max(distance, self._stride * _MEMORY)
        if distance > 0.1 * self._speed * duration:
            self._speed = max(distance / duration, self._speed * _MEMORY)
        self._sharpest_turn = max(angle, self._sharpest_turn * (_MEMORY if angle > 0.1 * self._sharpest_turn else 1))
        if not self._has_turned:
            self._first = self._first or a.pose
            self._has_turned = separation(self._first, b.pose)[1] > 1.0

    def objection(self, a: Stamped, b: Stamped) -> str | None:
        """Why the step from `a` to `b` is no motion, or None if it may be."""
        if not self._jump_distance:
            return None
        distance, angle, duration = _step(a, b)
        if self._first is None:
            reach = max(self._jump_distance, _LONGEST_STEP_M, _TOP_SPEED_M_S * duration)
        else:
            # A front end that restarts is silent for a while, so here a long gap earns no long reach.
            if is_origin(b.pose) and distance > max(0.1, 3 * self._stride):
                return f"went back to its origin from {distance:.1f} m away"
            usual = max(self._stride, self._speed * duration)
            reach = max(self._jump_distance, _STRIDES_TO_A_JUMP * usual)
            reach += _SPEED_GAIN_M_S * duration * min(duration, 1.0)
        if distance > reach:
            return f"jumped {distance:.1f} m in {duration:.3g} s"
        # Only odometry that has shown gradual turns is held to them: a replayed graph takes corners in one step.
        if self._has_turned and angle > max(_SUDDEN_TURN_RAD, 8 * self._sharpest_turn, _SUDDEN_TURN_RAD_S * duration):
            return f"turned {math.degrees(angle):.0f} degrees in {duration:.3g} s"
        return None

    def is_new_pace(self, a: Stamped, b: Stamped, c: Stamped) -> bool:
        """Whether a surprising step from `a` to `b` was motion after all, because the next one is like it."""
        (first, first_turn, duration), (second, second_turn, _) = _step(a, b), _step(b, c)
        if self._first is not None and first > max(_LONGEST_STEP_M, _TOP_SPEED_M_S * duration):
            return False
        if first < self._jump_distance and first_turn > _SUDDEN_TURN_RAD and not is_origin(b.pose):
            return second_turn > first_turn / 3
        return first / 3 < second < first * 3


def _step(a: Stamped, b: Stamped) -> tuple[float, float, float]:
    return (*separation(a.pose, b.pose), max(b.stamp_ns - a.stamp_ns, 1) / 1e9)
