"""From the numbers of a file's vertices and edges to GTSAM's poses."""

from pathlib import Path

import gtsam
import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.mapping.model.geometry import FARTHEST_M, flaw_of

from .pose_graph import GtsamPose
from .records import Table


def poses_of(path: Path, table: Table, which: np.ndarray) -> list[GtsamPose]:
    """The poses in the rows numbered `which`, in that order."""
    rows, lines = table.rows[which, : table.tag.pose_numbers], np.asarray(table.lines)[which]
    if (far := np.abs(rows).max(axis=1) > FARTHEST_M).any():
        raise FileError.at(path, f"the pose has a number beyond {FARTHEST_M:g}", int(lines[far].min()))
    if table.tag.dof == 3:
        return list(map(gtsam.Pose2, *rows.T.tolist()))
    if table.tag.pose_numbers == 6:
        return list(map(gtsam.Pose3, map(gtsam.Rot3.RzRyRx, *rows[:, 3:].T.tolist()), rows[:, :3]))
    lengths = np.linalg.norm(rows[:, 3:], axis=1)
    if flaw := len(rows) and flaw_of(tuple(rows[lengths.argmin()])):
        raise FileError.at(path, f"the pose {flaw}", int(lines[lengths.argmin()]))
    x, y, z, w = (rows[:, 3:].T / lengths).tolist()
    return list(map(gtsam.Pose3, map(gtsam.Rot3.Quaternion, w, x, y, z), rows[:, :3]))
