"""An occupancy grid, from counts of the scans that ended in each cell and of those that passed through it."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from risam_ros.mapping.model.geometry import Matrix

from .rigid import moved
from .scan import Cloud
from .scan_map import ScanMap
from .settings import ScanSettings

UNKNOWN, FREE, OCCUPIED = -1, 0, 100
MOST_CELLS = 100_000_000
"""A grid that would have more is made coarser."""
_LEAST_HIT_SHARE = 0.25
"""Under a half, since beams that graze a wall pass through its cells."""
_FARTHEST_CELLS = 500
_MARGIN_CELLS = 256
_BEARINGS = 720
_GROUND_PATCH_M, _STEEPEST_GROUND = 1.0, 0.1


class Grid(NamedTuple):
    cells: NDArray[np.int8]
    """As in nav_msgs/OccupancyGrid: a row for each y, ascending."""
    resolution_m: float
    origin: tuple[float, float]
    """The outer corner of the first cell."""


class GridPainter:
    """Counts can be taken back, so after a loop only the scans that moved are drawn again."""

    def __init__(self, scan_map: ScanMap, settings: ScanSettings) -> None:
        self._settings, self._is_planar = settings, scan_map.is_planar
        self.resolution_m = settings.grid_resolution or (0.05 if scan_map.is_planar else scan_map.voxel_m / 2)
        self._clear()

    def update(self, scan_map: ScanMap, limit_s: float = math.inf) -> tuple[int, int]:
        """Returns how many scans were drawn, and how many are left for want of time."""
        while scan_map.poses and self._area(scan_map) > MOST_CELLS:
            self.resolution_m *= 2
            self._clear()
        deadline, poses = time.monotonic() + limit_s, scan_map.poses
        due = [number for number in self._drawn if number not in poses]
        due += [number for number in reversed(poses) if self._has_moved(number, poses[number])]
        for done, number in enumerate(due):
            if done and time.monotonic() > deadline:
                return done, len(due) - done
            if number in self._drawn:
                self._draw(*self._drawn.pop(number), -1)
            if number in poses:
                self._drawn[number] = scan_map.keyframes[number].cloud, poses[number]
                self._draw(*self._drawn[number], 1)
        return len(due), 0

    def grid(self) -> Grid:
        seen = (self._hits > 0) | (self._passes > 0)
        rows, columns = np.flatnonzero(seen.any(axis=1)), np.flatnonzero(seen.any(axis=0))
        if not len(rows):
            return Grid(np.full((1, 1), UNKNOWN, np.int8), self.resolution_m, (0.0, 0.0))
        crop = np.s_[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        cells = seen[crop].astype(np.int8) - 1
        cells[self._hits[crop] * round(1 / _LEAST_HIT_SHARE - 1) > self._passes[crop]] = OCCUPIED
        corner = self._corner + np.array([columns[0], rows[0]])
        # Whatever was seen there, the robot fitted.
        positions = np.array([pose[:2, 3] for _, pose in self._drawn.values()])
        x, y = (np.floor(positions / self.resolution_m).astype(np.intp) - corner).T
        cells[y.clip(0, len(cells) - 1), x.clip(0, cells.shape[1] - 1)] = FREE
        return Grid(cells, self.resolution_m, tuple((corner * self.resolution_m).tolist()))

    def _clear(self) -> None:
        self._drawn: dict[int, tuple[Cloud, Matrix]] = {}
        self._hits: NDArray[np.int16] = np.zeros((0, 0), np.int16)
        self._passes: NDArray[np.int16] = self._hits.copy()
        self._corner: NDArray[np.intp] = np.zeros(2, np.intp)

    def _area(self, scan_map: ScanMap) -> float:
        positions = np.array([pose[:2, 3] for pose in scan_map.poses.values()])
        return float(np.prod(np.ptp(positions, axis=0) / self.resolution_m + 2 * _FARTHEST_CELLS))

    def _has_moved(self, number: int, pose: Matrix) -> bool:
        """By half a cell, as seen a hundred cells away."""
        if number not in self._drawn:
            return True
        change = abs(pose - self._drawn[number][1])
        return bool(change[:3, 3].max() / self.resolution_m + 100 * change[:3, :3].max() > 0.5)

    def _draw(self, cloud: Cloud, pose: Matrix, count: int) -> None:
        if not len(cloud):
            return
        sensor = moved(cloud.viewpoints[0], pose)
        offsets = moved(cloud.points, pose) - sensor
        hits, ends = (offsets, offsets) if self._is_planar else self._slice(offsets)
        start, hits, ends = (each[..., :2] / self.resolution_m for each in (sensor, hits, ends))
        hits, lengths = hits[np.hypot(*hits.T) < _FARTHEST_CELLS], np.maximum(np.hypot(*ends.T), 1e-9)
        # A beam stops a cell short, or its noise would wear the wall away.
        steps = np.minimum(lengths - 1, _FARTHEST_CELLS).clip(0).astype(np.intp)
        along = np.arange(steps.sum()) - (steps.cumsum() - steps).repeat(steps)
        passed = (ends.T / lengths).repeat(steps, axis=1) * along
        reach = max(abs(hits).max(initial=0), steps.max(initial=0)) + 2
        self._cover(start - reach, start + reach)
        for counts, cells in ((self._hits, hits.T), (self._passes, passed)):
            x, y = np.floor(cells + start[:, None]).astype(np.intp) - self._corner[:, None]
            # An index that is repeated counts once, so each scan has one vote in a cell.
            counts.ravel()[y * counts.shape[1] + x] += count

    def _slice(self, offsets: Matrix) -> tuple[Matrix, Matrix]:
        """Of a lidar's scan: the obstacles, and for each bearing how far the way is clear."""
        heights, ranges = _heights_above_ground(offsets), np.hypot(offsets[:, 0], offsets[:, 1])
        is_low = heights <= self._settings.grid_max_height
        is_obstacle = is_low & (heights >= self._settings.grid_min_height)
        bearings = np.rint(np.arctan2(offsets[:, 1], offsets[:, 0]) * _BEARINGS / math.tau).astype(np.intp) % _BEARINGS
        farthest, nearest = np.zeros(_BEARINGS), np.full(_BEARINGS, np.inf)
        np.maximum.at(farthest, bearings[is_low], ranges[is_low])
        np.minimum.at(nearest, bearings[is_obstacle], ranges[is_obstacle])
        clear = np.minimum(farthest, ndimage.minimum_filter1d(nearest, 3, mode="wrap"))
        angles = np.arange(_BEARINGS) * math.tau / _BEARINGS
        return offsets[is_obstacle], np.column_stack([clear * np.cos(angles), clear * np.sin(angles)])

    def _cover(self, least: Matrix, most: Matrix) -> None:
        if not self._hits.size:
            self._corner = np.floor(least).astype(np.intp)
        before, after = self._corner - np.floor(least), np.ceil(most) - self._corner - self._hits.shape[::-1]
        if max(*before, *after) > 0:
            pads: Any = np.column_stack([before, after])
            pads = np.where(pads > 0, pads + _MARGIN_CELLS, 0).astype(np.intp)
            self._hits, self._passes = np.pad(self._hits, pads[::-1]), np.pad(self._passes, pads[::-1])
            self._corner = self._corner - pads[:, 0]


def grid_of(scan_map: ScanMap, settings: ScanSettings) -> Grid:
    painter = GridPainter(scan_map, settings)
    painter.update(scan_map)
    return painter.grid()


def _heights_above_ground(offsets: Matrix) -> Matrix:
    """The ground is the lowest point nearby, as far as a gentle slope from beneath the robot allows."""
    ranges, z = np.hypot(offsets[:, 0], offsets[:, 1]), offsets[:, 2]
    x, y = ((offsets[:, :2] - offsets[:, :2].min(axis=0)) / _GROUND_PATCH_M).astype(np.intp).T
    lowest = np.full((x.max() + 1, y.max() + 1), np.inf)
    np.minimum.at(lowest, (x, y), z)
    ground = ndimage.minimum_filter(lowest, 3)[x, y]
    beneath = np.percentile(ground[ranges <= np.percentile(ranges, 30)], 25)
    return np.asarray(z - np.minimum(ground, beneath + _STEEPEST_GROUND * ranges))
