"""Ties the graph to the Earth.

Where the graph lies, and which way it faces, is one more variable: the pose of a local east-north-up frame, the
ground. Positions say nothing of heading until the robot has moved, and a bad first guess would make the solver reject
good fixes. So each segment's fixes are held until most of them agree on a guess. Nor do they say which way is up until
the robot has turned. If that guess proves wrong, all fixes are taken out and given again, on a new ground.

An axis that fits as vertical is held within about a degree of it, so on a small site a tilt of a few degrees can be
missed. Fixes cannot show roll about the path, so that stays near the odometry's.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np
import pymap3d

from risam_ros.mapping.model.geometry import Matrix, from_gtsam, to_pose2, to_pose3
from risam_ros.mapping.model.notices import Fault, Notice, Notices, seconds
from risam_ros.mapping.model.results import Datum, LoopStatus, MapFix, Status
from risam_ros.solver.arrays import runs
from risam_ros.solver.hints import Hint, Position

from .alignment import LEAST_FIXES, Z_UP, Alignment, Matches, align, is_axis, nearest_axis, realign, shows_up
from .factor import DEFAULT_SIGMAS_M, covariance_of, fix_factor, level_factor, roll_factor, stated_covariance
from .rows import Place
from .segment import WAITING, PlacedFix, Segment
from .steps import Judge, Step, Trust, Withhold
from .stretches import REVISED
from .wander import Wander

WAITS_FOR_FIXES = "waits for later fixes, to show the robot's heading or to be tested against"
IN_A_BAD_STRETCH = "lies in a stretch of fixes that claim more than they know"

_GUESS_SIGMA_M, _GUESS_SIGMA_RAD, _GUESS_TILT_SIGMA_RAD = 100.0, 0.5, 0.2
"""Loose enough for later fixes to overturn a guess that rested on bad ones."""
_LEVEL = gtsam.noiseModel.Isotropic.Sigma(2, 2e-3)
_LIKELY_LEVEL = gtsam.noiseModel.Robust.Create(
    gtsam.noiseModel.mEstimator.Cauchy(2.0), gtsam.noiseModel.Isotropic.Sigma(2, 0.01)
)
"""Most odom frames have an axis within a degree of the vertical. The kernel lets go of one that has not."""
_ROLL_EVERY_M, _ROLL_SIGMA, _ROLL_DRIFT = 10.0, 0.1, 0.003
"""The sigma is in radians, and the drift adds that much to it for each square root of a metre."""
_UPSIDE_DOWN = gtsam.Pose3(gtsam.Rot3(np.diag([1.0, -1.0, -1.0])), np.zeros(3))
_FARTHEST_ORIGIN_M = 1e4
"""From the first fix. Any farther, and up at the origin would not be up where the robot is."""
_CHECK_UP_EVERY = 4
_TOLD_STRETCH, _TOLD_UNPLACED = 16, 256
"""How many fixes must be left out in a row, or wait for a heading, for a warning."""

Estimate = Callable[[int], Any]
Aligner = Callable[[Matches, Matrix, bool], Alignment | None]


class Georeference:
    """Turns fixes into factors, and says how to turn the solver's frame so that x is east, y north and z up.

    `add` and `override` are generators. Each step must be taken before the next is asked for.
    """

    def __init__(self, planar: bool, notices: Notices, statuses: Mapping[int, LoopStatus]) -> None:
        self.level = False
        """Whether the odometry knows gravity, along its z axis. A change takes effect at the next fix."""
        self.datum: Datum | None = None
        self._planar, self._notices, self._statuses = planar, notices, statuses
        self._segments: dict[int, Segment] = {}
        self._where: dict[int, tuple[Segment, int]] = {}
        self._forced: set[int] = set()
        self._wander = Wander(2 if planar else 3)
        self.warnings: tuple[Notice, ...] = ()
        """The latest of each cause that holds of the fixes as they are placed."""
        self._up = Z_UP
        self._up_is_known = self._held_level = self._in_bad_stretch = False
        self._grounds = 0
        self._held_upright: set[tuple[int, int, int]] = set()

    def add(self, placed: PlacedFix, estimate: Estimate) -> Iterator[Step]:
        """What the solver is to do now: perhaps nothing with this fix, and something with earlier ones."""
        if stated_covariance(placed.fix, 2) is None:
            text = f"a fix states no usable covariance: assuming {DEFAULT_SIGMAS_M} m east, north and up for all such"
            self._notices.say_once(Fault.COVARIANCE, text, "fix", expected=True)
        if placed.segment not in self._segments:
            self._segments[placed.segment] = Segment(self._planar)
        segment = self._segments[placed.segment]
        self._where[placed.id] = segment, len(segment.fixes)
        segment.add(placed)
        segment.rows["forced"][-1] = placed.id in self._forced
        if self.datum is None or segment.alignment is None:
            yield from self._place(segment, estimate)
        elif alignment := self._second_thoughts(segment):
            yield from self._begin_again(segment, alignment, self.datum, estimate)
        if self.level and self.datum and not self._held_level and not self._planar:
            yield from self._hold_level()
        yield from self._update(segment, max(len(segment.fixes) - REVISED, 0))
        if segment.rows["state"][-1] == WAITING:
            yield Withhold([placed.id], Status.WAITING, WAITS_FOR_FIXES)
        if self.datum and not any(each.is_used for each in (segment, *self._segments.values())):
            self._forget()
        self._warn(segment)

    def override(self, number: int, accept: bool | None) -> Iterator[Step]:
        """A fix that the user has forced in or out goes to the solver, whatever its stretch is like."""
        (self._forced.discard if accept is None else self._forced.add)(number)
        if number in self._where:
            segment, index = self._where[number]
            segment.rows["forced"][index] = accept is not None
            yield from self._update(segment, index)

    def take_back_all(self) -> Iterator[Step]:
        """Begin again with no fix and no datum."""
        for segment in self._segments.values():
            segment.alignment = None
            segment.rows["left_out"] = False
            yield from self._update(segment, 0)
        self._segments, self._where, self.warnings = {}, {}, ()
        self.datum, self._up_is_known, self._held_level, self._in_bad_stretch = None, False, False, False

    @property
    def up(self) -> Matrix:
        """In the frame of the dead-reckoned poses."""
        return self._up

    def map_from_graph(self, estimate: Estimate) -> gtsam.Pose3 | None:
        """What takes the solver's poses into the map frame, or None while they are in it.

        The solver holds the first pose still, so in its frame a few fixes near the start swing the whole map.
        """
        if self.datum is None:
            return None
        ground_from_graph = estimate(self._ground).inverse()
        if not self._planar:
            return ground_from_graph
        ground_from_graph = to_pose3(from_gtsam(ground_from_graph))
        return _UPSIDE_DOWN.compose(ground_from_graph) if self._mirrored else ground_from_graph

    @property
    def ground_key(self) -> int | None:
        """The variable that is the map frame, once there is one."""
        return None if self.datum is None else self._ground

    def fixes(self) -> tuple[MapFix, ...]:
        if self.datum is None:
            return ()
        placed = (segment.fixes[index] for segment, index in self._where.values())
        return tuple(MapFix(p.id, p.key, p.antenna, (*self._position(p).tolist(), math.nan)[:3]) for p in placed)

    @property
    def _ground(self) -> int:
        """The key of the ground's variable. It sorts after every keyframe."""
        return int(gtsam.symbol("g", self._grounds - 1))

    @property
    def _mirrored(self) -> bool:
        """A planar graph cannot turn over. If its z is down, its ground has x east and y south."""
        return self._planar and bool(self._up[2] < 0)

    @property
    def _origin(self) -> Place:
        assert self.datum is not None
        return _place_of(self.datum)

    def _aligned(self, segment: Segment, aligner: Aligner, origin: Place | None = None) -> Alignment | None:
        sound = segment.sound()
        if len(sound) < LEAST_FIXES:
            return None
        alignment = aligner(segment.matches(sound, origin or self._origin), self._up, self._planar)
        return alignment and replace(alignment, agreeing=sound[alignment.agreeing])

    def _place(self, segment: Segment, estimate: Estimate) -> Iterator[Step]:
        datum = self.datum or self._first_datum(segment)
        if datum is None or (alignment := self._aligned(segment, align, _place_of(datum))) is None:
            return
        if self.datum is None:
            text = f"the map's x is now east, its y north, and (0.000, 0.000, 0.000) is at {datum}"
            self._notices.say(Fault.FRAME, f"GNSS has given the heading: {text}", str(datum), expected=True)
        if self.datum is None or (self._planar and alignment.up @ self._up < 0):
            yield from self._begin_again(segment, alignment, datum, estimate)
        else:
            yield Trust(self._guess(segment, alignment))
            yield from self._update(segment, 0)

    def _first_datum(self, segment: Segment) -> Datum | None:
        """The map turns about the place of the first fix, so that what is near it stays near it."""
        if len(sound := segment.sound()) < LEAST_FIXES:
            return None
        origin = segment.middle(sound)
        if (alignment := self._aligned(segment, align, origin)) is None:
            return None
        first = segment.track[0]
        in_map = first if np.linalg.norm(first) < _FARTHEST_ORIGIN_M else 0.0
        offset = alignment.ground_from_track.transformFrom(first) - in_map
        latitude, longitude, altitude = map(float, pymap3d.enu2geodetic(*offset, *origin))
        has_height = any(not math.isnan(segment.fixes[index].fix.altitude) for index in alignment.agreeing)
        return Datum(latitude, longitude, altitude if has_height else math.nan)

    def _forget(self) -> None:
        """Every fix that placed the map has been left out since, so the map goes back to the odometry's frame."""
        self.datum, self._up, self._up_is_known, self._held_level = None, Z_UP, False, False
        for segment in self._segments.values():
            segment.alignment = None
        self._say("fix: the fixes that gave the heading were bad; the map has no datum now", "datum")

    def _second_thoughts(self, segment: Segment) -> Alignment | None:
        """The alignment to begin again from, if the one in use has the wrong side up or is held level no more."""
        if self._held_level and not self.level:
            return self._aligned(segment, align)
        if self._up_is_known or len(segment.fixes) % _CHECK_UP_EVERY or len(sound := segment.sound()) < LEAST_FIXES:
            return None
        alignment = self._aligned(segment, realign)
        self._up_is_known = alignment is None and shows_up(segment.matches(sound, self._origin))
        return alignment

    def _begin_again(self, segment: Segment, alignment: Alignment, datum: Datum, estimate: Estimate) -> Iterator[Step]:
        """Make a new ground. The solver cannot drop the old one, which stays behind with no fix on it."""
        for each in self._segments.values():
            each.alignment = None
            yield from self._update(each, 0)
        if alignment.up @ self._up < 0.9:
            x, y, z = np.round(alignment.up, 2) + 0.0
            text = f"GNSS shows that up is along ({x:g}, {y:g}, {z:g}) in the odom frame; the map's z is up"
            self._notices.say(Fault.FRAME, text, "up", expected=True)
        self.datum, self._up, self._held_level = datum, alignment.up, False
        self._grounds += 1
        guess, values = self._guess(segment, alignment), gtsam.Values()
        ground = estimate(guess.keys()[0]).compose(guess.measured())
        values.insert(self._ground, ground)
        yield Trust(guess, values)
        if not self._planar:
            if is_axis(self._up):
                yield Trust(level_factor(self._ground, self._up, _LIKELY_LEVEL))
            if self.level:
                yield from self._hold_level()
        yield from self._update(segment, 0)
        for other in self._segments.values():
            if other is not segment and (found := self._aligned(other, align)):
                yield Trust(self._guess(other, found))
                yield from self._update(other, 0)

    def _hold_level(self) -> Iterator[Step]:
        if nearest_axis(self._up)[2]:
            self._held_level = True
            yield Trust(level_factor(self._ground, Z_UP, _LEVEL))
        else:
            text = "the odometry is taken to know gravity along its z axis, but GNSS shows that z is not vertical"
            self._notices.say_once(Fault.GNSS, text, "gravity")

    def _guess(self, segment: Segment, alignment: Alignment) -> Any:
        """A loose factor that brings in the ground, or moves a later segment to its place on it."""
        segment.alignment, placed = alignment, segment.fixes[alignment.agreeing[0]]
        ground_from_body = alignment.ground_from_track.compose(to_pose3(placed.dead_reckoned))
        if not self._planar:
            noise = gtsam.noiseModel.Diagonal.Sigmas(
                [*[_GUESS_TILT_SIGMA_RAD] * 2, _GUESS_SIGMA_RAD, *[_GUESS_SIGMA_M] * 3]
            )
            return gtsam.BetweenFactorPose3(placed.key, self._ground, ground_from_body.inverse(), noise)
        flat = to_pose2(from_gtsam(_UPSIDE_DOWN.compose(ground_from_body) if self._mirrored else ground_from_body))
        noise = gtsam.noiseModel.Diagonal.Sigmas([_GUESS_SIGMA_M, _GUESS_SIGMA_M, _GUESS_SIGMA_RAD])
        return gtsam.BetweenFactorPose2(placed.key, self._ground, flat.inverse(), noise)

    def _update(self, segment: Segment, first: int) -> Iterator[Step]:
        waiting, left_out, given = segment.changes(first)
        for indices, status, reason in (
            (waiting, Status.WAITING, WAITS_FOR_FIXES),
            (left_out, Status.REJECTED, IN_A_BAD_STRETCH),
        ):
            if indices:
                yield Withhold([segment.fixes[index].id for index in indices], status, reason)
        for index in given:
            yield from self._hold_upright(segment, index)
            yield from self._give(segment.fixes[index], *segment.rows["errors"][index].tolist())

    def _hold_upright(self, segment: Segment, index: int) -> Iterator[Step]:
        """Fixes say nothing of roll about the path, so their errors could twist it at no cost. Odometry holds it."""
        placed, travel = segment.fixes[index], segment.travel_to(index)
        stretch = self._grounds, placed.segment, int(travel // _ROLL_EVERY_M)
        if not self._planar and stretch not in self._held_upright and (across := segment.sideways(index)) is not None:
            self._held_upright.add(stretch)
            sigma = math.hypot(_ROLL_SIGMA, _ROLL_DRIFT * math.sqrt(travel))
            yield Trust(roll_factor(self._ground, placed.key, across, sigma))

    def _give(self, placed: PlacedFix, white: float, wander: float, height_wander: float) -> Iterator[Step]:
        measured, size = self._position(placed), 2 if self._planar else 3
        root = np.linalg.cholesky(covariance_of(placed.fix, len(measured)))
        if self._mirrored:
            measured[1], root[1] = -measured[1], -root[1]
        chain = tuple(max(math.floor(math.log2(each)), 0) for each in (wander, height_wander))
        weights, new = self._wander.at(placed.fix.stamp_ns, chain)
        yield from new
        gain = root @ np.diag([wander, wander, height_wander])[: len(root), :size]
        gains = {key: weight * gain for key, weight in weights.items()}
        antenna, covariance = np.array(placed.antenna[:size], float), white**2 * root @ root.T
        hint = Hint(position=Position(antenna, measured, np.array(list(gains.values()))))
        yield Judge(placed.id, fix_factor(self._ground, placed.key, antenna, measured, covariance, gains), hint)

    def _position(self, placed: PlacedFix) -> Matrix:
        """East and north of the datum, and up too if that is used."""
        assert self.datum is not None
        fix, origin = placed.fix, self._origin
        altitude = origin[2] if math.isnan(fix.altitude) else fix.altitude
        size = 2 if self._planar or math.isnan(fix.altitude + self.datum.altitude) else 3
        return np.array(pymap3d.geodetic2enu(fix.latitude, fix.longitude, altitude, *origin))[:size]

    def _say(self, text: str, cause: str) -> None:
        notice = Notice(Fault.GNSS, text, cause, stands=True)
        self.warnings = *(each for each in self.warnings if each.cause != cause), notice
        self._notices.add(notice)

    def _warn(self, segment: Segment) -> None:
        left_out = segment.rows["left_out"][-REVISED:]
        # An offset is found only after its end, so the stretch need not reach to the newest fix.
        recent = [start for start, end in runs(left_out) if end - start >= _TOLD_STRETCH and len(left_out) - end < 8]
        if recent and not self._in_bad_stretch:
            since = seconds(segment.fixes[recent[0] - len(left_out)].fix.stamp_ns)
            text = f"fix: from {since} a stretch of fixes is far worse than it claims, and is discounted"
            self._say(text, "stretch")
        self._in_bad_stretch = bool(recent)
        newest = [self._statuses[each.id] for each in segment.fixes[-_TOLD_STRETCH:]]
        if (
            sum(each.status is Status.REJECTED and each.reason != IN_A_BAD_STRETCH for each in newest)
            < _TOLD_STRETCH - 4
        ):
            self.warnings = tuple(each for each in self.warnings if each.cause != "disagree")
        elif all(each.cause != "disagree" for each in self.warnings):
            since = seconds(newest[0].to_stamp_ns)
            self._say(
                f"fix: from {since} a stretch of fixes disagrees with the map, and is left out for now", "disagree"
            )
        if segment.alignment is None and len(segment.fixes) == _TOLD_UNPLACED:
            text = f"fix: {_TOLD_UNPLACED} fixes have given no heading, so they are not in the map yet"
            self._say(text, "heading")


def _place_of(datum: Datum) -> Place:
    return datum.latitude, datum.longitude, 0.0 if math.isnan(datum.altitude) else datum.altitude
