"""Where each loop and fix lies in the final map, and how far it is from agreeing with it."""

from typing import NamedTuple

import numpy as np

from risam_ros.formats.graphs.rows import stacked_rows
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.pose_rows import compose, separations, transform

from .solved_map import SolvedMap


class Residuals(NamedTuple):
    """A row for each of `SolvedMap.loops`. All is NaN for one that was never attached to poses."""

    starts: Matrix
    """x, y, z of a loop's first pose, or of the antenna."""
    ends: Matrix
    """x, y, z of a loop's second pose, or of the fix."""
    metres: Matrix
    degrees: Matrix
    """NaN for a fix."""


def residuals_of(solved: SolvedMap) -> Residuals:
    size, rows, index = len(solved.loops), solved.poses.rows, solved.poses.index
    starts, ends, metres, degrees = (np.full(shape, np.nan) for shape in ((size, 3), (size, 3), size, size))

    loops = {n: loop for n, loop in enumerate(solved.loops) if loop.measured}
    a, b = (rows[index([getattr(loop, end) for loop in loops.values()])] for end in ("key_from", "key_to"))
    measured = stacked_rows([loop.measured for loop in loops.values()], 7)
    which = list(loops)
    metres[which], radians = separations(compose(a, measured), b)
    starts[which], ends[which], degrees[which] = a[:, :3], b[:, :3], np.degrees(radians)

    row_of = {loop.id: n for n, loop in enumerate(solved.loops) if loop.kind == "fix"}
    which, bodies = [row_of[fix.id] for fix in solved.fixes], rows[index([fix.keyframe_id for fix in solved.fixes])]
    starts[which] = antennas = transform(bodies, stacked_rows([fix.antenna for fix in solved.fixes], 3))
    positions = stacked_rows([fix.position for fix in solved.fixes], 3)
    ends[which] = np.where(np.isnan(positions), antennas, positions)
    metres[which] = np.linalg.norm(ends[which] - antennas, axis=1)
    return Residuals(starts, ends, metres, degrees)
