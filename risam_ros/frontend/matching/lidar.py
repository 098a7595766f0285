"""GICP for a 3D lidar, by small_gicp."""

import math
from typing import Any, NamedTuple

import numpy as np

from risam_ros.frontend.rigid import as_matrix, as_pose, between, exp, inverted, levelling, log, moved
from risam_ros.frontend.scan import Cloud, Sweep, one_per_voxel
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.solver import RisamError

from .registration import FEWEST_POINTS, Match, crossed_information

_NEIGHBOURS = 10
_MOST_POINTS, _MOST_KEPT = 2000, 8000
"""Of one scan: for matching, and for the map."""
_POINT_SIGMA_VOXELS = 0.5
"""Well above a lidar's noise, because the errors of neighbouring points are not independent."""
_ON_SURFACE_VOXELS = 0.4
_LEAST_TILT = math.radians(8)
"""Odometry that the first scan shows to be tilted by more does not know gravity. Less may be a slope."""


class _Surfaces(NamedTuple):
    cloud: Any
    tree: Any
    points: Matrix
    normals: Matrix


def voxel_for(points: Matrix) -> float:
    """From the size of the scene: 0.1 m in a room, 0.5 m in a street."""
    return float(np.clip(round(np.percentile(np.linalg.norm(points[:, :3], axis=1), 90) / 50, 2), 0.1, 0.5))


class LidarRegistration:
    is_planar, local_keyframes = False, 15

    def __init__(self, voxel_m: float) -> None:
        try:
            import small_gicp
        except ImportError:
            raise RisamError("a 3D lidar's scans need small_gicp: pip install small_gicp") from None
        self._gicp = small_gicp
        self.voxel_m, self.cell_m, self.refresh_m = voxel_m, 1.5 * voxel_m, 8 * voxel_m
        self._source: tuple[Cloud, _Surfaces] | None = None

    def cloud(self, sweep: Sweep) -> Cloud:
        """At half a voxel, and in single precision, since this is what a map keeps."""
        kept = one_per_voxel(sweep.points, self.voxel_m / 2)
        kept = kept[np.linspace(0, len(kept) - 1, min(len(kept), _MOST_KEPT)).astype(np.intp)]
        rows: Any = sweep.points[kept].astype(np.float32)
        return Cloud(rows[:, :3], np.broadcast_to(sweep.viewpoint, (len(rows), 3)), None, rows[:, 3])

    def target(self, cloud: Cloud) -> _Surfaces:
        points = np.asarray(cloud.points, float)
        if len(points) < FEWEST_POINTS:
            return _Surfaces(None, None, points, np.zeros_like(points))
        native = self._gicp.PointCloud(points)
        tree = self._gicp.KdTree(native)
        self._gicp.estimate_normals_covariances(native, tree, _NEIGHBOURS)
        return _Surfaces(native, tree, points, native.normals()[:, :3])

    def align(self, target: _Surfaces, source: Cloud, guess: Matrix, prior: Matrix, reach_m: float) -> Match:
        surfaces, pose = self._surfaces_of(source), guess
        if target.cloud is None or surfaces.cloud is None:
            return Match(guess, np.zeros((6, 6)), 0.0)
        # GICP has no robust kernel, so only the last and nearest pairing sets the answer.
        coarse = [self.voxel_m + 2 * reach_m] if reach_m > self.voxel_m / 2 else []
        for pairing_m in [*coarse, 1.5 * self.voxel_m]:
            options = {"max_correspondence_distance": pairing_m, "translation_epsilon": pairing_m / 200}
            pose = self._gicp.align(target.cloud, surfaces.cloud, target.tree, pose, **options).T_target_source
        if not np.isfinite(pose).all():
            return Match(guess, np.zeros((6, 6)), 0.0)
        information, overlap = self._fit(target, surfaces, pose)
        # Nor does it take a prior. In a direction that the points leave open, the guess stands.
        change = inverted(information + prior) @ information @ log(between(guess, pose))
        return Match(guess @ exp(change), information, overlap)

    def walls(self, cloud: Cloud, target: _Surfaces, up: Matrix) -> tuple[Matrix, Cloud]:
        up = _up(target.normals, up)
        level_from_cloud = levelling(up)
        return level_from_cloud, cloud.take(abs(target.normals @ up) < 0.4).moved(level_from_cloud)

    def levelled(self, pose: Matrix, cloud: Cloud) -> Matrix:
        up = pose[:3, :3] @ _up(self._surfaces_of(cloud).normals, pose[2, :3])
        if up[2] > math.cos(_LEAST_TILT):
            return pose
        level = levelling(up) @ pose
        level[:3, 3] = pose[:3, 3]
        return level

    def normalised(self, pose: Matrix) -> Matrix:
        return as_matrix(as_pose(pose))

    def _surfaces_of(self, source: Cloud) -> _Surfaces:
        """One source is often matched several times running."""
        if self._source is None or self._source[0] is not source:
            voxel_m, thinned = self.voxel_m, source.take(one_per_voxel(source.points, self.voxel_m))
            while len(thinned) > _MOST_POINTS:
                voxel_m *= 1.1 * (len(thinned) / _MOST_POINTS) ** 0.5
                thinned = thinned.take(one_per_voxel(thinned.points, voxel_m))
            self._source = source, self.target(thinned)
        return self._source[1]

    def _fit(self, target: _Surfaces, source: _Surfaces, pose: Matrix) -> tuple[Matrix, float]:
        placed = moved(source.points, pose)
        nearest, squares = map(np.array, target.tree.batch_nearest_neighbor_search(placed))
        residuals = ((placed - target.points[nearest]) * target.normals[nearest]).sum(axis=1)
        fits = (squares < (2 * self.voxel_m) ** 2) & (abs(residuals) < _ON_SURFACE_VOXELS * self.voxel_m)
        points, theirs, ours = source.points[fits], target.normals[nearest[fits]] @ pose[:3, :3], source.normals[fits]
        cosines = (theirs * ours).sum(axis=1)
        weights = np.sign(cosines) * (abs(cosines) > 0.8) / (_POINT_SIGMA_VOXELS * self.voxel_m) ** 2
        jacobians = (np.hstack([normals, np.cross(points, normals)]).T for normals in (theirs, ours))
        return crossed_information(next(jacobians) * weights, next(jacobians)), float(fits.mean())


def _up(normals: Matrix, guess: Matrix) -> Matrix:
    """The direction that the ground faces and that walls do not."""
    up = guess
    for width in (0.6, 0.5, 0.35, 0.25, 0.15, 0.15):
        cosines = normals @ up
        ground, walls = normals[cosines**2 > 1 - width**2], normals[abs(cosines) < width]
        up = np.linalg.eigh(ground.T @ ground - walls.T @ walls + 3 * np.outer(up, up))[1][:, -1]
        up = up * math.copysign(1, up @ guess)
    return up
