"""The map as a list of facts. The builder decides them; the journal stores them; the estimator solves them.

These classes and their fields are the journal's format (see `mapping.journal`): a change needs a new schema version,
and a new field a default, which is what the records of earlier versions mean.
"""

from dataclasses import dataclass

from .geometry import IDENTITY, Matrix, Pose
from .inputs import Measurement


@dataclass(frozen=True, slots=True)
class NewMap:
    """Everything before this belongs to an earlier map."""

    number: int
    reason: str
    planar: bool
    first_id: int
    """Ids of loops go on from map to map, so that an override meant for the old one cannot hit the new."""
    algorithm: str = "default"


@dataclass(frozen=True, slots=True)
class Track:
    """The samples that follow are continuous odometry, unrelated to those before."""

    odom_frame: str
    body_frame: str


@dataclass(frozen=True, slots=True)
class Sample:
    """An odometry pose, kept so that loops can be attached between keyframes."""

    stamp_ns: int
    pose: Pose
    still_until_ns: int
    """The time of the message before this one, until which the previous sample held."""


@dataclass(frozen=True, slots=True)
class Correction:
    """map -> odom as last solved, which serves after a restart until the solver has caught up."""

    pose: Pose


@dataclass(frozen=True, slots=True, eq=False)
class Keyframe:
    id: int
    stamp_ns: int
    key: int | None
    """The front end's number. One that is in use already ends the use of all earlier ones."""
    parent: int | None
    pose: Pose
    """Seen from `parent`, or with no parent from the map."""
    covariance: Matrix | None
    """None at the start of a segment: `pose` is then a guess and no measurement."""
    assumed: bool = False
    """Whether nobody stated the covariance, so that it is only a first guess."""
    via: tuple[float, ...] = ()
    """Waypoints, where the robot did not move evenly: for each, the seconds since `parent` and the pose from there."""


@dataclass(frozen=True, slots=True, eq=False)
class Link:
    """Odometry between two keyframes that exist already. `stamp_ns` is the time of `to_id`."""

    from_id: int
    to_id: int
    pose: Pose
    covariance: Matrix
    stamp_ns: int


@dataclass(frozen=True, slots=True)
class Dated:
    """The time of a keyframe that was made before that was known."""

    id: int
    stamp_ns: int


@dataclass(frozen=True, slots=True, eq=False)
class Received:
    """A loop or fix as it came. `waits_for` is empty if it can be attached at once."""

    id: int
    measurement: Measurement
    waits_for: str


@dataclass(frozen=True, slots=True, eq=False)
class AttachedLoop:
    """A loop, carried over to the body frames of two keyframes."""

    id: int
    from_id: int
    to_id: int
    pose: Pose
    covariance: Matrix
    assumed: bool = False
    from_sensor: Pose = IDENTITY
    """The frame that the front end measured from, seen from `from_id`."""
    to_sensor: Pose = IDENTITY
    ages_s: tuple[float, ...] = ()
    """For a loop that came with stamps: the time from each keyframe to the stamp."""
    to_body: Pose = IDENTITY
    """The body at the `to` stamp, seen from `to_id`."""


@dataclass(frozen=True, slots=True)
class AttachedFix:
    """Where the antenna was at the time of fix `id`, in the body frame of a keyframe."""

    id: int
    keyframe_id: int
    antenna: tuple[float, ...]


@dataclass(frozen=True, slots=True)
class Dismissed:
    """A measurement that waited, and then turned out to be a repeat or unusable."""

    id: int
    repeated: bool
    reason: str


@dataclass(frozen=True, slots=True)
class Override:
    id: int
    accept: bool | None
    """None has it judged again."""


@dataclass(frozen=True, slots=True, eq=False)
class Guess:
    """An initial pose. One that has no keyframe waits for odometry, and is then recorded again."""

    stamp_ns: int
    pose: Pose
    covariance: Matrix | None
    keyframe_id: int | None
    keyframe_from_body: Pose


@dataclass(frozen=True, slots=True, eq=False)
class Sighting:
    """A tag as one pass of the robot saw it, from a keyframe. The covariance is in the tag's frame."""

    tag: str
    stamp_ns: int
    keyframe_id: int
    pose: Pose
    covariance: Matrix
    loop_id: int | None
    """The loop that ties it to an earlier sighting."""


@dataclass(frozen=True, slots=True)
class NoiseSettings:
    """How the covariances that follow are to be read. A map begins with these defaults."""

    gravity: str = "auto"
    odometry_learnt: tuple[bool, ...] = (True, True, True)
    """For translation, yaw and tilt: whether an assumed covariance may be learnt, as the user set no sigma."""
    loop_learnt: tuple[bool, ...] = (True, True, True)
    odometry_tilt_ratio: float = 1.0
    """The sigma in roll and pitch that the user set, over that in yaw."""
    loop_tilt_ratio: float = 1.0


@dataclass(frozen=True, slots=True)
class SteadySettings:
    """Which steady errors the user stated, in the solver's names and units. They hold for the whole map."""

    estimates_others: bool = True
    veer_per_metre: tuple[float, ...] = ()
    veer_per_second: tuple[float, ...] = ()
    turn_excess: tuple[float, ...] = ()
    loop_delay: tuple[float, ...] = ()
    loop_rotation: tuple[float, ...] = ()
    loop_offset: tuple[float, ...] = ()
    fix_delay: tuple[float, ...] = ()
    lever_arm: tuple[float, ...] = ()


GraphRecord = Keyframe | Link | Dated | AttachedLoop
SettingsRecord = NoiseSettings | SteadySettings
SolverRecord = NewMap | SettingsRecord | GraphRecord | Received | AttachedFix | Dismissed | Override | Guess | Sighting
Record = SolverRecord | Track | Sample | Correction
