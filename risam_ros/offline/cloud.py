"""Lay a bag's scans along the corrected trajectory."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import gtsam
import numpy as np

from risam_ros.formats.bags.reader import Bag, BagMessage
from risam_ros.formats.output.full_trajectory import FullTrajectory
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.scans.messages import scan_from
from risam_ros.mapping import Settings
from risam_ros.mapping.building.frames import FrameTree, Mount
from risam_ros.mapping.building.odometry.continuity import REWIND_NS
from risam_ros.mapping.intake.messages import stamp_ns, transforms_from
from risam_ros.mapping.model.geometry import Matrix, flaw_of, to_pose3
from risam_ros.mapping.model.inputs import clean
from risam_ros.mapping.model.odometry_log import ROW, OdometryLog
from risam_ros.mapping.model.records import Track

_DEFAULTS = Settings()


class ScanPlacer:
    """Each scan is placed whole, at the pose of its stamp: it is not deskewed."""

    def __init__(
        self,
        bag: Bag,
        topic: str,
        solved: SolvedMap,
        transforms: Iterable[str] | None = None,
        robots_odometry: OdometryLog | None = None,
    ) -> None:
        """`transforms` are the robot's TF topics: unless given, those beside `topic`. `robots_odometry` is needed
        where the map was made from another, as it is from scans."""
        self._bag, self._topic = bag, topic
        self._transforms = dict.fromkeys(bag.transform_topics(topic) if transforms is None else transforms, "tf")
        self._trajectory = solved.full_trajectory or _through_keyframes(solved)
        self._odometry = _as_it_is(robots_odometry) if robots_odometry and robots_odometry.tracks else self._trajectory
        self._frames = FrameTree()
        self._left_out = Counter[str]()
        self._unmounted: set[str] = set()
        self._latest_ns: dict[str, int] = {}
        self._earlier_scans = self._count_earlier_scans() if self._trajectory.follows_another_map else 0
        self.topics = {topic: "cloud"} | self._find_mount()
        """What to read for `placed`."""

    def placed(self, entries: Iterable[BagMessage]) -> Iterator[Matrix]:
        """Each scan as rows of x, y, z in the map frame, and intensity."""
        for entry in entries:
            if entry.role == "tf":
                self._hear(entry)
                continue
            try:
                yield self._in_map(entry.message)
            except ValueError as error:
                self._left_out[str(error)] += 1

    def warnings(self) -> list[str]:
        unmounted = (
            f"{self._topic}: TF has no transform from the robot's body to '{frame}'; assuming that they are one frame"
            for frame in sorted(self._unmounted)
        )
        left_out = (f"{self._topic}: left out {count:,} scans: {why}" for why, count in self._left_out.items())
        return [*unmounted, *left_out]

    def _in_map(self, scan: Any) -> Matrix:
        """Raises `ValueError` with the cause if the scan cannot be used."""
        if self._earlier_scans:
            self._earlier_scans -= 1
            raise ValueError("they belong to an earlier map")
        map_from_sensor, frame, at_ns = self._map_from_sensor(scan.header), scan.header.frame_id, _time_of(scan)
        if map_from_sensor is None:
            raise ValueError("the map has no pose at their times")
        # After a clock is set back, a time finds the pose from its first passing.
        if at_ns < self._latest_ns.get(frame, at_ns):
            raise ValueError("they are dated before scans that were recorded earlier")
        self._latest_ns[frame], points = at_ns, scan_from(scan).points
        points[:, :3] = points[:, :3] @ map_from_sensor.rotation().matrix().T + map_from_sensor.translation()
        return points

    def _count_earlier_scans(self) -> int:
        """Those before the stamps last went back to this map's start. Their times may be this map's too."""
        times = np.array([_time_of(entry.message) for entry in self._bag.messages({self._topic: "cloud"})], np.int64)
        near_start = times[1:] - self._trajectory.stamps_ns[0] < _DEFAULTS.odometry_max_gap * 1e9
        return int(np.flatnonzero((np.diff(times) < -REWIND_NS) & near_start).max(initial=-1)) + 1

    def _find_mount(self) -> dict[str, str]:
        """Read transforms until they place the sensor, as they may be recorded after its first scans.

        Returns the topics that have to be followed: none for a static mount.
        """
        first = next(self._bag.messages({self._topic: "cloud"}), None)
        frame, track = clean(first.message.header.frame_id) if first else "", self._trajectory.tracks[0]
        topics = self._transforms
        static = {topic: role for topic, role in topics.items() if topic.endswith("tf_static")}
        for entry in self._bag.messages(static):
            self._hear(entry)
        if frame == self._odometry.tracks[0].odom_frame or not track.body_frame or self._mount(track, frame):
            return {}
        moving = {topic: role for topic, role in topics.items() if topic not in static}
        for entry in self._bag.messages(moving):
            if self._hear(entry) and self._mount(track, frame):
                return moving
        return {}

    def _hear(self, entry: BagMessage) -> bool:
        """Returns whether the tree's shape changed."""
        links = transforms_from(entry.message, entry.topic.endswith("_static"))
        return sum(self._frames.add(link) for link in links if not flaw_of(link.pose)) > 0

    def _mount(self, track: Track, frame: str) -> Mount | None:
        body, off_the_robot = track.body_frame, (track.odom_frame, _DEFAULTS.map_frame)
        return self._frames.mount(body, frame or body, off_the_robot)

    def _map_from_sensor(self, header: Any) -> gtsam.Pose3 | None:
        time = np.array([stamp_ns(header.stamp)])
        placed = self._trajectory.at(time, _DEFAULTS.odometry_max_gap)
        if not len(placed.tracks):
            return None
        track, frame = self._trajectory.tracks[placed.tracks[0]], clean(header.frame_id)
        map_from_body = to_pose3(tuple(placed.map_from_body[0]))
        # Lidar odometries also publish their scans as registered in the odom frame.
        if frame and any(frame == each.odom_frame != each.body_frame for each in self._odometry.tracks):
            reckoned = self._odometry.at(time, _DEFAULTS.odometry_max_gap).odom_from_body
            return map_from_body.compose(to_pose3(tuple(reckoned[0])).inverse()) if len(reckoned) else None
        if mount := self._mount(track, frame):
            body_from_sensor = mount.at(stamp_ns(header.stamp))
            return None if body_from_sensor is None else map_from_body.compose(body_from_sensor)
        self._unmounted.add(frame)
        return map_from_body


def _time_of(scan: Any) -> int:
    return stamp_ns(scan.header.stamp)


def _as_it_is(log: OdometryLog) -> FullTrajectory:
    return FullTrajectory(log, log.rows["stamp_ns"], log.rows["pose"], log.rows["pose"])


def _through_keyframes(solved: SolvedMap) -> FullTrajectory:
    """For a front end that sends only edges. Its frames have no names."""
    stamps_ns = np.zeros(len(solved.poses), np.int64) if solved.stamps_ns is None else solved.stamps_ns
    stamps_ns, first = np.unique(stamps_ns, return_index=True)
    rows = np.empty(len(first), ROW)
    rows["stamp_ns"], rows["pose"] = stamps_ns, solved.odometry.rows[first]
    rows["track"] = np.cumsum(solved.starts_segment())[first]
    log = OdometryLog(rows, (Track("", ""),) * (rows["track"].max() + 1))
    return FullTrajectory(log, stamps_ns, solved.poses.rows[first], rows["pose"])
