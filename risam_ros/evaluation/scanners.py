"""Simulated scanners, and the messages that a robot with one would record."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.rosbag2 import StoragePlugin, Writer

from risam_ros.formats.bags.message_types import known_types
from risam_ros.formats.bags.new_messages import new_header, new_message, odometry_message
from risam_ros.formats.bags.reader import BagMessage
from risam_ros.frontend.rigid import as_pose, between, exp, log
from risam_ros.mapping import Odometry
from risam_ros.mapping.model.geometry import Matrix

from .building import Building, wheel_odometry

START_NS = 1_700_000_000 * 10**9
_FLOAT32 = 7


@dataclass(frozen=True, eq=False)
class Scanner:
    """With one ring it is a planar laser."""

    beams: int = 360
    rings: int = 1
    first_rad: float = -2.35
    last_rad: float = 2.35
    reach_m: float = 12.0
    sweep_s: float = 0.0
    mount: Matrix = field(default_factory=lambda: exp(np.array([0.2, 0, 0.4, 0, 0, 0])))

    def message(self, building: Building, pose: Matrix, velocity: Matrix, stamp_ns: int) -> Any:
        """A LaserScan or a PointCloud2 with times. `velocity` is the body's twist, which skews the sweep."""
        elevations = np.linspace(-0.45, 0.35, self.rings) if self.rings > 1 else np.zeros(1)
        azimuths = np.linspace(self.first_rad, self.last_rad, self.beams)
        azimuth, elevation = np.tile(azimuths, self.rings), elevations.repeat(self.beams)
        rays = np.column_stack([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)[:, None]
        times = np.linspace(0, self.sweep_s, self.beams if self.sweep_s else 1)
        sensors = np.array([pose @ exp(velocity * time) @ self.mount for time in times])
        sensors = np.tile(sensors, (self.rings, 1, 1)) if self.sweep_s else sensors
        ranges = building.ranges(sensors[:, :3, 3], (sensors[:, :3, :3] @ rays[:, :, None])[:, :, 0], self.reach_m)
        header, gaps = new_header(stamp_ns, "scanner"), self.beams - 1
        if self.rings == 1:
            angles = self.first_rad, self.last_rad, (self.last_rad - self.first_rad) / gaps
            fields = *angles, self.sweep_s / gaps, self.sweep_s, 0.05, self.reach_m, ranges.astype(np.float32)
            return new_message("sensor_msgs/msg/LaserScan", header, *fields, np.zeros(0, np.float32))
        points = rays * np.where(np.isfinite(ranges), ranges, np.nan)[:, None]
        columns = np.column_stack([points, 100 / ranges, np.resize(times, len(points))])
        return cloud_message(header, columns, ("x", "y", "z", "intensity", "time"))


def cloud_message(header: Any, columns: Matrix, names: Sequence[str]) -> Any:
    fields = [new_message("sensor_msgs/msg/PointField", name, 4 * n, _FLOAT32, 1) for n, name in enumerate(names)]
    data = np.ascontiguousarray(columns, "<f4").view(np.uint8).ravel()
    layout = 1, len(columns), fields, False, 4 * len(names), len(data)
    return new_message("sensor_msgs/msg/PointCloud2", header, *layout, data, False)


def mount_message(mount: Matrix, stamp_ns: int = START_NS) -> BagMessage:
    pose = as_pose(mount)
    parts = new_message("geometry_msgs/msg/Vector3", *pose[:3]), new_message("geometry_msgs/msg/Quaternion", *pose[3:])
    fields = new_header(stamp_ns, "base_link"), "scanner", new_message("geometry_msgs/msg/Transform", *parts)
    links = [new_message("geometry_msgs/msg/TransformStamped", *fields)]
    return BagMessage("tf", "/tf_static", stamp_ns, new_message("tf2_msgs/msg/TFMessage", links))


def recording(
    building: Building, poses: Sequence[Matrix], scanner: Scanner, period_s: float = 0.2, start_ns: int = START_NS
) -> Iterator[BagMessage]:
    """The mount, and at each pose the wheels' odometry and a scan."""
    yield mount_message(scanner.mount, start_ns)
    for n, (pose, reckoned) in enumerate(zip(poses, wheel_odometry(poses), strict=True)):
        stamp_ns = start_ns + round(n * period_s * 1e9)
        velocity = log(between(pose, poses[min(n + 1, len(poses) - 1)])) / period_s
        yield BagMessage("odom", "/odom", stamp_ns, odometry_message(Odometry(stamp_ns, as_pose(reckoned))))
        yield BagMessage("cloud", "/scan", stamp_ns + 1, scanner.message(building, pose, velocity, stamp_ns))


def write_bag(path: Path, entries: Iterable[BagMessage]) -> Path:
    types, topics = known_types(), {}
    with Writer(path, version=9, storage_plugin=StoragePlugin.MCAP) as bag:
        for entry in entries:
            kind = entry.message.__msgtype__
            if entry.topic not in topics:
                topics[entry.topic] = bag.add_connection(entry.topic, kind, typestore=types)
            bag.write(topics[entry.topic], entry.recorded_ns, types.serialize_cdr(entry.message, kind))
    return path
