"""What a caller knows of a between factor on poses, beyond what the factor holds."""

from dataclasses import dataclass
from typing import Any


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


NO_HINT = Hint()
