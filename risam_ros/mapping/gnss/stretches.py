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
from risam_ros.mapping.model.tables import GrowingArray

from .alignment import best_rotation
from .factor import covariance_of
from .noise_scale import NoiseScale

REVISED = 512
"""How many of the newest fixes can still be graded anew."""
_NEIGHBOURS = 12
"""A fix's step is compared with this many before it, and its position with the fix this far back."""
_STEP_DRIFT, _STRAY_DRIFT = 0.05, 0.15
"""Odometry error over distance that is not held against the receiver, in one step and over `_NEIGHBOURS`."""
_JUMP_CHI2 = 16.0
_GAP_PERIODS = 2.5
_CALM_STEPS = 3
"""A jump is a lasting one if this many steps on either side of it agree with the odometry."""
_LONGEST_OFFSET_S = 300.0
_DOUBTFUL, _BAD = 1.9, 2.7
"""Real over stated sigma, from which a stretch is weighed down and from which it is left out."""
_FOLLOWS_SIGMAS = 5.0

_ROW = np.dtype(
    [
        ("time", "f8"),
        ("track", "f8", 3),  # The antenna by odometry alone.
        ("surface", "f8", 3),  # Earth-centred coordinates of the fix's foot on the ellipsoid.
        ("altitude", "f8"),
        ("sigmas", "f8", 3),
        ("travel", "f8"),
        ("step", "f8", 3),  # East, north and up from the fix before.
        ("misfit", "f8", 3),  # That step less the odometry's.
        ("chi2", "f8"),  # Of the misfit. NaN after a gap.
        ("offset", "?"),
    ]
)


@dataclass(frozen=True, slots=True, eq=False)
class Grades:
    """An entry for each fix from number `first` of the segment on. Errors are in units of the stated sigma."""

    first: int
    white: Matrix
    """The error that is new with each fix."""
    wander: Matrix
    """The error that changes slowly."""
    left_out: NDArray[np.bool_]
    in_line: NDArray[np.bool_]
    """Whether the step from the fix before, or to the one after, agrees with the odometry."""


class Stretches:
    """The fixes of one segment."""

    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self._rows = GrowingArray(_ROW)
        self._scatter, self._stray = NoiseScale(), NoiseScale()
        self._open_jumps: list[tuple[int, Matrix]] = []

    @property
    def rows(self) -> NDArray[np.void]:
        return self._rows.rows

    def add(self, fix: Fix, track: Matrix) -> None:
        self._rows.append(np.zeros((), _ROW))
        near = self.rows[-1 - _NEIGHBOURS :]
        row = near[-1]
        row["time"], row["track"], row["altitude"] = fix.stamp_ns / 1e9, track, fix.altitude
        row["surface"] = pymap3d.geodetic2ecef(fix.latitude, fix.longitude, 0.0)
        row["sigmas"], row["chi2"] = np.sqrt(covariance_of(fix, 3).diagonal()), math.nan
        if len(near) == 1:
            self._scatter.add(0.0, 0)
            self._stray.add(0.0, 0)
            return
        before = near[-2]
        row["travel"] = before["travel"] + math.dist(track, before["track"])
        east, north, _ = pymap3d.ecef2enuv(*(row["surface"] - before["surface"]), fix.latitude, fix.longitude)
        rise = self._rise(before, row)
        row["step"] = east, north, np.nan_to_num(rise)
        self._test_step(near, 2 if math.isnan(rise) else 3)
        self._test_distance(near[0], row)
        self._pair_jumps()

    def grades(self) -> Grades:
        first = max(len(self.rows) - REVISED, 0)
        rows = self.rows[first:]
        white = _both_ways(self._scatter.since(first), 1)
        worst = np.maximum(white, _both_ways(self._stray.since(first), _NEIGHBOURS))
        # What the scatter leaves of the stated variance wanders. A receiver that claims too much may be off by more.
        wander = np.where(worst < _DOUBTFUL, np.sqrt(np.maximum(1 - white**2, white**2 / 4)), 2 * worst)
        left_out = worst > _BAD
        for start, end in runs(left_out):
            left_out[start:end] = not _follows(rows[start:end], worst[start:end])
        agrees = rows["chi2"] < _JUMP_CHI2 * white**2
        return Grades(first, white, wander, left_out | rows["offset"], agrees | np.append(agrees[1:], False))

    def _rise(self, before: np.void, after: np.void) -> float:
        return math.nan if self._planar else float(after["altitude"] - before["altitude"])

    def _test_step(self, near: NDArray[np.void], size: int) -> None:
        """Scatter: the newest step against the odometry's, turned as the steps before it say."""
        moves, steps = np.diff(near["track"], axis=0), near["step"][1:]
        stated = near["sigmas"][1:] ** 2 + near["sigmas"][:-1] ** 2
        lengths = np.linalg.norm(moves, axis=1)
        allowed = stated + (_STEP_DRIFT * lengths[:, None]) ** 2
        misfits = (np.linalg.norm(steps, axis=1) - lengths)[:, None]
        for _ in range(3):
            weights = 1 / (_JUMP_CHI2 * allowed[:, 0] + np.square(misfits).sum(axis=1))
            misfits = steps - moves @ best_rotation((weights * steps.T) @ moves).T
        squares = misfits[-1, :size] ** 2
        strict, lenient = (float((squares / variances[-1, :size]).sum()) for variances in (stated, allowed))
        # Drift can excuse a misfit beyond the stated noise, but must not make the receiver look better than it is.
        self._scatter.add(min(strict, max(lenient, size + 1)), size)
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

    def _pair_jumps(self) -> None:
        """An offset: the fixes jump, go on smoothly, and jump back, and the odometry shows neither jump."""
        rows, at = self.rows, len(self.rows) - 1 - _CALM_STEPS
        if at <= _CALM_STEPS:
            return
        near = rows[at - _CALM_STEPS :]
        jumped = near["chi2"] > _JUMP_CHI2 * self._scatter.since(at - _CALM_STEPS) ** 2
        if not jumped[_CALM_STEPS] or jumped.sum() > 1:
            return
        path = near["misfit"].cumsum(axis=0)
        jump = path[_CALM_STEPS:].mean(axis=0) - path[:_CALM_STEPS].mean(axis=0)
        sigmas, since = rows[at]["sigmas"], rows[at]["time"] - _LONGEST_OFFSET_S
        size = np.linalg.norm(jump / sigmas)
        if size**2 < _JUMP_CHI2:
            return
        self._open_jumps = [(start, other) for start, other in self._open_jumps if rows[start]["time"] > since]
        for place, (start, other) in reversed(list(enumerate(self._open_jumps))):
            if np.linalg.norm((jump + other) / sigmas) < size / 2:
                rows["offset"][start:at] = True
                del self._open_jumps[place:]
                return
        self._open_jumps.append((at, jump))


def runs(flags: NDArray[np.bool_]) -> list[list[int]]:
    """The start and the end, which is past its last, of each run of True."""
    return list(np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist())


def _both_ways(scales: Matrix, lag: int) -> Matrix:
    """A scale is of a pair of fixes, `lag` apart. A fix is only as bad as the better of the two pairs that it is in."""
    return np.asarray(np.minimum(scales, scales.take(np.arange(len(scales)) + lag, mode="clip")))


def _follows(rows: NDArray[np.void], scales: Matrix) -> bool:
    """Whether noisy fixes still go where the robot goes, and so far that their noise is small beside it."""
    by_fixes, by_odometry = (
        np.median(np.linalg.norm(rows[name] - np.median(rows[name], axis=0), axis=1)) for name in ("surface", "track")
    )
    sigma = np.median(scales * rows["sigmas"][:, :2].max(axis=1))
    return bool(min(by_fixes, by_odometry) > max(_FOLLOWS_SIGMAS * sigma, 0.7 * max(by_fixes, by_odometry)))
