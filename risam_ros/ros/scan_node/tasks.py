"""What the front end's thread does with each scan: make a map, or find the robot in a saved one."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any, NamedTuple

import gtsam
import numpy as np

from risam_ros.frontend.adrift import Adrift
from risam_ros.frontend.front_end import FrontEnd, empty_map
from risam_ros.frontend.localiser import Localiser
from risam_ros.frontend.rigid import as_pose
from risam_ros.frontend.scan import Sweep
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.frontend.settings import ScanSettings, back_end_parameters
from risam_ros.mapping import InitialPose, LoopStatus, Odometry, Settings, Source
from risam_ros.mapping.building.guesses import objection_to
from risam_ros.mapping.model.geometry import Matrix, transform_covariance
from risam_ros.mapping.model.notices import Notices

from .back_end import BackEnd
from .journal_scans import JournalScans
from .map_messages import path_rows
from .map_view import MapView

_LEAST_PERIOD_S, _DRAWING_SHARE = 1.0, 0.05
"""The map is drawn again no more often than this, and in about this share of the time."""


class Health(NamedTuple):
    complaint: str
    values: Mapping[str, Any]


class MappingTask:
    state = "mapping"

    def __init__(
        self, scans: ScanSettings, given: Mapping[str, Any], back_end: BackEnd, view: MapView, notices: Notices
    ) -> None:
        self._scans, self._given, self._back_end, self.view, self._notices = scans, given, back_end, view, notices
        self._stored = JournalScans(given["journal"], notices) if given.get("journal") else None
        self._front_end: FrontEnd | None = None
        self._adrift = Adrift()
        self._path: bytes | None = None
        self._due, self._loops, self._is_stale = 0.0, 0, False
        self.parameters: dict[str, Any] | None = None
        """The back end's, once the first scan has shown what kind of scanner this is."""

    @property
    def is_busy(self) -> bool:
        return self.view.is_drawing or self._is_stale

    def add(self, sweep: Sweep) -> Matrix:
        """Returns the front end's own odom_from_body."""
        if sweep.begins_anew:
            self.reset()
        if self._front_end is None:
            parameters = self.parameters or back_end_parameters(self._given, sweep.is_planar)
            earlier = self._stored.resumed(sweep) if self._stored else None
            settings = Settings.from_parameters(parameters)
            self._front_end = FrontEnd(earlier or empty_map(sweep, self._scans), settings, self._notices)
            self._adrift, self.parameters = Adrift(earlier, sweep.stamp_ns), parameters
        odometry, proposals = self._front_end.add(sweep)
        self._back_end.send(odometry)
        for proposal in proposals:
            self._back_end.send(proposal.loop)
        self._loops += len(proposals)
        return self._front_end.pose

    def hear(self, item: LoopStatus | InitialPose) -> None:
        """The back end hears initial poses itself."""
        if isinstance(item, InitialPose):
            if not objection_to(item, Settings.from_parameters(self._given).map_frame):
                self._is_stale |= self._adrift.place_now()
        elif self._front_end and item.source is Source.LOOP_CLOSURE:
            self._is_stale |= self._adrift.hear(item)
            self._front_end.hear(item)

    def work(self) -> None:
        if path := self._back_end.take_path():
            self._path, self._is_stale = path, True
        if self.view.is_drawing:
            self._due += self.view.work() * (1 / _DRAWING_SHARE if not self.view.is_drawing else 1)
        elif self._is_stale and self._path and self._front_end and (start := time.monotonic()) >= self._due:
            scan_map, (stamps_ns, rows) = self._front_end.map, path_rows(self._path)
            placed = self._adrift.is_placed(stamps_ns)
            scan_map.correct(stamps_ns[placed], rows[placed])
            self.view.show(scan_map)
            self._keep()
            self._due = start + max(_LEAST_PERIOD_S, (time.monotonic() - start) / _DRAWING_SHARE)
            self._is_stale = False

    def scan_map(self) -> ScanMap | None:
        """A copy, without the scans that are adrift."""
        if self._front_end is None:
            return None
        scan_map = self._front_end.map.copy()
        placed = self._adrift.is_placed(np.array([each.stamp_ns for each in scan_map.keyframes.values()]))
        scan_map.keyframes = dict(compress(scan_map.keyframes.items(), placed))
        return scan_map

    def reset(self) -> None:
        self._keep()
        if self._stored:
            self._stored.set_aside()
        self._front_end, self._path, self._is_stale, self._adrift = None, None, False, Adrift()

    def health(self) -> Health:
        complaint = "not yet found in the journal's map" if self._adrift.is_now else ""
        kept = len(self._front_end.map.keyframes) if self._front_end else 0
        values = {"scans_kept": kept, "loops_sent": self._loops, "adrift": int(self._adrift.is_now)}
        return Health((self._stored and self._stored.failure) or complaint, values)

    def close(self) -> None:
        self._keep()
        if self._stored:
            self._stored.close()

    def _keep(self) -> None:
        # A path shows that the back end has the journal, and no other node.
        if self._stored and self._front_end and self._path:
            self._stored.keep(self._front_end.map)


class LocalisingTask:
    state = "localised"

    def __init__(
        self,
        scan_map: ScanMap,
        given: Mapping[str, Any],
        view: MapView,
        notices: Notices,
        on_pose: Callable[[Odometry], None],
    ) -> None:
        self._settings = Settings.from_parameters(back_end_parameters(given, scan_map.is_planar))
        self._localiser, self.view, self._on_pose = Localiser(scan_map, self._settings, notices), view, on_pose
        view.show(scan_map)

    @property
    def is_busy(self) -> bool:
        return self.view.is_drawing

    def add(self, sweep: Sweep) -> Matrix:
        """Returns the front end's own odom_from_body."""
        if found := self._localiser.add(sweep):
            pose, covariance = found
            # ROS states a pose's covariance along the axes of the header's frame.
            covariance = transform_covariance(covariance, gtsam.Pose3(gtsam.Rot3(pose[:3, :3]), np.zeros(3)))
            self._on_pose(
                Odometry(sweep.stamp_ns, as_pose(pose), covariance, self._settings.map_frame, sweep.body_frame)
            )
        return self._localiser.reckoned

    def hear(self, item: LoopStatus | InitialPose) -> None:
        if isinstance(item, InitialPose):
            self._localiser.guess(item)

    def work(self) -> None:
        if self.view.is_drawing:
            self.view.work()

    def health(self) -> Health:
        return Health(
            "lost: searching the map" if self._localiser.is_lost else "", {"fit": round(self._localiser.fit, 3)}
        )

    def close(self) -> None:
        """It holds nothing open."""
