"""Trajectories as TUM and KITTI text."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.graphs.rows import Keys, batches
from risam_ros.formats.graphs.symbols import stand_in_times
from risam_ros.formats.graphs.writer import spaced
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.pose_rows import transform

from .full_trajectory import FullTrajectory
from .solved_map import SolvedMap


def tum_lines(solved: SolvedMap, keys: list[int] | None = None) -> Iterator[str]:
    """`time x y z qx qy qz qw`, with single spaces and none at the end: evo accepts nothing else."""
    which = slice(None) if keys is None else solved.poses.index(keys)
    if solved.stamps_ns is not None:
        return _lines(solved.stamps_ns[which], seconds_text, solved.poses.rows[which])
    return _lines(times_from_keys(solved.poses.ids[which]), str, solved.poses.rows[which])


def full_tum_lines(trajectory: FullTrajectory) -> Iterator[str]:
    for placed in trajectory.batches():
        yield from _lines(placed.stamps_ns, seconds_text, placed.map_from_body)


def times_from_keys(keys: Keys) -> Keys:
    if keys.max(initial=0) < 2**53:
        return keys
    times = stand_in_times(keys.tolist())
    return np.array([times[key] for key in keys.tolist()], np.uint64)


def kitti_lines(solved: SolvedMap) -> Iterator[str]:
    """The top three rows of each pose's matrix, row by row."""
    poses = solved.poses.rows
    for rows in (poses[batch] for batch in batches(len(poses))):
        columns = [transform(rows * [0, 0, 0, 1, 1, 1, 1], axis) for axis in np.eye(3)]
        yield from (f"{text}\n" for text in spaced(np.stack([*columns, rows[:, :3]], axis=2).reshape(-1, 12)))


def seconds_text(stamp_ns: int) -> str:
    """Exact, where a float would round a present-day stamp to 200 ns."""
    digits = str(abs(stamp_ns)).zfill(10)
    return f"{'-' if stamp_ns < 0 else ''}{digits[:-9]}.{digits[-9:]}"


def _lines(times: NDArray[Any], time_text: Callable[[int], str], poses: Matrix) -> Iterator[str]:
    for rows in batches(len(times)):
        pairs = zip(times[rows].tolist(), spaced(poses[rows]), strict=True)
        yield from [f"{time_text(time)} {pose}\n" for time, pose in pairs]
