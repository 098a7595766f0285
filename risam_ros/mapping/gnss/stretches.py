"""How good the receiver really is, stretch by stretch, from how its fixes move beside the odometry.

The solver tests one fix at a time, so it lets in those of a bad stretch that happen to fall near the path. These tests
compare fixes with their neighbours. They need no map, no heading and no idea of which way is up.
"""

import math
from dataclasses import dataclass

import numpy as np
import pymap3d
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.inputs import Fix
from risam_ros.solver.arrays import GrowingArray, runs

from .alignment import Matches, best_rotation
from .factor import covariance_of
from .jumps import Jumps
from .noise_scale import NoiseScale
from .rows import JUMP_CHI2, ROW, Rows, matches_of
from .wander import CORRELATION_S

REVISED = 512
"""How many of the newest fixes can still be graded anew."""
_NEIGHBOURS = 12
"""A fix's step is compared with this many before it, and its position with the fix this far back."""
_STEP_DRIFT, _STRAY_DRIFT = 0.05, 0.15
"""Odometry error over distance that is not held against the receiver, in one step and over `_NEIGHBOURS`."""
_GAP_PERIODS = 2.5
_BAD = 1.9
"""Real over stated sigma, from which a stretch claims more than it knows."""
_FOLLOWS, _STILL = 4.0, 2.5
"""How many times as far as its errors such a stretch must reach to be used, and to stay in use."""
_MOST_FOLLOWED = 64


@dataclass(frozen=True, slots=True, eq=False)
class Grades:
    """An entry for each of the newest fixes. Errors are in units of the stated sigma."""

    white: Matrix
    """The error that is new with each fix."""
    wander: Matrix
    """The horizontal error that changes slowly."""
    height_wander: Matrix
    left_out: NDArray[np.bool_]
    in_line: NDArray[np.bool_]
    """Whether the step from the fix before, or to the one after, agrees with the odometry."""


class Stretches:
    """The fixes of one segment."""

    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self._rows = GrowingArray(ROW)
        self._scatter, self._stray, self._height_stray = NoiseScale(), NoiseScale(), NoiseScale()
        self.jumps = Jumps(planar)
        self._following: dict[tuple[int, int], bool] = {}

    @property
    def rows(self) -> Rows:
        return self._rows.rows

    def add(self, fix: Fix, track: Matrix, up: Matrix | None = None) -> None:
        """`track` is the antenna by odometry, and `up` the vertical in that frame if it is known."""
        self._rows.append(np.zeros((), ROW))
        near = self.rows[-1 - _NEIGHBOURS :]
        row = near[-1]
        row["time"], row["track"], row["altitude"] = fix.stamp_ns / 1e9, track, fix.altitude
        row["surface"] = pymap3d.geodetic2ecef(fix.latitude, fix.longitude, 0.0)
        row["sigmas"], row["chi2"] = np.sqrt(covariance_of(fix, 3).diagonal()), math.nan
        if len(near) == 1:
            for scale in (self._scatter, self._stray, self._height_stray):
                scale.add(0.0, 0)
            return
        before = near[-2]
        row["travel"] = before["travel"] + math.dist(track, before["track"])
        east, north, _ = pymap3d.ecef2enuv(*(row["surface"] - before["surface"]), fix.latitude, fix.longitude)
        rise = self._rise(before, row)
        row["step"] = east, north, np.nan_to_num(rise)
        self._test_step(near, 2 if math.isnan(rise) else 3)
        self._test_distance(near[0], row)
        self._test_height(near[0], row, up)
        self.jumps.look(self.rows, max(float(self._scatter.since(-1)[0]), 1))

    def grades(self) -> Grades:
        # Twice as many are read as are graded, so that a stretch is not judged by its last few fixes.
        first = max(len(self.rows) - 2 * REVISED, 0)
        rows = self.rows[first:]
        white = _both_ways(self._scatter.since(first), 1)
        strays = [_both_ways(scale.since(first), _NEIGHBOURS) for scale in (self._stray, self._height_stray)]
        worst = np.maximum(white, strays[0])
        # What the scatter leaves of the stated variance wanders. A receiver that claims too much may be off by more.
        wander = np.where(worst < _BAD, np.sqrt(np.maximum(1 - white**2, white**2 / 4)), 2 * worst)
        # And it wanders at least so far as explains the straying, of which only a part shows over a few fixes.
        lag_s = _NEIGHBOURS * np.median(np.abs(np.diff(rows["time"]))) if len(rows) > 1 else CORRELATION_S
        shown = 1 - math.exp(-max(lag_s, 1.0) / CORRELATION_S)
        wander, height = (np.maximum(wander, np.sqrt(np.maximum(s**2 - white**2, 0) / shown)) for s in strays)
        left_out = worst > _BAD
        known, self._following = self._following, {}
        for start, end in runs(left_out):
            span, some = (first + start, first + end), slice(start, end, 1 + (end - start) // _MOST_FOLLOWED)
            if (follows := known.get(span)) is None:
                did = any(answer and a < span[1] and span[0] < b for (a, b), answer in known.items())
                follows = _follows(matches_of(rows[some], self._planar, worst[some]), _STILL if did else _FOLLOWS)
            self._following[span], left_out[start:end] = follows, not follows
        left_out |= self.jumps.offset(first, len(rows))
        agrees = rows["chi2"] < JUMP_CHI2 * white**2
        in_line = agrees | np.append(agrees[1:], False)
        new = slice(-REVISED, None)
        return Grades(white[new], wander[new], np.maximum(wander, height)[new], left_out[new], in_line[new])

    def _rise(self, before: np.void, after: np.void) -> float:
        return math.nan if self._planar else float(after["altitude"] - before["altitude"])

    def _test_step(self, near: Rows, size: int) -> None:
        """Scatter: the newest step against the odometry's, turned as the steps before it say."""
        moves, steps = np.diff(near["track"], axis=0), near["step"][1:]
        stated = near["sigmas"][1:] ** 2 + near["sigmas"][:-1] ** 2
        lengths = np.linalg.norm(moves, axis=1)
        allowed = stated + (_STEP_DRIFT * lengths[:, None]) ** 2
        misfits = (np.linalg.norm(steps, axis=1) - lengths)[:, None]
        for _ in range(3):
            weights = 1 / (JUMP_CHI2 * allowed[:, 0] + np.square(misfits).sum(axis=1))
            misfits = steps - moves @ best_rotation((weights * steps.T) @ moves).T
        squares = misfits[-1, :size] ** 2
        strict, lenient = (float((squares / variances[-1, :size]).sum()) for variances in (stated, allowed))
        # Drift can excuse a misfit beyond the stated noise, but must not make the receiver look better than it is.
        self._scatter.add(min(strict, max(lenient, size + 1)) if lenient < JUMP_CHI2 / 2 else strict, size)
        periods = np.abs(np.diff(near["time"]))
        is_gap = periods[-1] > _GAP_PERIODS * np.sort(periods)[len(periods) // 2]
        near[-1]["misfit"], near[-1]["chi2"] = misfits[-1], math.nan if is_gap else lenient

    def _test_distance(self, old: np.void, new: np.void) -> None:
        """Straying: a receiver that freezes or drifts smoothly has small steps, and is found out over many."""
        across, rise = math.dist(old["surface"], new["surface"]), float(np.nan_to_num(self._rise(old, new)))
        distance = math.hypot(across, rise)
        steep = (rise / distance) ** 2 if distance else 0.0
        east, north, up = old["sigmas"] ** 2 + new["sigmas"] ** 2
        drift = _STRAY_DRIFT * (new["travel"] - old["travel"])
        variance = (1 - steep) * max(east, north) + steep * up + drift**2
        self._stray.add((distance - math.dist(old["track"], new["track"])) ** 2 / variance, 1)

    def _test_height(self, old: np.void, new: np.void, up: Matrix | None) -> None:
        """Altitudes are often far worse than stated while the rest of a fix is good."""
        rise = self._rise(old, new)
        if up is None or math.isnan(rise):
            self._height_stray.add(0.0, 0)
            return
        variance = old["sigmas"][2] ** 2 + new["sigmas"][2] ** 2 + (_STEP_DRIFT * (new["travel"] - old["travel"])) ** 2
        self._height_stray.add((rise - up @ (new["track"] - old["track"])) ** 2 / variance, 1)


def _both_ways(scales: Matrix, lag: int) -> Matrix:
    """A scale is of a pair of fixes, `lag` apart. A fix is only as bad as the better of the two pairs that it is in."""
    return np.asarray(np.minimum(scales, scales.take(np.arange(len(scales)) + lag, mode="clip")))


def _follows(matches: Matches, errors: float) -> bool:
    """Whether noisy fixes still go where the robot goes, and so far that their noise is small beside it."""
    radius = np.median(np.linalg.norm(matches.ground - np.median(matches.ground, axis=0), axis=1))
    if radius < errors * np.median(matches.sigmas[:, :2].max(axis=1)):
        return False
    misses = np.linalg.norm(matches.errors(matches.robust_fit(None))[:, :2], axis=1)
    return bool(radius > errors * np.median(misses))
