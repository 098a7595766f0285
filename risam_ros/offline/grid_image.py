"""A grid as an image of bounded size, to lie beneath a map's path."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risam_ros.frontend.grid import FREE, OCCUPIED, UNKNOWN, Grid

PICTURE_PIXELS = 850
"""About what a panel of a picture has."""
_COLOURS = {UNKNOWN: (255, 255, 255, 0), FREE: (232, 232, 226, 255), OCCUPIED: (90, 80, 70, 255)}


class GridImage(NamedTuple):
    pixels: NDArray[np.uint8]
    """RGBA, from the top row down."""
    extent: tuple[float, float, float, float]
    """Left, right, bottom and top, in metres."""


def grid_image(grid: Grid, most_pixels: int = PICTURE_PIXELS) -> GridImage:
    """Where a pixel covers several cells, a wall in any of them shows."""
    size = -(-max(grid.cells.shape) // most_pixels)
    cells = np.pad(grid.cells, [(0, -length % size) for length in grid.cells.shape], constant_values=UNKNOWN)
    (height, width), (x, y) = cells.shape, grid.origin
    pooled = cells.reshape(height // size, size, width).max(axis=1).reshape(-1, width // size, size).max(axis=2)
    palette = np.zeros((256, 4), np.uint8)
    palette[list(_COLOURS)] = list(_COLOURS.values())
    return GridImage(palette[pooled[::-1]], (x, x + width * grid.resolution_m, y, y + height * grid.resolution_m))
