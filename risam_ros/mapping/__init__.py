"""A robot's pose graph over time: keyframes, stamp lookup, covariance policy, segments and the journal. No ROS."""

from .errors import JournalError
from .geometry import IDENTITY, Pose
from .inputs import Edge, Fix, Input, Loop, Odometry, Transform, Unreadable
from .journal import is_journal, read_journal
from .mapper import Mapper, Report
from .notices import Fault, Notice
from .results import LoopStatus, MapEdge, MapKeyframe, Snapshot, Source, Status
from .settings import Settings

__all__ = [
    "IDENTITY",
    "Edge",
    "Fault",
    "Fix",
    "Input",
    "JournalError",
    "Loop",
    "LoopStatus",
    "MapEdge",
    "MapKeyframe",
    "Mapper",
    "Notice",
    "Odometry",
    "Pose",
    "Report",
    "Settings",
    "Snapshot",
    "Source",
    "Status",
    "Transform",
    "Unreadable",
    "is_journal",
    "read_journal",
]
