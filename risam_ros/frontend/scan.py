"""A scan as a sensor gives it, as it lies on the robot, and as the front end keeps it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

from .rigid import moved


@dataclass(frozen=True, slots=True, eq=False)
class Scan:
    stamp_ns: int
    frame: str
    points: Matrix
    """Rows of x, y, z and intensity in `frame`. Beams with no return are left out."""
    times_s: Matrix | None = None
    """When each point was measured, from the stamp."""
    is_planar: bool = False
    """Whether it is a laser's, with all its beams in one plane."""


@dataclass(frozen=True, slots=True, eq=False)
class Sweep:
    """A scan in the body's frame, with what the robot's own odometry says of that moment."""

    stamp_ns: int
    points: Matrix
    viewpoint: Matrix
    times_s: Matrix | None = None
    odom_from_body: Matrix | None = None
    velocity: Matrix | None = None
    """The body's twist during the sweep, each second."""
    is_planar: bool = False
    odom_frame: str = "odom"
    body_frame: str = "base_link"
    begins_anew: bool = False
    """Time went back, so this scan has nothing to do with those before."""
    orientation: Matrix = field(default_factory=lambda: np.eye(3))
    """The scanner's axes, as columns."""

    def deskewed(self, assumed_velocity: Matrix) -> Sweep:
        """Each point as seen from where the body was at the stamp."""
        if self.times_s is None:
            return self
        velocity = assumed_velocity if self.velocity is None else self.velocity
        (x, y, z), times, points = velocity[3:], self.times_s[:, None], self.points.copy()
        cross = np.array([[0, z, -y], [-z, 0, x], [y, -x, 0]])
        speeds = points[:, :3] @ cross + velocity[:3]
        points[:, :3] += times * (speeds + times / 2 * (speeds @ cross))
        return replace(self, points=points, times_s=None)


@dataclass(frozen=True, slots=True, eq=False)
class Cloud:
    """Thinned points. A laser's have z = 0."""

    points: Matrix
    viewpoints: Matrix
    """For each point, where the sensor was."""
    normals: Matrix | None = None
    """A laser's, which face the sensor. One scan of a lidar is too sparse to have any."""
    intensities: NDArray[Any] | None = None

    def __len__(self) -> int:
        return len(self.points)

    def take(self, which: NDArray[np.intp] | NDArray[np.bool_]) -> Cloud:
        return Cloud(self.points[which], self.viewpoints[which], None if self.normals is None else self.normals[which])

    def moved(self, new_from_old: Matrix) -> Cloud:
        normals = None if self.normals is None else self.normals @ new_from_old[:3, :3].T
        return Cloud(moved(self.points, new_from_old), moved(self.viewpoints, new_from_old), normals)

    def at_most(self, count: int) -> Cloud:
        return self if len(self) <= count else self.take(np.linspace(0, len(self) - 1, count).astype(np.intp))

    @classmethod
    def merged(cls, parts: Iterable[Cloud], voxel_m: float) -> Cloud:
        """In each voxel, the earliest part's point stands."""
        columns: list[Any] = list(zip(*((part.points, part.viewpoints, part.normals) for part in parts), strict=True))
        whole = cls(*(np.concatenate(column) for column in columns if column[0] is not None))
        return whole.take(one_per_voxel(whole.points, voxel_m))


def one_per_voxel(points: Matrix, voxel_m: float) -> NDArray[np.intp]:
    """The index of the first point in each voxel."""
    x, y, z = np.floor(points[:, :3].T / voxel_m).astype(np.int64)
    keys = (x << 42) + (y << 21) + z
    # Neighbours in a sweep mostly share a voxel, and dropping those first leaves much less to sort.
    starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    # A stable sort would keep the first in front, but takes several times as long.
    order = starts[np.argsort(keys[starts])]
    return np.minimum.reduceat(order, np.flatnonzero(np.diff(keys[order], prepend=keys[order[:1]] - 1)))
