"""Scans in; odometry and loops out, as any other front end would send them."""

from __future__ import annotations

import numpy as np

from risam_ros.mapping import LoopStatus, Odometry, Settings, Status
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.notices import Notices

from .loops.detector import LoopDetector, Proposal
from .match_watch import MatchWatch
from .matching.laser import LaserRegistration
from .matching.lidar import voxel_for
from .odometry import ScanOdometry
from .places import SubmapBuilder
from .rigid import as_pose
from .scan import Sweep
from .scan_map import ScanMap
from .settings import ScanSettings
from .submap import Keyframe

_GAP_BETWEEN_RUNS = 1000
"""In the numbers of keyframes, so that no run is taken to go on from the one before."""


def empty_map(first: Sweep, settings: ScanSettings) -> ScanMap:
    if first.is_planar:
        return ScanMap(True, LaserRegistration.voxel_m)
    return ScanMap(False, settings.scan_voxel or voxel_for(first.points))


class FrontEnd:
    def __init__(self, scan_map: ScanMap, settings: Settings, notices: Notices) -> None:
        """`scan_map` holds the earlier runs, if any, and is kept up to date. `settings` are the back end's."""
        self.map, registration = scan_map, scan_map.registration()
        self._odometry = ScanOdometry(registration, settings, max(scan_map.keyframes, default=0) + _GAP_BETWEEN_RUNS)
        self._watch = MatchWatch(self._odometry, notices)
        self._submaps = SubmapBuilder(registration)
        self._detector = LoopDetector(registration, scan_map.submaps(registration))
        self._drift = np.zeros((6, 6))
        self._unclaimed: list[Keyframe] = []
        self._odom_frame = ""
        self.pose: Matrix = np.eye(4)
        """The body at the latest scan, in the front end's own odom frame."""

    def add(self, sweep: Sweep) -> tuple[Odometry, list[Proposal]]:
        step = self._odometry.add(sweep)
        self._watch.add(sweep, step)
        self.pose = step.pose
        self._drift += step.covariance
        # A frame of its own for each run tells a back end that resumes a journal to begin a new segment.
        self._odom_frame = self._odom_frame or f"scan_odom_{sweep.stamp_ns // 1_000_000}"
        odometry = Odometry(sweep.stamp_ns, as_pose(step.pose), step.covariance, self._odom_frame, sweep.body_frame)
        if step.keyframe:
            self.map.keyframes[step.keyframe.number] = step.keyframe
            self._unclaimed.append(step.keyframe)
            self._submaps.add(step.keyframe)
        return odometry, self._close_submap() if self._submaps.is_due else []

    def finish(self) -> list[Proposal]:
        """The loops of the last stretch, when no more scans will come."""
        return self._close_submap() if self._submaps.has_news else []

    def hear(self, status: LoopStatus) -> None:
        self._detector.hear((status.from_stamp_ns, status.to_stamp_ns), status.status is Status.REJECTED)

    def _close_submap(self) -> list[Proposal]:
        submap, places = self._submaps.close(), self._detector.places
        loops, self._drift = self._detector.add(submap, self._drift), np.zeros((6, 6))
        is_kept, first = len(places) > 0 and places[-1] is submap, submap.keyframes[0].number
        if is_kept:
            self.map.anchors.add(submap.anchor.number)
        # On known ground, the scans that no place holds and none will are let go.
        for keyframe in self._unclaimed:
            if keyframe.number < first and not is_kept:
                del self.map.keyframes[keyframe.number]
                self.map.poses.pop(keyframe.number, None)
        self._unclaimed = [] if is_kept else [each for each in self._unclaimed if each.number >= first]
        return loops
