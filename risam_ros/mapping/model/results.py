"""What the mapping layer reports."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from .geometry import PLANAR_AXES, Matrix, Pose
from .inputs import Edge, Fix, Measurement
from .notices import Notice
from .odometry_log import OdometryLog


class Status(IntEnum):
    """The numbers are those of the LoopStatus message."""

    ACCEPTED = 0
    REJECTED = 1
    WAITING = 2
    REPEATED = 3
    REFUSED = 4


class Source(IntEnum):
    """The topic that a measurement came from. The numbers are those of the LoopStatus message."""

    LOOP_CLOSURE = 0
    EDGE = 1
    FIX = 2


@dataclass(frozen=True, slots=True)
class LoopStatus:
    """The standing of one loop or fix. Ids count the loops and fixes in their order of arrival."""

    id: int
    source: Source
    status: Status
    reason: str
    from_stamp_ns: int
    to_stamp_ns: int
    key_from: int = 0
    key_to: int = 0
    chi2: float = math.nan

    @property
    def accepted(self) -> bool:
        return self.status is Status.ACCEPTED


def status_of(number: int, measurement: Measurement, status: Status, reason: str) -> LoopStatus:
    m = measurement
    if isinstance(m, Edge):
        return LoopStatus(number, Source.EDGE, status, reason, m.from_stamp_ns or 0, m.stamp_ns, m.key_from, m.key_to)
    if isinstance(m, Fix):
        return LoopStatus(number, Source.FIX, status, reason, m.stamp_ns, m.stamp_ns)
    return LoopStatus(number, Source.LOOP_CLOSURE, status, reason, m.from_stamp_ns, m.to_stamp_ns)


@dataclass(frozen=True, slots=True)
class MapKeyframe:
    id: int
    """Counts the keyframes in their order of making, from 0."""
    key: int | None
    """The front end's own number, if the keyframe came from an edge."""
    stamp_ns: int
    pose: Pose
    """Corrected, in the map frame."""
    dead_reckoned: Pose
    """Where odometry alone puts it."""
    starts_segment: bool


@dataclass(frozen=True, slots=True, eq=False)
class MapEdge:
    """Keyframe `to_id` seen from keyframe `from_id`, as the solver was given it."""

    from_id: int
    to_id: int
    pose: Pose
    covariance: Matrix
    """6x6 in ROS order, also in a planar map."""
    loop_id: int | None = None
    """None for odometry."""
    accepted: bool = True

    def information(self, planar: bool) -> Matrix:
        """Translation first: 3x3 over x, y and yaw if `planar`, else 6x6."""
        return np.asarray(np.linalg.inv(self.covariance[PLANAR_AXES] if planar else self.covariance), float)


@dataclass(frozen=True, slots=True)
class MapFix:
    """A GNSS fix that has a place in the map, whatever its verdict."""

    id: int
    keyframe_id: int
    antenna: tuple[float, ...]
    """x, y, z in the keyframe's body frame."""
    position: tuple[float, ...]
    """x, y, z in the map frame, as measured. z is NaN if the altitude was not used."""


@dataclass(frozen=True, slots=True)
class Datum:
    """Where the map frame's origin is, in WGS 84 degrees. The map's axes are east, north and up there."""

    latitude: float
    longitude: float
    altitude: float
    """Metres above the ellipsoid. NaN if the fixes had none."""

    def __str__(self) -> str:
        height = "" if math.isnan(self.altitude) else f", altitude {self.altitude:.3f} m"
        return f"latitude {self.latitude:.8f}, longitude {self.longitude:.8f}{height}"


@dataclass(frozen=True, slots=True)
class MapSlip:
    """A stretch of odometry that the loops showed to be wrong, between two keyframes."""

    from_id: int
    to_id: int
    from_stamp_ns: int
    to_stamp_ns: int


@dataclass(frozen=True, slots=True)
class MapTag:
    """A place where a tag was seen. One that was moved, or whose id is used twice, has several."""

    frame: str
    pose: Pose
    """In the map frame."""
    last_stamp_ns: int
    """When it was last seen there."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The whole map at one moment. Its sequences are tuples, unless a compact one was asked for."""

    planar: bool
    keyframes: Sequence[MapKeyframe]
    """In the order of the path, which is by time. `MapKeyframe.id` is not an index into this."""
    edges: Sequence[MapEdge]
    """Odometry, and every loop that was judged."""
    loops: tuple[LoopStatus, ...]
    """Every loop and fix by id, also those that wait, and the latest of those that were repeats or refused."""
    doubts: tuple[Notice, ...] = ()
    """The warnings about the map that still stand. Each slip has one."""
    learnt: Mapping[str, float | str] = field(default_factory=dict)
    """The values that were learnt from the data, by the name of the ROS parameter that would set them.

    While the map is in doubt, so are these.
    """
    slips: tuple[MapSlip, ...] = ()
    fixes: tuple[MapFix, ...] = ()
    odometry: OdometryLog | None = None
    """If the mapper was asked to keep it."""
    datum: Datum | None = None
    """None until GNSS has placed the map."""
    notes: tuple[Notice, ...] = ()
    """What is worth knowing about the input, and is no reason to distrust the map."""
    tags: tuple[MapTag, ...] = ()


@dataclass(frozen=True, slots=True, eq=False)
class Outline:
    """What is drawn of the map, in arrays of bounded size."""

    stamps_ns: NDArray[np.int64]
    poses: Matrix
    """A row of x, y, z, qx, qy, qz, qw for each stamp."""
    accepted: Matrix
    """Rows of x, y, z: the two ends of each accepted loop."""
    rejected: Matrix
    slips: Matrix = field(default_factory=lambda: np.empty((0, 3)))
    """The two ends of each stretch where the odometry slipped."""
    doubted: Matrix = field(default_factory=lambda: np.empty((0, 3)))
    """The two ends of each loop that a doubt names."""
    tags: tuple[MapTag, ...] = ()
