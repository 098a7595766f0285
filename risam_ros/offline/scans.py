"""Feed a bag's scans to the front end, and what that makes of them to the back end."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from risam_ros.formats.bags.reader import BagMessage
from risam_ros.formats.output.map_directory import Writer
from risam_ros.formats.scans.map_files import scan_writers
from risam_ros.formats.scans.messages import scan_from
from risam_ros.frontend.front_end import FrontEnd, empty_map
from risam_ros.frontend.grid import Grid, grid_of
from risam_ros.frontend.intake import Intake
from risam_ros.frontend.localiser import Localiser
from risam_ros.frontend.loops.detector import Proposal
from risam_ros.frontend.rigid import as_pose
from risam_ros.frontend.scan import Sweep
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.frontend.settings import ScanSettings, back_end_parameters
from risam_ros.mapping import Fault, InitialPose, Input, Mapper, Notice, Odometry, Settings, Snapshot, Transform
from risam_ros.mapping.building.odometry.recorder import OdometryRecorder
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.notices import Notices
from risam_ros.mapping.model.odometry_log import OdometryLog
from risam_ros.mapping.model.records import Track
from risam_ros.mapping.model.tables import KeyframeTable

from .bag import inputs_of

_MOST_WALL_POINTS = 500
Notify = Callable[[Notice], object]


@dataclass(frozen=True, slots=True, eq=False)
class Walls:
    """What scans add to a solved map."""

    scan_map: ScanMap
    grid: Grid
    files: Mapping[str, Writer]
    of_loops: Mapping[tuple[int, int], tuple[Matrix, Matrix]]
    """By a loop's two stamps: the walls of its ends, laid over each other."""
    robots_odometry: OdometryLog
    """At the scans. The map's own odometry is the front end's, in another frame."""


def map_scans(
    recorded: Iterable[BagMessage],
    scan_settings: ScanSettings,
    parameters: Mapping[str, Any],
    notify: Notify = lambda notice: None,
    overrides: Iterable[tuple[int, bool]] = (),
) -> tuple[Snapshot, Walls] | None:
    """None if no scan could be used. `parameters` are those that the user set for the back end."""
    notices, run, early, robots = Notices(), None, list[Input](), _RobotsOdometry()
    for item in _sweeps_among(recorded, scan_settings, parameters, notices, notify):
        if not isinstance(item, Sweep):
            (run.send if run else early.append)(item)
            continue
        if run is None:
            run = _Mapping(item, scan_settings, parameters, notices, notify)
            for each in early:
                run.send(each)
        run.add(item)
        robots.add(item)
    return run.finish(overrides, robots.log()) if run else None


def localise_scans(
    recorded: Iterable[BagMessage],
    scan_map: ScanMap,
    scan_settings: ScanSettings,
    parameters: Mapping[str, Any],
    notify: Notify = lambda notice: None,
) -> tuple[Snapshot, Walls, int]:
    """The path in the saved map's frame, without the scans at which the robot was lost; and the number of scans."""
    notices, count, robots = Notices(), 0, _RobotsOdometry()
    settings = Settings.from_parameters(back_end_parameters(parameters, scan_map.is_planar))
    # With no loops, the mapper only picks keyframes and keeps the path.
    localiser, path = Localiser(scan_map, settings, notices), Mapper(settings, keep_odometry=True)
    for item in _sweeps_among(recorded, scan_settings, parameters, notices, notify):
        if isinstance(item, InitialPose):
            localiser.guess(item)
        elif isinstance(item, Sweep):
            count += 1
            robots.add(item)
            if found := localiser.add(item):
                path.add(Odometry(item.stamp_ns, as_pose(found[0]), None, settings.map_frame, item.body_frame))
    return path.snapshot(compact=True), Walls(scan_map, grid_of(scan_map, scan_settings), {}, {}, robots.log()), count


def _sweeps_among(
    recorded: Iterable[BagMessage], scans: ScanSettings, parameters: Mapping[str, Any], notices: Notices, notify: Notify
) -> Iterator[Sweep | Input]:
    """The scans on the robot, and every other input but the robot's own odometry."""
    intake = Intake(scans, Settings.from_parameters(parameters), notices)
    for entry in recorded:
        if entry.role == "cloud":
            try:
                scan = scan_from(entry.message)
            except ValueError as error:
                notices.say(Fault.BAD_MESSAGE, f"{entry.topic}: scans are left out: {error}", str(error))
            else:
                yield from intake.add(scan)
        for item in () if entry.role == "cloud" else inputs_of(entry):
            if not isinstance(item, Odometry):
                yield item
            if isinstance(item, Odometry | Transform):
                yield from intake.add(item)
        for notice in notices.take():
            notify(notice)
    yield from intake.finish()
    for notice in notices.take():
        notify(notice)


class _Mapping:
    """The front end and the back end, in step."""

    def __init__(
        self, first: Sweep, scans: ScanSettings, parameters: Mapping[str, Any], notices: Notices, notify: Notify
    ) -> None:
        self._scans, self._notices, self._notify = scans, notices, notify
        self._settings = Settings.from_parameters(back_end_parameters(parameters, first.is_planar))
        self._mapper = Mapper(self._settings, keep_odometry=True)
        self._front_end = FrontEnd(empty_map(first, scans), self._settings, notices)
        self._walls: dict[tuple[int, int], tuple[Any, Any]] = {}

    def add(self, sweep: Sweep) -> None:
        if sweep.begins_anew:
            self._front_end = FrontEnd(empty_map(sweep, self._scans), self._settings, self._notices)
        odometry, proposals = self._front_end.add(sweep)
        self.send(odometry)
        self._propose(proposals)

    def send(self, item: Input) -> None:
        report = self._mapper.add(item)
        for status in report.statuses:
            self._front_end.hear(status)
        for notice in report.notices:
            self._notify(notice)

    def finish(self, overrides: Iterable[tuple[int, bool]], robots_odometry: OdometryLog) -> tuple[Snapshot, Walls]:
        self._propose(self._front_end.finish())
        for number, accept in overrides:
            self._mapper.override(number, accept)
        snapshot, scan_map = self._mapper.snapshot(compact=True), self._front_end.map
        keyframes = KeyframeTable.of(snapshot.keyframes)
        scan_map.correct(keyframes.stamps_ns, keyframes.poses)
        grid = grid_of(scan_map, self._scans)
        files = scan_writers(scan_map, grid, self._scans.cloud_name)
        return snapshot, Walls(scan_map, grid, files, self._walls, robots_odometry)

    def _propose(self, proposals: list[Proposal]) -> None:
        for loop, walls in proposals:
            before, now = (each[:: len(each) // _MOST_WALL_POINTS + 1].astype(np.float32) for each in walls)
            self._walls[loop.from_stamp_ns, loop.to_stamp_ns] = before, now
            self.send(loop)


class _RobotsOdometry:
    """The robot's own, at the scans of the latest map."""

    def __init__(self) -> None:
        self._recorder, self._track = OdometryRecorder(), Track("", "")

    def add(self, sweep: Sweep) -> None:
        if sweep.begins_anew:
            self._recorder, self._track = OdometryRecorder(), Track("", "")
        if sweep.odom_from_body is not None:
            if (track := Track(sweep.odom_frame, sweep.body_frame)) != self._track:
                self._recorder.apply(track)
                self._track = track
            self._recorder.add(sweep.stamp_ns, as_pose(sweep.odom_from_body))

    def log(self) -> OdometryLog:
        return self._recorder.log()
