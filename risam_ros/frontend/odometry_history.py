"""The robot's own odometry over the last while, for its pose and speed at a scan's time."""

from bisect import bisect_left

import numpy as np

from risam_ros.mapping import Odometry
from risam_ros.mapping.model.geometry import Matrix, flaw_of, interpolated
from risam_ros.mapping.model.inputs import clean

from .rigid import as_matrix, between, log

_MOST_POSES = 20_000
_SNAP_NS, _REWIND_NS = 50_000_000, 1_000_000_000


class OdometryHistory:
    def __init__(self, max_gap_s: float) -> None:
        self._max_gap_ns = max_gap_s * 1e9
        self._poses: list[Odometry] = []
        self.odom_frame = self.body_frame = ""

    @property
    def latest_ns(self) -> int | None:
        return self._poses[-1].stamp_ns if self._poses else None

    def add(self, odometry: Odometry) -> str | None:
        """Returns what is wrong with its pose, if it has none."""
        if flaw := flaw_of(odometry.pose):
            return flaw
        if self._poses and self._poses[-1].stamp_ns - odometry.stamp_ns > _REWIND_NS:
            del self._poses[self._index(odometry.stamp_ns) :]
        self._poses.insert(self._index(odometry.stamp_ns), odometry)
        self.odom_frame, self.body_frame = clean(odometry.odom_frame), clean(odometry.body_frame)
        if len(self._poses) > _MOST_POSES:
            del self._poses[: _MOST_POSES // 2]
        return None

    def at(self, stamp_ns: int) -> Matrix | None:
        """odom_from_body, or None for a time that the odometry does not cover."""
        after = self._index(stamp_ns)
        around = self._poses[max(after - 1, 0) : after + 1]
        if len(around) == 2 and 0 < (gap_ns := around[1].stamp_ns - around[0].stamp_ns) <= self._max_gap_ns:
            share = (stamp_ns - around[0].stamp_ns) / gap_ns
            return np.asarray(interpolated(around[0].pose, around[1].pose, share).matrix())
        nearest = min(around, key=lambda each: abs(each.stamp_ns - stamp_ns), default=None)
        return as_matrix(nearest.pose) if nearest and abs(nearest.stamp_ns - stamp_ns) <= _SNAP_NS else None

    def velocity(self, from_ns: int, to_ns: int) -> Matrix | None:
        start, end = self.at(from_ns), self.at(to_ns)
        if start is None or end is None or to_ns <= from_ns:
            return None
        return log(between(start, end)) * 1e9 / (to_ns - from_ns)

    def _index(self, stamp_ns: int) -> int:
        return bisect_left(self._poses, stamp_ns, key=lambda each: each.stamp_ns)
