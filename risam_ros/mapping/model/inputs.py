"""What a front end can say. Nothing here is checked: `GraphBuilder` takes these as they come, however malformed.

Covariances are 6x6 in ROS order (translation first), in the frame at the `to` end. None or all zeros means unknown.
"""

from dataclasses import dataclass

from .geometry import IDENTITY, Matrix, Pose


@dataclass(frozen=True, slots=True, eq=False)
class Odometry:
    """The front end's drifting pose: `body_frame` seen from `odom_frame`."""

    stamp_ns: int
    pose: Pose
    covariance: Matrix | None = None
    odom_frame: str = "odom"
    body_frame: str = "base_link"
    """Empty if the message does not name it."""


@dataclass(frozen=True, slots=True, eq=False)
class Loop:
    """`frame` at `to_stamp_ns`, seen from `frame` at `from_stamp_ns`. An empty frame means the odometry's body."""

    from_stamp_ns: int
    to_stamp_ns: int
    pose: Pose
    covariance: Matrix | None = None
    frame: str = ""


@dataclass(frozen=True, slots=True, eq=False)
class Edge:
    """`key_to` seen from `key_from`, for front ends that number their own keyframes."""

    key_from: int
    key_to: int
    pose: Pose
    covariance: Matrix | None = None
    is_loop: bool = False
    stamp_ns: int = 0
    """The time of `key_to`."""
    from_stamp_ns: int | None = None
    """The time of `key_from`, for the edge that first names it."""
    origin: Pose = IDENTITY
    """Where `key_from` is in the map, if this is the map's first edge."""


@dataclass(frozen=True, slots=True, eq=False)
class Fix:
    """A GNSS position of the antenna at `frame`: WGS 84 degrees, and metres above the ellipsoid (NaN if unknown)."""

    stamp_ns: int
    latitude: float
    longitude: float
    altitude: float
    covariance: Matrix | None = None
    """3x3: east, north, up."""
    frame: str = ""
    has_fix: bool = True


@dataclass(frozen=True, slots=True)
class Transform:
    """One link of the TF tree: `child` seen from `parent`."""

    parent: str
    child: str
    pose: Pose
    stamp_ns: int = 0
    """With no stamp it holds from the latest odometry on."""
    is_static: bool = False


@dataclass(frozen=True, slots=True, eq=False)
class InitialPose:
    """A guess at where the body is in the map. Its covariance is along the map's axes. An empty frame means the map."""

    stamp_ns: int
    pose: Pose
    covariance: Matrix | None = None
    frame: str = ""


@dataclass(frozen=True, slots=True)
class Unreadable:
    """A message that could not be made into any other input."""

    topic: str
    reason: str


@dataclass(frozen=True, slots=True)
class NewRun:
    """The front end has restarted, and the edges that follow use its keys anew."""


Measurement = Loop | Edge | Fix
Input = Odometry | Measurement | InitialPose | Transform | Unreadable | NewRun


def clean(frame: str) -> str:
    """tf2 forbids the leading slash that ROS 1 allowed."""
    return frame.strip().lstrip("/")
