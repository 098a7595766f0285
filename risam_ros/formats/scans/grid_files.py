"""A grid as Nav2's map server reads it."""

from pathlib import Path

import numpy as np

from risam_ros.frontend.grid import FREE, OCCUPIED, Grid

GRID_YAML, GRID_IMAGE = "grid.yaml", "grid.pgm"
_BLACK, _WHITE, _GREY = 0, 254, 205


def write_grid_image(path: Path, grid: Grid) -> None:
    shades = np.full(256, _GREY, np.uint8)
    shades[[FREE, OCCUPIED]] = _WHITE, _BLACK
    with path.open("wb") as file:
        file.write(f"P5\n{grid.cells.shape[1]} {grid.cells.shape[0]}\n255\n".encode())
        file.writelines(shades[row].tobytes() for row in grid.cells[::-1])


def write_grid_yaml(path: Path, grid: Grid) -> None:
    # With the map saver's own free_thresh of 0.25, grey would be read back as free.
    path.write_text(
        f"image: {GRID_IMAGE}\nmode: trinary\nresolution: {grid.resolution_m:.6f}\n"
        f"origin: [{grid.origin[0]:.6f}, {grid.origin[1]:.6f}, 0.0]\n"
        "negate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.196\n",
        encoding="ascii",
    )
