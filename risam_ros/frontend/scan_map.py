"""The scans that a map keeps. The grid, the cloud, loops after a restart and localisation all come from these."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

from .matching.laser import LaserRegistration
from .matching.lidar import LidarRegistration
from .matching.registration import Registration
from .places import SubmapBuilder
from .rigid import as_matrix, inverse, moved
from .submap import Keyframe, Submap


@dataclass(eq=False)
class ScanMap:
    is_planar: bool
    voxel_m: float
    keyframes: dict[int, Keyframe] = field(default_factory=dict)
    """By number, ascending. Their poses are the front end's own."""
    anchors: set[int] = field(default_factory=set)
    """The numbers of the keyframes that end a place."""
    poses: dict[int, Matrix] = field(default_factory=dict)
    """map_from_body, of the keyframes that the back end has placed."""

    def registration(self) -> Registration:
        return LaserRegistration() if self.is_planar else LidarRegistration(self.voxel_m)

    def correct(self, stamps_ns: NDArray[np.int64], rows: Matrix) -> None:
        """From the back end's path. Where that is thinned, a keyframe moves with the one before it."""
        row_of = dict(zip(stamps_ns.tolist(), range(len(rows)), strict=True))
        self.poses, map_from_odom, run = {}, None, None
        for number, keyframe in self.keyframes.items():
            if keyframe.stamp_ns in row_of:
                self.poses[number] = as_matrix(tuple(rows[row_of[keyframe.stamp_ns]]))
                map_from_odom, run = self.poses[number] @ inverse(keyframe.pose), number - 1
            elif map_from_odom is not None and run == number - 1:
                self.poses[number] = map_from_odom @ keyframe.pose
            run = number if number in self.poses else None

    def submaps(self, registration: Registration, is_corrected: bool = False) -> Iterator[Submap]:
        """The places. With `is_corrected`, their poses are in the map frame."""
        builder = SubmapBuilder(registration)
        for number, keyframe in self.keyframes.items():
            if is_corrected and number not in self.poses:
                continue
            builder.add(replace(keyframe, pose=self.poses[number]) if is_corrected else keyframe)
            if number in self.anchors:
                yield builder.close()

    def placed_points(self, most_each: int = 2**31) -> Iterator[Matrix]:
        """Each scan as rows of x, y, z in the map frame, and intensity."""
        for number, pose in self.poses.items():
            cloud = self.keyframes[number].cloud
            intensities = np.zeros(len(cloud)) if cloud.intensities is None else cloud.intensities
            some = slice(0, None, len(cloud) // most_each + 1)
            yield np.column_stack([moved(cloud.points[some], pose), intensities[some]])

    def copy(self) -> ScanMap:
        return replace(self, keyframes=dict(self.keyframes), anchors=set(self.anchors), poses=dict(self.poses))
