"""What the report shows of a map's scans: its walls, and the two ends of each loop laid over each other."""

import io
from base64 import b64encode
from typing import Any

from matplotlib.image import imsave

from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.offline.grid_image import grid_image
from risam_ros.offline.scans import Walls

_MOST_PIXELS = 3000
_MOST_POINTS = 1_500_000
"""Of all loops together."""


def walls_contents(walls: Walls, solved: SolvedMap) -> dict[str, Any]:
    image, file = grid_image(walls.grid, _MOST_PIXELS), io.BytesIO()
    imsave(file, image.pixels, format="png")
    stride = sum(len(points) for ends in walls.of_loops.values() for points in ends) // _MOST_POINTS + 1
    overlays = {}
    for loop in solved.loops:
        if ends := walls.of_loops.get((loop.from_stamp_ns or 0, loop.to_stamp_ns or 0)):
            centimetres = ((100 * points[::stride]).clip(-32767, 32767).astype("<i2") for points in ends)
            overlays[str(loop.id)] = [b64encode(points.tobytes()).decode() for points in centimetres]
    source = f"data:image/png;base64,{b64encode(file.getvalue()).decode()}"
    return {"image": source, "extent": image.extent, "overlays": overlays}
