"""A scanner's message as a `Scan`. Only field names are relied on, so rclpy's and a bag's go the same way."""

from typing import Any

import numpy as np

from risam_ros.formats.bags.point_cloud import columns_of, has_return
from risam_ros.frontend.scan import Scan
from risam_ros.mapping.intake.messages import stamp_ns
from risam_ros.mapping.model.geometry import Matrix

_TIME_FIELDS = ("t", "time", "timestamp", "time_stamp", "offset_time")
_LONGEST_SWEEP_S = 0.5


def scan_from(message: Any) -> Scan:
    """From a LaserScan, a PointCloud2 or Livox's CustomMsg. Raises `ValueError` with the cause."""
    at_ns, is_laser = stamp_ns(message.header.stamp), hasattr(message, "ranges")
    rows: Matrix
    if is_laser:
        points, times = _laser(message)
    elif hasattr(message, "timebase"):
        rows = np.array([(p.x, p.y, p.z, p.reflectivity, p.offset_time) for p in message.points], float).reshape(-1, 5)
        points, times = rows[:, :4], rows[:, 4] / 1e9
    else:
        names = {field.name for field in message.fields}
        rows = columns_of(message, next((name for name in _TIME_FIELDS if name in names), ""))
        points, times = rows[:, :4], rows[:, 4]
    kept = has_return(points)
    points = np.compress(kept, points, axis=0)
    is_planar = is_laser or bool(len(points) and np.ptp(points[:, 2]) < 1e-3)
    return Scan(at_ns, message.header.frame_id, points, _seconds_from(at_ns, times[kept]), is_planar)


def _laser(message: Any) -> tuple[Matrix, Matrix]:
    ranges = np.array(message.ranges, float)
    if len(ranges) > 1 and not (np.isfinite(message.angle_min) and 0 < abs(message.angle_increment) < np.inf):
        raise ValueError("their angle_min or angle_increment is zero or not finite")
    beams = np.arange(len(ranges))
    angles = message.angle_min + message.angle_increment * beams
    # Many drivers send range_max itself for no return, and some leave it at zero.
    ranges[~((ranges > 0) & (ranges < (message.range_max or np.inf))) | (ranges < message.range_min)] = 0
    points = np.column_stack([ranges * np.cos(angles), ranges * np.sin(angles), np.zeros((len(ranges), 2))])
    return points, np.asarray(beams * float(message.time_increment))


def _seconds_from(at_ns: int, times: Matrix) -> Matrix | None:
    """Drivers count in seconds, milliseconds, microseconds or nanoseconds, from the stamp or from 1970.

    The unit is the one in which the sweep takes from half a millisecond to half a second.
    """
    if not len(times) or not np.isfinite(times).all():
        return None
    for unit_s in (1.0, 1e-3, 1e-6, 1e-9):
        if _LONGEST_SWEEP_S / 1e3 < np.ptp(times) * unit_s <= _LONGEST_SWEEP_S:
            seconds = times * unit_s
            origins = (origin for origin in (0.0, at_ns / 1e9) if abs(seconds[0] - origin) < 2 * _LONGEST_SWEEP_S)
            return np.asarray(seconds - next(origins, seconds.min()))
    return None
