"""A corrected map with the verdict on each loop: what gets saved and drawn, wherever it came from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from .pose_graph import GraphEdge, Pose

Status = Literal["accepted", "rejected", "waiting", "repeated", "refused"]


@dataclass(frozen=True, slots=True)
class LoopRow:
    """One line of loops.csv. What is not known of a loop, such as the keys of one that still waits, is None."""

    id: int
    key_from: int | None
    key_to: int | None
    status: Status
    accepted: bool
    """Whether the measurement is in the map. A repeat is in the map if its original is."""
    chi2: float
    reason: str
    from_stamp_ns: int | None = None
    to_stamp_ns: int | None = None
    line: int | None = None


@dataclass(frozen=True, slots=True, eq=False)
class SolvedMap:
    poses: Mapping[int, Pose]
    """The corrected poses by key, oldest first."""
    odometry: Mapping[int, Pose]
    """The same poses from odometry alone."""
    edges: tuple[GraphEdge, ...]
    """The odometry and the accepted loops."""
    loops: tuple[LoopRow, ...]
    stamps_ns: Mapping[int, int] | None = None
    """Each pose's time. A graph file has none, and its vertex ids stand in."""
    warnings: tuple[str, ...] = ()
