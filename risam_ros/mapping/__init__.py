"""A robot's pose graph over time: keyframes, stamp lookup, covariance policy, segments and the journal. No ROS."""

from .journal.database import is_journal, read_journal
from .mapper import Mapper, Report
from .model.errors import JournalError
from .model.geometry import IDENTITY, Pose
from .model.inputs import Edge, Fix, InitialPose, Input, Loop, Odometry, Transform, Unreadable
from .model.notices import Fault, Notice
from .model.results import Datum, LoopStatus, MapEdge, MapFix, MapKeyframe, MapSlip, MapTag, Snapshot, Source, Status
from .model.settings import Settings

__all__ = [
    "IDENTITY",
    "Datum",
    "Edge",
    "Fault",
    "Fix",
    "InitialPose",
    "Input",
    "JournalError",
    "Loop",
    "LoopStatus",
    "MapEdge",
    "MapFix",
    "MapKeyframe",
    "MapSlip",
    "MapTag",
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
