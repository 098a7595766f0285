"""Trajectories as TUM and KITTI text."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.graphs.rows import BATCH, Keys
from risam_ros.formats.graphs.symbols import stand_in_times
from risam_ros.formats.graphs.writer import number_lines, spaced
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.pose_rows import transform

from .full_trajectory import FullTrajectory
from .solved_map import SolvedMap


def tum_lines(solved: SolvedMap, keys: list[int] | None = None) -> Iterator[str]:
    """`time x y z qx qy qz qw`, with single spaces and none at the end: evo accepts nothing else."""
    which = slice(None) if keys is None else solved.poses.index(keys)
    if solved.stamps_ns is not None:
        return _stamped_lines(solved.stamps_ns[which], solved.poses.rows[which])
    return number_lines(map(str, times_from_keys(solved.poses.ids[which]).tolist()), solved.poses.rows[which])


def full_tum_lines(trajectory: FullTrajectory) -> Iterator[str]:
    for placed in trajectory.batches():
        yield from _stamped_lines(placed.stamps_ns, placed.map_from_body)


def times_from_keys(keys: Keys) -> Keys:
    if keys.max(initial=0) < 2**53:
        return keys
    times = stand_in_times(keys.tolist())
    return np.array([times[key] for key in keys.tolist()], np.uint64)


def kitti_lines(solved: SolvedMap) -> Iterator[str]:
    """The top three rows of each pose's matrix, row by row."""
    for rows in np.split(solved.poses.rows, range(BATCH, len(solved.poses), BATCH)):
        columns = [transform(rows * [0, 0, 0, 1, 1, 1, 1], axis) for axis in np.eye(3)]
        yield from (f"{text}\n" for text in spaced(np.stack([*columns, rows[:, :3]], axis=2).reshape(-1, 12)))


def seconds_text(stamp_ns: int) -> str:
    """Exact, where a float would round a present-day stamp to 200 ns."""
    digits = str(abs(stamp_ns)).zfill(10)
    return f"{'-' if stamp_ns < 0 else ''}{digits[:-9]}.{digits[-9:]}"


def _stamped_lines(stamps_ns: NDArray[np.int64], rows: Matrix) -> Iterator[str]:
    return number_lines(map(seconds_text, stamps_ns.tolist()), rows)
