"""What a caller knows of a factor, beyond what the factor holds."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .arrays import Matrix


class Track(Protocol):
    """The robot's motion over time, by its odometry."""

    def shifts(self, keys: np.ndarray, ages_s: Matrix, later_s: float) -> Matrix:
        """For each key, and a time so long after that pose's: the homogeneous matrix that takes the robot's pose at
        that time to its pose `later_s` on, both seen from the pose at the key."""


class Timing(NamedTuple):
    """When a loop is said to have been measured. With it, the solver can find that loops are stamped early or late."""

    track: Track
    """The same for all loops."""
    ages_s: tuple[float, float]
    """At each end, the time since the factor's pose."""


class Position(NamedTuple):
    """What a factor is, if it measures a point on its second variable in the frame of its first, both poses.

    Its further variables, of which it has one at least, are vectors that offset the measurement.
    """

    point: Matrix
    measured: Matrix
    """It may lack the last axis."""
    gains: Matrix
    """For each of those vectors, the matrix by which it adds to the residual."""


@dataclass(frozen=True, slots=True)
class Hint:
    assumed: tuple[bool, bool, bool] = (False, False, False)
    """For translation, yaw and tilt: whether the factor's noise is only a first guess, which the solver may learn."""
    up: tuple[float, float, float] = (0.0, 0.0, 1.0)
    """The vertical, as a unit vector in the frame of the factor's second pose."""
    duration_s: float = 0.0
    """How long a step of odometry took, which bounds how far the robot can have slipped in it. 0 is unknown."""
    sensors: tuple[Any, Any] | None = None
    """If a loop was measured between two other frames: each of them, seen from the factor's pose at that end."""
    may_know_gravity: bool = False
    """Whether the solver may find that this odometry does not drift in tilt at all."""
    is_pause: bool = False
    """Whether a step's noise is wide only in case the robot moved unseen while its odometry was silent. Once loops
    show that it did not, this robot's pauses get the usual noise."""
    timing: Timing | None = None
    position: Position | None = None
    """It only saves time."""


NO_HINT = Hint()
