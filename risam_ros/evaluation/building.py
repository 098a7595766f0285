"""A simulated building whose corridors look alike, a drive through it, and what a scanner sees there."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d

from risam_ros.frontend.rigid import between, exp, on_plane, size_of
from risam_ros.mapping.model.geometry import Matrix

HEIGHT_M, CORRIDOR_M, DOOR_SPACING_M = 2.8, 2.4, 3.0
_RANGE_SIGMA_M = 0.01


class Building:
    """Corridors along x, joined at both ends by halls. Only the halls have furniture that tells places apart."""

    def __init__(self, length_m: float = 30.0, corridors: int = 3, pitch_m: float = 7.0, seed: int = 0) -> None:
        self.length_m, self.rows = length_m, [pitch_m * n for n in range(corridors)]
        self._random = random = np.random.default_rng(seed)
        half, top = CORRIDOR_M / 2, self.rows[-1]
        outlines = [[-3 - half * 1j, *self._side(-half, -1), length_m + 3 - half * 1j]]
        outlines[0] += [length_m + 3 + (top + half) * 1j, *self._side(top + half, 1)[::-1], -3 + (top + half) * 1j]
        outlines += [[*self._side(a + half, 1), *self._side(b - half, -1)[::-1]] for a, b in pairwise(self.rows)]
        for x in (-2.4, length_m + 2.4):
            for y in random.uniform(-half + 0.5, top + half - 0.5, 3 * corridors):
                corners = random.uniform(0.2, 0.5) * np.exp(1j * (random.uniform(0, 1.6) + np.arange(4) * np.pi / 2))
                outlines.append(list(x + 1j * y + corners))
        self.walls = np.array([wall for ring in outlines for wall in pairwise([*ring, ring[0]])])
        """The two ends of each, as complex numbers."""

    def lap(self, there: int, back: int) -> list[tuple[float, float]]:
        """The corners of a drive down one corridor and home by another."""
        a, b = self.rows[there], self.rows[back]
        return [(0.0, a), (self.length_m, a), (self.length_m, b), (0.0, b)]

    def ranges(self, origins: Matrix, rays: Matrix, reach_m: float) -> Matrix:
        """Along unit rays, to the first wall, the floor or the ceiling; infinite beyond `reach_m`."""
        places, flat = (rows[..., 0] + 1j * rows[..., 1] for rows in (np.atleast_2d(origins), rays))
        spans = self.walls[:, 1] - self.walls[:, 0]
        near = abs(self.walls.mean(axis=1) - places[0]) < reach_m + abs(spans) / 2 + 1
        starts, spans = self.walls[near, :1] - places, spans[near, None]
        with np.errstate(all="ignore"):
            crossing = (flat.conj() * spans).imag
            along_ray, along_wall = (starts.conj() * spans).imag / crossing, (starts.conj() * flat).imag / crossing
            hits = np.where((along_ray > 0) & (along_wall >= 0) & (along_wall <= 1), along_ray, np.inf)
            to_level = abs(np.where(rays[:, 2] > 0, HEIGHT_M - origins[..., 2], origins[..., 2]) / rays[:, 2])
        ranges = np.fmin(hits.min(axis=0, initial=np.inf), to_level) + self._random.normal(0, _RANGE_SIGMA_M, len(rays))
        return np.where(ranges < reach_m, ranges, np.inf)

    def _side(self, y: float, outwards: int) -> list[complex]:
        """One side of a corridor from left to right, with its recessed doors."""
        corners = [1.2 + 1j * y]
        for x in np.arange(2.5, self.length_m - 3, DOOR_SPACING_M):
            corners += [x + along + 1j * (y + outwards * deep) for along, deep in ((0, 0), (0, 0.3), (1, 0.3), (1, 0))]
        return [*corners, self.length_m - 1.2 + 1j * y]


def drive(corners: Sequence[tuple[float, float]], step_m: float) -> list[Matrix]:
    """The body's true poses, round these corners, swaying a little."""
    reached = np.r_[0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum()]
    along = np.arange(0, reached[-1], step_m)
    lines = (np.interp(along, reached, column) for column in np.transpose(corners))
    x, y = (gaussian_filter1d(line, 0.6 / step_m, mode="nearest") for line in lines)
    headings = np.arctan2(np.gradient(y), np.gradient(x))
    return [on_plane(*pose) for pose in zip(x, y + 0.1 * np.sin(along / 2), headings, strict=True)]


def wheel_odometry(poses: Sequence[Matrix], seed: int = 0) -> Iterator[Matrix]:
    """From the origin. It veers by 0.004 rad a metre, and slips a little."""
    random, reckoned = np.random.default_rng(seed), np.eye(4)
    yield reckoned
    for before, now in pairwise(poses):
        step = between(before, now)
        distance = size_of(step)[0]
        error: Any = random.normal(size=6) * [0.02, 0.01, 0, 0, 0, 0.01] * distance**0.5
        error[5] += 0.004 * distance
        reckoned = reckoned @ step @ exp(error)
        yield reckoned
