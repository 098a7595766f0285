"""Correlative matching of two floor plans, with the FFT. It needs no first guess, and is exact to about a cell."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, ndimage

from risam_ros.frontend.rigid import heading_of, on_plane
from risam_ros.frontend.scan import Cloud, one_per_voxel
from risam_ros.mapping.model.geometry import Matrix

_SIDE, RADIUS_CELLS, _FARTHEST_SHIFT = 128, 48, 32
"""In cells: the image, the part of it that is drawn, and how far apart the centres of two plans may be found."""
_WALL_BLUR_CELLS = 1.0
_FREE_SPACE_COST = 1.0
"""A wall where the other plan saw free space costs as much as a wall in common earns."""
_EDGE_OF_WINDOW_COST = 0.3
"""Off the score. Of two fits that are alike, as along a row of doors, the one nearer the guess wins."""
_RAY_SHARES = np.linspace(0.03, 0.97, 24)[:, None, None]
_ANGLES = np.arange(180) * math.pi / 180
_FREQUENCIES = np.arange(6, 46, 2)[:, None]
_HEADINGS_TRIED, _TURNS_KEPT = 3, 8
_SHIFTS = np.fft.fftfreq(_SIDE, 1 / _SIDE)


class Window(NamedTuple):
    """Where to search: this far from a guess."""

    guess: Matrix
    radius_m: float
    angle: float


ANYWHERE = Window(np.eye(4), math.inf, math.pi)


class Peak(NamedTuple):
    score: float
    """As `FloorPlan.score`, less a cost for its distance from the guess."""
    pose: Matrix


class FloorPlan:
    """The walls around the origin of a level frame, from above."""

    def __init__(self, walls: Cloud, cell_m: float, has_free_space: bool) -> None:
        """Only a laser `has_free_space`: a lidar's beams pass over low walls."""
        self._cell_m = cell_m
        cells = walls.points * (1, 1, 0) / cell_m
        kept = one_per_voxel(cells, 1.0)
        self._rays = (walls.viewpoints[kept, :2] / cell_m, cells[kept, :2]) if has_free_space else None
        self._walls = _within(cells[kept, :2])
        self._turned: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self._walls)

    @property
    def points(self) -> Matrix:
        """Rows of x and y, one for each cell with a wall."""
        return self._walls * self._cell_m

    def score(self, other: "FloorPlan", pose: Matrix) -> float:
        """The share of the other's walls that lie on these, less the share that lie in free space."""
        cells = _within(other._walls @ pose[:2, :2].T + pose[:2, 3] / self._cell_m, _SIDE // 2 - 1)
        return float(self._field[_indices(cells)].sum()) / max(len(other), 1)

    def search(self, other: "FloorPlan", window: Window) -> Peak:
        """The best pose of `other` in this plan. Its score is -1 if the window lies beyond the plan."""
        x, y = window.guess[:2, 3] / self._cell_m
        rows, columns = (
            np.flatnonzero((abs(_SHIFTS - at) <= window.radius_m / self._cell_m) & (abs(_SHIFTS) <= _FARTHEST_SHIFT))
            for at in (x, y)
        )
        offsets = ((_SHIFTS[rows] - x) ** 2)[:, None] + (_SHIFTS[columns] - y) ** 2
        doubts = _EDGE_OF_WINDOW_COST * offsets * (self._cell_m / window.radius_m) ** 2
        best = Peak(-1.0, window.guess)
        for degrees in self._headings(other, window) if len(rows) and len(columns) and len(other) else ():
            scores = fft.irfft2(self._spectrum * other._turned_spectrum(degrees))[rows][:, columns]
            scores = scores / len(other) - doubts
            row, column = np.unravel_index(scores.argmax(), scores.shape)
            if (score := float(scores[row, column])) > best.score:
                shift = _SHIFTS[[rows[row], columns[column]]] * self._cell_m
                best = Peak(score, on_plane(shift[0], shift[1], math.radians(degrees)))
        return best

    def _headings(self, other: "FloorPlan", window: Window) -> list[int]:
        """In degrees: those in the window at which the walls of the two plans run most alike, and the guess."""
        alike, guess = likeness(self.descriptor, other.descriptor), math.degrees(heading_of(window.guess))
        peaks = np.flatnonzero((alike >= np.roll(alike, 1)) & (alike > np.roll(alike, -1)))
        peaks = np.add.outer(peaks[np.argsort(-alike[peaks])], (0, 180)).ravel()
        peaks = peaks[abs((peaks - guess + 180) % 360 - 180) <= math.degrees(window.angle)]
        if window.angle >= math.pi:
            return list(peaks[: 2 * _HEADINGS_TRIED].tolist())
        return sorted({*peaks[:_HEADINGS_TRIED].tolist(), round(guess) % 360})

    def _turned_spectrum(self, degrees: int) -> Any:
        if degrees not in self._turned:
            if len(self._turned) >= _TURNS_KEPT:
                del self._turned[next(iter(self._turned))]
            turned = self._walls @ on_plane(0, 0, math.radians(degrees))[:2, :2].T
            counts = np.bincount(np.ravel_multi_index(_indices(turned), (_SIDE, _SIDE)), minlength=_SIDE**2)
            self._turned[degrees] = fft.rfft2(counts.reshape(_SIDE, _SIDE).astype(np.float32)).conj()
        return self._turned[degrees]

    @cached_property
    def _nearness(self) -> Any:
        """1 on a wall, and falling with the distance from it."""
        image = np.zeros((_SIDE, _SIDE), np.float32)
        image[_indices(self._walls)] = 1
        blurred = ndimage.gaussian_filter(image, _WALL_BLUR_CELLS, mode="wrap", truncate=3)
        return np.minimum(blurred * np.float32(math.sqrt(2 * math.pi) * _WALL_BLUR_CELLS * 1.2), 1)

    @cached_property
    def _field(self) -> Any:
        free = np.zeros((_SIDE, _SIDE), np.float32)
        if self._rays:
            starts, ends = self._rays
            free[_indices(_within((starts + _RAY_SHARES * (ends - starts)).reshape(-1, 2)))] = _FREE_SPACE_COST
        return self._nearness - free * (self._nearness < 0.15)

    @cached_property
    def _spectrum(self) -> Any:
        return fft.rfft2(self._field)

    @cached_property
    def descriptor(self) -> Any:
        """The magnitude of an image's spectrum turns with the image, and does not change when it is shifted."""
        magnitude = np.sqrt(abs(fft.rfft2(self._nearness)))
        at = _FREQUENCIES * np.cos(_ANGLES), _FREQUENCIES * np.sin(_ANGLES)
        rings = ndimage.map_coordinates(magnitude, at, order=1, mode="grid-wrap")
        rings -= rings.mean(axis=1, keepdims=True)
        return fft.rfft(rings / (np.linalg.norm(rings) + 1e-9)).astype(np.complex64)


def likeness(descriptors: Any, other: Any) -> Matrix:
    """From -1 to 1, for each descriptor and each turn of `other` by 0 to 179 degrees, or that and half a circle."""
    return np.asarray(fft.irfft((descriptors * other.conj()).sum(axis=-2), len(_ANGLES)))


def _within(cells: Matrix, radius: int = RADIUS_CELLS) -> Matrix:
    return cells[cells[:, 0] ** 2 + cells[:, 1] ** 2 < radius**2]


def _indices(cells: Matrix) -> tuple[Any, ...]:
    """The origin is the image's corner, and the image wraps round."""
    return tuple(np.rint(cells.T).astype(np.intp) % _SIDE)
