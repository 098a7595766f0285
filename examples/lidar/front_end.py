"""Scans in, odometry and loops out: KISS-ICP and MapClosures. No ROS, and no check of whether a loop is true."""

from dataclasses import dataclass

import numpy as np
from kiss_icp.config import KISSConfig
from kiss_icp.kiss_icp import KissICP
from kiss_icp.mapping import get_voxel_hash_map
from kiss_icp.voxelization import voxel_down_sample
from map_closures.config import MapClosuresConfig
from map_closures.map_closures import MapClosures
from map_closures.voxel_map import VoxelMap


@dataclass(frozen=True)
class Closure:
    from_stamp_ns: int
    to_stamp_ns: int
    pose: np.ndarray
    """4x4: the lidar at `to_stamp_ns`, seen from the lidar at `from_stamp_ns`."""


@dataclass(frozen=True)
class Place:
    """A finished local map, in the frame that the lidar had at `stamp_ns`."""

    stamp_ns: int
    points: np.ndarray


class FrontEnd:
    def __init__(self, max_range_m: float, min_range_m: float, voxel_size_m: float) -> None:
        self._config = KISSConfig()
        self._config.data.max_range, self._config.data.min_range = max_range_m, min_range_m
        self._config.mapping.voxel_size = voxel_size_m
        self._odometry = KissICP(self._config)
        self._closure_config = MapClosuresConfig()
        self._detector = MapClosures(self._closure_config)
        self._local_map = VoxelMap(self._closure_config.density_map_resolution, max_range_m)
        self._odom_from_local = np.eye(4)
        self._local_stamp_ns: int | None = None
        self._places: list[Place] = []

    def add_scan(self, stamp_ns: int, points: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, list[Closure]]:
        """The lidar's pose in the odometry frame, and the loops that this scan completes.

        `times` holds each point's time in any unit, for taking out the skew, or is empty.
        """
        deskewed, _ = self._odometry.register_frame(points, times)
        odom_from_lidar = self._odometry.last_pose
        if self._local_stamp_ns is None:
            self._local_stamp_ns = stamp_ns
        local_from_lidar = np.linalg.inv(self._odom_from_local) @ odom_from_lidar
        self._local_map.integrate_frame(deskewed, local_from_lidar)
        if np.linalg.norm(local_from_lidar[:3, 3]) < self._config.data.max_range:
            return odom_from_lidar, []

        closures = self._closures(self._local_stamp_ns, self._local_map.point_cloud())
        # What is still in range begins the next local map, so that a place on the boundary is whole in one of them.
        self._local_map.remove_far_away_points(local_from_lidar[:3, 3])
        in_range = self._local_map.point_cloud()
        self._local_map.clear()
        self._local_map.integrate_frame(in_range, np.linalg.inv(local_from_lidar))
        self._odom_from_local, self._local_stamp_ns = odom_from_lidar, stamp_ns
        return odom_from_lidar, closures

    def _closures(self, stamp_ns: int, points: np.ndarray) -> list[Closure]:
        candidates = self._detector.get_closures(len(self._places), points)
        here = Place(stamp_ns, voxel_down_sample(points, self._config.mapping.voxel_size))
        self._places.append(here)
        return [
            self._refined(self._places[candidate.source_id], here, np.linalg.inv(candidate.pose))
            for candidate in candidates
            if candidate.number_of_inliers > self._closure_config.inliers_threshold
        ]

    def _refined(self, earlier: Place, later: Place, guess: np.ndarray) -> Closure:
        """MapClosures aligns pictures from above, to about a pixel. ICP does the rest."""
        voxel_m = self._config.mapping.voxel_size
        target = get_voxel_hash_map(self._config)
        target.add_points(earlier.points)
        source = voxel_down_sample(later.points, 3 * voxel_m)
        pose = self._odometry.registration.align_points_to_map(source, target, guess, 3 * voxel_m, voxel_m)
        return Closure(earlier.stamp_ns, later.stamp_ns, pose)
