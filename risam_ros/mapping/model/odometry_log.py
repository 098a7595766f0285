"""Every odometry pose that went into a map, for outputs that need more than its keyframes."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from .records import Track

ROW = [("stamp_ns", "i8"), ("track", "i8"), ("pose", "f8", 7)]


@dataclass(frozen=True, slots=True, eq=False)
class OdometryLog:
    rows: NDArray[Any]
    """Of the type `ROW`, by time. The pose is odom_from_body."""
    tracks: tuple[Track, ...]
    """The frames of each stretch of continuous odometry. A row's `track` is an index into these."""
    follows_another_map: bool = False
