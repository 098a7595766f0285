"""Ties the graph to the Earth.

Where the graph lies, and which way it faces, is one more variable: the pose of a local east-north-up frame, the
ground. Positions say nothing of heading until the robot has moved, and a bad first guess would make the solver reject
good fixes. So each segment's fixes are held until most of them agree on a guess; then the solver judges them all.
Here only the order of judging is decided, never a verdict.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gtsam
import numpy as np
import pymap3d

from risam_ros.mapping.model.geometry import Matrix, Pose, from_gtsam, to_pose2, to_pose3
from risam_ros.mapping.model.inputs import Fix
from risam_ros.mapping.model.notices import Fault, Notices
from risam_ros.mapping.model.results import MapFix

from .alignment import LEAST_FIXES, align, last_is_in_line
from .factor import DEFAULT_SIGMAS_M, covariance_of, fix_factor, stated_covariance

GROUND_KEY = gtsam.symbol("g", 0)
"""The ground's variable. It sorts after every keyframe."""
WAITS_FOR_FIXES = "waits for later fixes, to show the robot's heading or to be tested against"
_MOST_ALIGNED = 512
_MOST_DOUBTED = 4
_GUESS_SIGMA_M, _GUESS_SIGMA_RAD, _GUESS_TILT_SIGMA_RAD = 100.0, 0.5, 0.1
"""Loose enough for later fixes to overturn a guess that rested on bad ones."""

Estimate = Callable[[int], Any]


@dataclass(frozen=True, slots=True, eq=False)
class PlacedFix:
    """A fix without a flaw, and the keyframe that it belongs to."""

    id: int
    fix: Fix
    key: int
    antenna: tuple[float, ...]
    """x, y, z in the keyframe's body frame."""
    segment: int
    """The same for keyframes that odometry connects."""
    dead_reckoned: Pose
    """The keyframe by odometry alone, which unlike an estimate does not depend on how far the solver has got."""


@dataclass(frozen=True, slots=True, eq=False)
class FixBatch:
    """Factors in the order to judge them, new variables, and each factor's fix: None for a known inlier."""

    factors: gtsam.NonlinearFactorGraph = field(default_factory=gtsam.NonlinearFactorGraph)
    values: gtsam.Values = field(default_factory=gtsam.Values)
    ids: list[int | None] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Datum:
    """The geodetic position of the point `in_map`. The map's axes are east, north and up there."""

    latitude: float
    longitude: float
    altitude: float
    """NaN if the fixes had none."""
    in_map: tuple[float, ...]

    def __str__(self) -> str:
        point = ", ".join(f"{value:.3f}" for value in self.in_map)
        height = "" if math.isnan(self.altitude) else f", altitude {self.altitude:.3f} m"
        return f"({point}) is at latitude {self.latitude:.8f}, longitude {self.longitude:.8f}{height}"


@dataclass(slots=True)
class _Segment:
    aligned: bool = False
    held: list[PlacedFix] = field(default_factory=list)
    rows: deque[Matrix] = field(default_factory=lambda: deque(maxlen=_MOST_ALIGNED))
    """Of the newest fixes, as `_row` makes them."""


class Georeference:
    """Turns fixes into factors, and says how to turn the solver's frame so that x is east and y is north."""

    def __init__(self, planar: bool, notices: Notices) -> None:
        self._planar = planar
        self._notices = notices
        self._segments: dict[int, _Segment] = {}
        self.datum: Datum | None = None
        self.fixes: list[MapFix] = []
        """Each fix that has become a factor."""

    def add(self, placed: PlacedFix, estimate: Estimate) -> FixBatch:
        """What to give the solver now: perhaps not this fix, perhaps earlier ones. `estimate` is `RiSAM.estimate`."""
        if stated_covariance(placed.fix, 2) is None:
            text = f"a fix states no usable covariance: assuming {DEFAULT_SIGMAS_M} m east, north and up for all such"
            self._notices.say_once(Fault.COVARIANCE, text, "fix", expected=True)
        segment = self._segments.setdefault(placed.segment, _Segment())
        segment.rows.append(_row(placed))
        return self._follow(segment, placed) if segment.aligned else self._begin(segment, placed, estimate)

    def map_from_graph(self, estimate: Estimate) -> Any:
        """The Pose2 or Pose3 that takes the solver's poses into the map frame, or None while they are in it.

        The solver holds the first pose still, so in its frame a few fixes near the start swing the whole map.
        """
        if self.datum is None:
            return None
        return self._pose((*self.datum.in_map, 0, 0, 0, 1)).compose(estimate(GROUND_KEY).inverse())

    def _begin(self, segment: _Segment, placed: PlacedFix, estimate: Estimate) -> FixBatch:
        segment.held.append(placed)
        guess = self._guess(np.array(segment.rows))
        if guess is None:
            return FixBatch()
        ground_from_track, agreeing = guess
        # The solver tests each fix against those before it, so the likeliest go first.
        likeliest = [segment.held[index - len(segment.rows)] for index in agreeing]
        batch = self._with_guess(likeliest[0], ground_from_track, estimate)
        ordered = list(dict.fromkeys(likeliest + segment.held))
        segment.aligned, segment.held = True, []
        return self._with_fixes(batch, ordered)

    def _follow(self, segment: _Segment, placed: PlacedFix) -> FixBatch:
        """A fix that is out of line waits for the next that is not.

        At the end of the path, a jump of a few metres could be a turn that the odometry missed. Between two fixes it
        could not.
        """
        assert self.datum is not None
        rows = np.array([segment.rows[index] for index in range(-LEAST_FIXES, 0)])
        ground = np.column_stack(pymap3d.ecef2enu(*rows[:, 3:6].T, *_origin(self.datum)))
        if last_is_in_line(rows[:, :2], ground[:, :2], rows[:, 6]):
            due, segment.held = [placed, *segment.held], []
        else:
            segment.held.append(placed)
            due, segment.held = segment.held[:-_MOST_DOUBTED], segment.held[-_MOST_DOUBTED:]
        return self._with_fixes(FixBatch(), due)

    def _guess(self, rows: Matrix) -> tuple[gtsam.Pose3, list[int]] | None:
        """Where the odometry's frame is on the ground, and which rows say so. The first guess sets the datum."""
        track, earth, sigmas, altitudes = rows[:, :3], rows[:, 3:6], rows[:, 6], rows[:, 7]
        # Until there is a datum, any place among the good fixes will do.
        origin = _origin(self.datum) if self.datum else pymap3d.ecef2geodetic(*np.median(earth, axis=0))
        ground = np.column_stack(pymap3d.ecef2enu(*earth.T, *origin))
        alignment = align(track[:, :2], ground[:, :2], sigmas)
        if alignment is None:
            return None
        with_height = alignment.agreeing[np.isfinite(altitudes[alignment.agreeing])]
        rise = np.median((ground - track)[with_height if len(with_height) else alignment.agreeing, 2])
        flat = alignment.ground_from_track
        ground_from_track = gtsam.Pose3(gtsam.Rot3.Yaw(flat.theta()), np.array([flat.x(), flat.y(), rise]))
        if self.datum is None:
            # The map turns about the place of the first fix, so that what is near it stays near it.
            pivot = ground_from_track.transformFrom(track[0])
            latitude, longitude, altitude = map(float, pymap3d.enu2geodetic(*pivot, *origin))
            self.datum = Datum(latitude, longitude, altitude if len(with_height) else math.nan, tuple(track[0]))
            text = f"GNSS has given the heading: the map's x is now east, its y north, and {self.datum}"
            self._notices.say_once(Fault.FRAME, text, "datum", expected=True)
            ground_from_track = gtsam.Pose3(ground_from_track.rotation(), ground_from_track.translation() - pivot)
        return ground_from_track, alignment.agreeing.tolist()

    def _with_guess(self, placed: PlacedFix, ground_from_track: gtsam.Pose3, estimate: Estimate) -> FixBatch:
        """A loose, trusted factor that brings in the ground, or moves a later segment to its place on it."""
        body_from_ground = self._pose(from_gtsam(ground_from_track.compose(to_pose3(placed.dead_reckoned)).inverse()))
        if self._planar:
            between, sigmas = gtsam.BetweenFactorPose2, [_GUESS_SIGMA_M, _GUESS_SIGMA_M, _GUESS_SIGMA_RAD]
        else:
            between = gtsam.BetweenFactorPose3
            sigmas = [_GUESS_TILT_SIGMA_RAD, _GUESS_TILT_SIGMA_RAD, _GUESS_SIGMA_RAD, *[_GUESS_SIGMA_M] * 3]
        batch = FixBatch(ids=[None])
        batch.factors.add(between(placed.key, GROUND_KEY, body_from_ground, gtsam.noiseModel.Diagonal.Sigmas(sigmas)))
        if not any(segment.aligned for segment in self._segments.values()):
            batch.values.insert(GROUND_KEY, estimate(placed.key).compose(body_from_ground))
        return batch

    def _with_fixes(self, batch: FixBatch, fixes: list[PlacedFix]) -> FixBatch:
        assert self.datum is not None
        origin = _origin(self.datum)
        for placed in fixes:
            fix = placed.fix
            size = 2 if self._planar or math.isnan(fix.altitude + self.datum.altitude) else 3
            altitude = origin[2] if math.isnan(fix.altitude) else fix.altitude
            measured = np.array(pymap3d.geodetic2enu(fix.latitude, fix.longitude, altitude, *origin))
            antenna = np.array(placed.antenna[: 2 if self._planar else 3], float)
            batch.factors.add(fix_factor(GROUND_KEY, placed.key, antenna, measured[:size], covariance_of(fix, size)))
            batch.ids.append(placed.id)
            x, y, z = (measured + self.datum.in_map).tolist()
            self.fixes.append(MapFix(placed.id, placed.key, placed.antenna, (x, y, z if size == 3 else math.nan)))
        return batch

    def _pose(self, pose: Pose) -> Any:
        return to_pose2(pose) if self._planar else to_pose3(pose)


def _origin(datum: Datum) -> tuple[float, float, float]:
    return datum.latitude, datum.longitude, float(np.nan_to_num(datum.altitude))


def _row(placed: PlacedFix) -> Matrix:
    """The antenna by odometry, the antenna by GNSS in Earth-centred coordinates, its sigma, and the altitude."""
    fix = placed.fix
    track = to_pose3(placed.dead_reckoned).transformFrom(np.array(placed.antenna, float))
    earth = pymap3d.geodetic2ecef(fix.latitude, fix.longitude, np.nan_to_num(fix.altitude))
    return np.array([*track, *earth, math.sqrt(covariance_of(fix, 2).diagonal().max()), fix.altitude])
