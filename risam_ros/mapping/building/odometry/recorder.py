"""Fills an `OdometryLog`. The node keeps none, since it grows with every message."""

from risam_ros.mapping.model.geometry import Pose
from risam_ros.mapping.model.odometry_log import ROW, OdometryLog
from risam_ros.mapping.model.records import NewMap, Record, Sample, Track
from risam_ros.solver.arrays import GrowingArray


class OdometryRecorder:
    def __init__(self) -> None:
        self._rows = GrowingArray(ROW)
        self._tracks: list[Track] = []
        self._latest_ns: int | None = None
        self._map_number = 0

    def apply(self, record: Record) -> None:
        if isinstance(record, Sample):
            self.add(record.stamp_ns, record.pose)
        elif isinstance(record, Track):
            self._tracks.append(record)
        elif isinstance(record, NewMap):
            self._rows, self._tracks, self._latest_ns = GrowingArray(ROW), [], None
            self._map_number = record.number

    def add(self, stamp_ns: int, pose: Pose) -> None:
        """A pose of the current track, unless its sample has brought it already."""
        if self._latest_ns is None or stamp_ns > self._latest_ns:
            self._latest_ns = stamp_ns
            self._rows.append((stamp_ns, len(self._tracks) - 1, pose))

    def log(self) -> OdometryLog:
        return OdometryLog(self._rows.rows, tuple(self._tracks), self._map_number > 1)
