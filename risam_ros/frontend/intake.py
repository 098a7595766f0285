"""Puts each scan on the robot: waits for its odometry and its mount, and leaves out what cannot be used."""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from risam_ros.mapping import Fault, Odometry, Settings, Transform
from risam_ros.mapping.building.frames import FrameTree, Mount
from risam_ros.mapping.model.geometry import Matrix, flaw_of
from risam_ros.mapping.model.inputs import clean
from risam_ros.mapping.model.notices import Notices, seconds

from .matching.registration import FEWEST_POINTS
from .odometry_history import OdometryHistory
from .rigid import inverse, moved
from .scan import Scan, Sweep
from .scan_order import ScanOrder
from .settings import ScanSettings

_BODY_FRAMES = ("base_link", "base_footprint")
_FIRST_WAIT_NS, _WAIT_NS = 4_000_000_000, 1_000_000_000
"""How long scans wait, by their own stamps: at the start for odometry and TF to appear, and later for their time."""
_FLOOR_M = 0.05


class Intake:
    def __init__(self, scan_settings: ScanSettings, settings: Settings, notices: Notices) -> None:
        self._scan_settings, self._settings, self._notices = scan_settings, settings, notices
        self.odometry, self.frames = OdometryHistory(settings.odometry_max_gap), FrameTree()
        self._order = ScanOrder(notices)
        self._waiting: deque[tuple[Scan, bool]] = deque()
        self._mounts: dict[str, Matrix] = {}
        self._first: Sweep | None = None
        self._is_anew = False

    def add(self, item: Scan | Odometry | Transform) -> list[Sweep]:
        """The scans that are ready now."""
        if isinstance(item, Odometry):
            if flaw := self.odometry.add(item):
                text = f"odom: the pose at {seconds(item.stamp_ns)} {flaw}; message dropped"
                self._notices.say(Fault.BAD_MESSAGE, text, f"odom {flaw}")
        elif isinstance(item, Transform):
            if not flaw_of(item.pose) and clean(item.parent) != clean(item.child):
                self.frames.add(item)
        else:
            self._waiting.extend(self._order.add(replace(item, frame=clean(item.frame))))
        return self._release(is_final=False)

    def finish(self) -> list[Sweep]:
        self._waiting.extend(self._order.finish())
        return self._release(is_final=True)

    def _release(self, is_final: bool) -> list[Sweep]:
        sweeps = []
        while self._waiting and (is_final or not self._must_wait(self._waiting[0][0])):
            scan, begins_anew = self._waiting.popleft()
            self._is_anew |= begins_anew
            if sweep := self._sweep(scan):
                sweeps.append(sweep)
                self._first, self._is_anew = self._first or sweep, False
        return sweeps

    def _must_wait(self, scan: Scan) -> bool:
        waited_ns, latest_ns = abs(self._waiting[-1][0].stamp_ns - scan.stamp_ns), self.odometry.latest_ns
        if self._first is None and (latest_ns is None or self._mount(scan) is None):
            return waited_ns < _FIRST_WAIT_NS
        # Odometry that has been silent for longer is not waited for.
        is_coming = latest_ns is not None and 0 < _span(scan)[1] - latest_ns < 2 * _WAIT_NS
        is_coming = is_coming or bool((links := self._links(scan)) and links.awaited_until(scan.stamp_ns))
        return is_coming and waited_ns < _WAIT_NS

    def _body_frame(self, scan: Scan) -> str:
        if self._first:
            return self._first.body_frame
        if named := self.odometry.body_frame or clean(self._settings.odometry_body_frame):
            return named
        # The upper of the two, since without odometry it is ours to give it a parent.
        joined = [frame for frame in _BODY_FRAMES if self.frames.mount(frame, scan.frame, self._fixed_frames())]
        uppermost = (frame for frame in joined if self.frames.parent_of(frame) not in joined)
        return next(uppermost, scan.frame or _BODY_FRAMES[0])

    def _fixed_frames(self) -> tuple[str, ...]:
        return self.odometry.odom_frame or "odom", self._settings.map_frame

    def _is_registered(self, scan: Scan) -> bool:
        """Lidar odometries also publish their scans in the odom frame."""
        return bool(scan.frame) and scan.frame == self.odometry.odom_frame != self.odometry.body_frame

    def _links(self, scan: Scan) -> Mount | None:
        body = self._body_frame(scan)
        return self.frames.mount(body, scan.frame or body, self._fixed_frames())

    def _mount(self, scan: Scan) -> Matrix | None:
        """body_from_scan."""
        if self._is_registered(scan):
            odom_from_body = self.odometry.at(scan.stamp_ns)
            return None if odom_from_body is None else inverse(odom_from_body)
        links = self._links(scan)
        pose = links.at(scan.stamp_ns) if links else None
        return None if pose is None else np.asarray(pose.matrix())

    def _sweep(self, scan: Scan) -> Sweep | None:
        body, odom_from_body, mount = self._body_frame(scan), self.odometry.at(scan.stamp_ns), self._mount(scan)
        is_registered = self._is_registered(scan)
        if mount is None and is_registered:
            text = f"scan: the scan at {seconds(scan.stamp_ns)} is in the odom frame, and has no odometry; left out"
            self._notices.say(Fault.SCAN, text, "registered")
            return None
        self._mounts[scan.frame] = mount = self._assumed_mount(scan) if mount is None else mount
        if odom_from_body is not None and self.odometry.body_frame not in ("", body):
            # Odometry that came late, and is of another frame on the robot.
            link = self.frames.mount(self.odometry.body_frame, body, self._fixed_frames())
            offset = link.at(scan.stamp_ns) if link else None
            odom_from_body = odom_from_body if offset is None else odom_from_body @ offset.matrix()
        if odom_from_body is None and self._first:
            self._explain_no_odometry(scan)

        points = scan.points.copy()
        points[:, :3] = moved(scan.points[:, :3], mount)
        scanner = np.eye(4) if is_registered else mount
        viewpoint = scanner[:3, 3]
        offsets, settings = points[:, :3] - viewpoint, self._scan_settings
        squares = np.einsum("ij,ij->i", offsets, offsets)
        kept = (squares >= settings.scan_min_range**2) & (squares <= settings.scan_max_range**2)
        is_planar = self._first.is_planar if self._first else scan.is_planar
        if is_planar and viewpoint[2] > 2 * _FLOOR_M:
            kept &= points[:, 2] > _FLOOR_M  # A laser that is tilted down would draw the floor as a wall.
        if self._first is None and np.count_nonzero(kept) < FEWEST_POINTS:
            text = (
                f"scan: the scan at {seconds(scan.stamp_ns)} has only {np.count_nonzero(kept)} returns between "
                "scan.min_range and scan.max_range; waiting for a better one to begin with"
            )
            self._notices.say(Fault.SCAN, text, "empty", expected=True)
            return None
        times_s = None if scan.times_s is None or is_registered else scan.times_s[kept]
        velocity = None if times_s is None else self.odometry.velocity(*_span(scan))
        frames = self.odometry.odom_frame or "odom", body
        placed = np.compress(kept, points, axis=0), viewpoint, times_s, odom_from_body, velocity
        return Sweep(scan.stamp_ns, *placed, is_planar, *frames, self._is_anew, scanner[:3, :3])

    def _assumed_mount(self, scan: Scan) -> Matrix:
        if links := self._links(scan):
            text = f"scan: {links.why_unknown(scan.stamp_ns)}; assuming that the scanner has not moved since"
            self._notices.say(Fault.FRAME, text, "silent mount")
        else:
            text = (
                f"scan: TF has no transform from '{self._body_frame(scan)}' to the scanner's frame '{scan.frame}'; "
                "assuming that they are one frame. If they are not, publish the mount on /tf_static"
            )
            self._notices.say_once(Fault.FRAME, text, "scanner")
        return self._mounts.get(scan.frame, np.eye(4))

    def _explain_no_odometry(self, scan: Scan) -> None:
        if (latest_ns := self.odometry.latest_ns) is None:
            text = "scan: there is no odometry, so the motion comes from the scans alone"
            self._notices.say_once(Fault.SCAN, text, "no odometry", expected=True)
        elif abs(latest_ns - scan.stamp_ns) > 2 * _WAIT_NS:
            text = (
                f"scan: the odometry does not cover the scan at {seconds(scan.stamp_ns)} (its latest is at "
                f"{seconds(latest_ns)}), so the motion comes from the scans alone; are both stamped by one clock?"
            )
            self._notices.say(Fault.SCAN, text, "uncovered")


def _span(scan: Scan) -> tuple[int, int]:
    """The times of the first and of the last point, and of the stamp."""
    times_s = np.zeros(0) if scan.times_s is None else scan.times_s
    return scan.stamp_ns + round(times_s.min(initial=0) * 1e9), scan.stamp_ns + round(times_s.max(initial=0) * 1e9)
