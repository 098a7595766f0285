"""Trajectories as TUM and KITTI text."""

from collections.abc import Collection, Iterator

import gtsam

from risam_ros.formats.graphs.pose_graph import GtsamPose
from risam_ros.formats.graphs.symbols import stand_in_times
from risam_ros.formats.graphs.writer import spaced
from risam_ros.mapping.model.geometry import from_gtsam

from .solved_map import SolvedMap


def tum_lines(solved: SolvedMap, keys: Collection[int] | None = None) -> Iterator[str]:
    """`time x y z qx qy qz qw`, with single spaces and none at the end: evo accepts nothing else."""
    keys = solved.poses if keys is None else keys
    stand_ins = stand_in_times(keys) if solved.stamps_ns is None else {}
    for key in keys:
        time = stand_ins[key] if solved.stamps_ns is None else seconds_text(solved.stamps_ns[key])
        yield f"{time} {spaced(from_gtsam(solved.poses[key]))}\n"


def kitti_lines(solved: SolvedMap) -> Iterator[str]:
    """The top three rows of each pose's matrix, row by row."""
    for pose in solved.poses.values():
        yield spaced(spatial(pose).matrix()[:3].ravel()) + "\n"


def seconds_text(stamp_ns: int) -> str:
    """Exact, where a float would round a present-day stamp to 200 ns."""
    seconds, nanoseconds = divmod(abs(stamp_ns), 10**9)
    return f"{'-' if stamp_ns < 0 else ''}{seconds}.{nanoseconds:09d}"


def spatial(pose: GtsamPose) -> gtsam.Pose3:
    return gtsam.Pose3(pose) if isinstance(pose, gtsam.Pose2) else pose
