"""Puts each fix where it was really made, given the receiver's delay and lever arm, and keeps those up to date."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import numpy as np
import pymap3d

from risam_ros.mapping.model.geometry import Matrix, Pose
from risam_ros.mapping.model.pose_rows import inverse, transform
from risam_ros.mapping.model.results import Status
from risam_ros.mapping.model.track import Track
from risam_ros.solver.arrays import GrowingArray
from risam_ros.solver.steady import SIZES, Steady, SteadyError, mask_of, vector_of

from .calibration import ARM, DELAY, OF_FIXES, SHORTEST, Sample, calibrated
from .factor import covariance_of
from .georeference import Estimate, Georeference
from .segment import PlacedFix
from .steps import Step, Withhold

WAITS_FOR_ODOMETRY = "waits for the odometry of the time at which it was really made"
_GROWTH, _LATEST = 0.15, 1024
"""Of the fixes from one calibration to the next, and how many one looks at."""
_NOTABLE_SIGMAS = 2.0
"""All fixes are given again when new values move them by more. Otherwise those apply to later fixes only."""
_ROW = np.dtype(
    [
        ("time_s", "f8"),
        ("latitude", "f8"),
        ("longitude", "f8"),
        ("sigma", "f8"),
        ("antenna", "f8", 3),
        ("segment", "i8"),
    ]
)


class Receiver:
    """Its methods are generators, as those of the georeference are."""

    def __init__(
        self, georeference: Georeference, track: Track, keyframe: Callable[[int], tuple[int, Pose]], estimates: bool
    ) -> None:
        """`keyframe` gives the segment and the dead-reckoned pose of one."""
        self._georeference, self._track, self._keyframe = georeference, track, keyframe
        self.errors: tuple[SteadyError, ...] = ()
        """Those that were found."""
        self._open: tuple[Steady, ...] = OF_FIXES if estimates else ()
        self._stated: Matrix = np.zeros(len(SIZES))
        self._values: Matrix = self._stated
        self._given_values: Matrix = self._stated
        self._fixes: list[PlacedFix] = []
        """As they were attached."""
        self._rows = GrowingArray(_ROW)
        self._placed, self._due_at = 0, 2 * SHORTEST

    def add(self, fix: PlacedFix, estimate: Estimate) -> Iterator[Step]:
        time_s = self._track.seconds(fix.fix.stamp_ns)
        is_timed = self._track.holds(fix.key) and self._track.keyframes_at(np.array([time_s + 1e-6]))[0] == fix.key
        antenna = transform(np.array(fix.dead_reckoned), np.array(fix.antenna))
        sigma = (covariance_of(fix.fix, 2).trace() / 2) ** 0.5
        self._fixes.append(fix)
        self._rows.append(
            (time_s if is_timed else np.nan, fix.fix.latitude, fix.fix.longitude, sigma, antenna, fix.segment)
        )
        if self._open and len(self._fixes) >= self._due_at:
            self._due_at = len(self._fixes) + min(max(round(_GROWTH * len(self._fixes)), SHORTEST), _LATEST)
            yield from self._calibrate()
        yield from self.go_on(estimate)
        if self._placed < len(self._fixes):
            yield Withhold([fix.id], Status.WAITING, WAITS_FOR_ODOMETRY)

    def go_on(self, estimate: Estimate) -> Iterator[Step]:
        """With the fixes whose odometry has come."""
        while self._placed < len(self._fixes):
            fix, row = self._fixes[self._placed], self._rows.rows[self._placed : self._placed + 1]
            is_moved = self._values.any() and not np.isnan(row["time_s"][0])
            really_s = row["time_s"] - self._values[DELAY]
            if is_moved and max(row["time_s"][0], really_s[0]) > self._track.end_s:
                return
            self._placed += 1
            if is_moved and really_s[0] < 0:
                yield Withhold([fix.id], Status.REFUSED, "it was really made before the odometry began")
                continue
            if is_moved:
                key = int(self._track.keyframes_at(really_s)[0])
                segment, reckoned = self._keyframe(key)
                antenna = transform(self._track.at(really_s), self._mounts(row) + self._values[ARM])
                antenna = transform(inverse(np.array(reckoned)), antenna[0])
                fix = replace(fix, key=key, antenna=tuple(antenna.tolist()), segment=segment, dead_reckoned=reckoned)
            yield from self._georeference.add(fix, estimate)

    def state(self, stated: Mapping[Steady, tuple[float, ...]], estimates: bool, estimate: Estimate) -> Iterator[Step]:
        self._stated = vector_of(stated) * mask_of(OF_FIXES)
        self._open = tuple(kind for kind in OF_FIXES if estimates and kind not in stated)
        yield from self._adopt([error for error in self.errors if error.kind in self._open], None)
        yield from self.go_on(estimate)

    def _calibrate(self) -> Iterator[Step]:
        rows = self._rows.rows[-_LATEST:]
        rows = rows[rows["time_s"] <= self._track.end_s]
        if len(rows) < SHORTEST:
            return
        rows, origin = np.sort(rows, order="time_s"), (np.median(rows[name]) for name in ("latitude", "longitude"))
        east, north, _ = pymap3d.geodetic2enu(rows["latitude"], rows["longitude"], 0.0, *origin, 0.0)
        sample = Sample(
            self._track,
            rows["time_s"],
            self._mounts(rows),
            east + 1j * north,
            rows["sigma"],
            rows["segment"],
            self._georeference.up,
        )
        # These fixes may be too few to show what earlier ones did.
        errors = calibrated(sample, self._values, self._open)
        if errors or (errors is not None and len(self._fixes) <= _LATEST):
            yield from self._adopt(errors, sample)

    def _adopt(self, errors: list[SteadyError], sample: Sample | None) -> Iterator[Step]:
        shown = {e.kind: tuple(np.where(np.isfinite(e.sigma), e.value, 0.0).tolist()) for e in errors}
        self.errors, self._values = tuple(errors), self._stated + vector_of(shown)
        if sample:
            moves = np.abs(sample.antenna(self._values) - sample.antenna(self._given_values))
            is_notable = (
                np.median(moves / sample.sigmas) > _NOTABLE_SIGMAS or self._values.any() != self._given_values.any()
            )
        else:
            is_notable = (self._values != self._given_values).any()
        if is_notable:
            self._given_values, self._placed = self._values, 0
            yield from self._georeference.take_back_all()

    def _mounts(self, rows: np.ndarray) -> Matrix:
        return transform(inverse(self._track.at(rows["time_s"])), rows["antenna"])
