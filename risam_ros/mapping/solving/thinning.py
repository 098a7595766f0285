"""Chooses what is drawn of a map too large to draw whole.

Beside the newest poses, the path keeps those that best preserve the odometry's shape, so corners stay. Beside the
newest lines, a marker keeps every second, fourth or eighth. A saved map is never thinned.
"""

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.tables import Ids

from .graph import Graph

MOST_POSES, MOST_LINES = 20_000, 5_000
NEWEST = 1_000
"""At least this many of the newest poses, and of the newest lines of each kind, are always drawn."""
_LENGTH_WEIGHT = 0.01
"""Keeps some poses on a stretch that is straight by odometry, since the corrected path may bend there."""


class PathThinner:
    """Goes by the odometry alone, so that the choice is seldom made again and needs no estimate."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._older = 0
        self._kept: Ids = np.arange(0)

    def ids(self) -> Ids:
        """The keyframes to draw, in the order of the path."""
        size = len(self._graph)
        older = (size // NEWEST - 1) * NEWEST if size > MOST_POSES else 0
        while self._older < older:
            self._thin_next()
        return self._graph.in_path_order(np.concatenate([self._kept, np.arange(older, size)]))

    def _thin_next(self) -> None:
        """A pose that was dropped stays dropped, so the work does not grow with the map."""
        ids = self._graph.in_path_order(np.concatenate([self._kept, self._older + np.arange(NEWEST)]))
        keyframes = self._graph.keyframes
        kept = simplified(keyframes["dead_reckoned"][ids, :3], keyframes["segment"][ids], MOST_POSES - 2 * NEWEST)
        self._older, self._kept = self._older + NEWEST, np.sort(ids[kept])


def simplified(points: Matrix, segments: NDArray[np.integer], count: int) -> Ids:
    """The indices of `count` points that keep the line's shape: Visvalingam and Whyatt's method, in batches.

    The points that make the smallest triangles with their neighbours go first, and the ends of segments last.
    """
    kept, first = np.arange(len(points)), 1
    while len(kept) > count:
        # Only every other point may go in one pass, so that no triangle loses a corner that it was measured with.
        middle = np.arange(first, len(kept) - 1, 2)
        before, here, after = kept[middle - 1], kept[middle], kept[middle + 1]
        chord, side = points[after] - points[before], points[here] - points[before]
        area = np.linalg.norm(np.cross(chord, side), axis=1) + _LENGTH_WEIGHT * np.square(side).sum(axis=1)
        area[segments[before] != segments[after]] = np.inf
        dropped = min(len(kept) - count, (len(middle) + 1) // 2)
        kept, first = np.delete(kept, middle[np.argpartition(area, dropped - 1)[:dropped]]), 3 - first
    return kept


def thinned_lines(lines: Ids) -> Ids:
    """The newest, and of the rest every second, fourth or eighth..., so that the same ones stay in the picture."""
    older, stride = lines[:-NEWEST], 1
    while len(older[::stride]) > MOST_LINES - NEWEST:
        stride *= 2
    return np.concatenate([older[::stride], lines[-NEWEST:]])
