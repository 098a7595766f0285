"""What the solver reports."""

from dataclasses import dataclass
from enum import Enum


class Reason(Enum):
    """Why a factor is in or out. The value is a phrase for people."""

    CONSISTENT = "agrees with the map"
    CONFIRMED = "confirmed by other measurements"
    UNTESTED = "nothing to test it against yet"
    INCONSISTENT = "disagrees with the map"
    UNCONFIRMED = "plausible, but waits for another measurement that agrees"
    OUTWEIGHED = "outweighed by other measurements"
    MISSTATED = "the loops seem to follow another convention, so none is used"
    FORCED = "set by the user"


@dataclass(frozen=True, slots=True)
class Verdict:
    """The standing of one untrusted factor. `chi2` is its squared, whitened residual when it was judged."""

    factor_id: int
    accepted: bool
    chi2: float
    reason: Reason


@dataclass(frozen=True, slots=True)
class UpdateResult:
    """The ids given to a call's factors, in their order, and each verdict that the call reached or changed."""

    factor_ids: tuple[int, ...] = ()
    verdicts: tuple[Verdict, ...] = ()


class Concern(Enum):
    """What a doubt or a note is about."""

    REJECTED_RUN = "rejected-run"
    CONVENTION = "convention"
    NOISE = "noise"
    UNTESTED_LINK = "untested-link"
    STEADY_ERROR = "steady-error"


@dataclass(frozen=True, slots=True)
class Doubt:
    """A reason to distrust the map as it is now. `text` names the likely cause and what to do."""

    concern: Concern
    text: str
    factor_ids: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Note:
    """A fact about the input that is worth knowing, and that is no reason to distrust the map."""

    concern: Concern
    text: str
    factor_ids: tuple[int, ...] = ()


@dataclass(frozen=True, slots=True)
class Slip:
    """A stretch of odometry that loops showed to be far worse than the rest, and that the map therefore loosened."""

    from_key: int
    to_key: int
    metres: float
    """How much farther the robot went than its odometry says; negative if less far."""
    radians: float
    """How much farther it turned."""


@dataclass(frozen=True, slots=True)
class LearntNoise:
    """What the solver has made of the noise that hints marked as assumed."""

    odometry: tuple[float | None, ...]
    """The real sigmas over the assumed ones, for translation, yaw and tilt. None where nothing was assumed."""
    loops: tuple[float | None, ...]
    knows_gravity: bool
    """Whether the odometry was found not to drift in tilt."""
