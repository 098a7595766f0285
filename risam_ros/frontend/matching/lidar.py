"""Matching for a 3D lidar: small_gicp's GICP, and then robust point-to-plane steps."""

import math
from typing import Any, NamedTuple

import numpy as np

from risam_ros.frontend.rigid import as_matrix, as_pose, between, exp, inverse, inverted, levelling, log, moved
from risam_ros.frontend.scan import Cloud, Sweep, one_per_voxel
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.solver import RisamError

from .correlation import RADIUS_CELLS
from .registration import FEWEST_POINTS, Match, Pairs, crossed_information

_NEIGHBOURS = 10
_MOST_POINTS, _MOST_KEPT = 2000, 8000
"""Of one scan: for matching, and for the map."""
_POINT_SIGMA_VOXELS = 0.3
"""Well above a lidar's noise, because the errors of neighbouring points are not independent."""
_ON_SURFACE_VOXELS, _KERNEL_VOXELS, _ROBUST_STEPS = 0.4, 0.5, 4
_PAIRING_RATIO = 4.0
"""From each stage of a match to the next, the farthest pair is about this many times nearer."""
_FARTHEST_SIGMAS = 2.0
"""How far from the guessed position a stage may begin."""
_TRUST = 4.0
"""The crossed information leaves out every pair whose normals differ, so it understates a sparse scan."""
_LEAST_TILT = math.radians(8)
"""Odometry that the first scan shows to be tilted by more does not know gravity. Less may be a slope."""


class _Surfaces(NamedTuple):
    cloud: Any
    tree: Any
    points: Matrix
    normals: Matrix
    viewpoints: Matrix


def voxel_for(points: Matrix) -> float:
    """From the size of the scene: 0.1 m in a room, 0.5 m in a street."""
    return float(np.clip(round(np.percentile(np.linalg.norm(points[:, :3], axis=1), 90) / 50, 2), 0.1, 0.5))


class LidarRegistration:
    is_planar, local_keyframes = False, 20

    def __init__(self, voxel_m: float) -> None:
        try:
            import small_gicp
        except ImportError:
            raise RisamError("a 3D lidar's scans need small_gicp: pip install small_gicp") from None
        self._gicp = small_gicp
        self.voxel_m, self.cell_m, self.refresh_m = voxel_m, 1.5 * voxel_m, 12 * voxel_m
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
            return _Surfaces(None, None, points, np.zeros_like(points), cloud.viewpoints)
        native = self._gicp.PointCloud(points)
        tree = self._gicp.KdTree(native)
        self._gicp.estimate_normals_covariances(native, tree, _NEIGHBOURS)
        return _Surfaces(native, tree, points, native.normals()[:, :3], cloud.viewpoints)

    def align(self, target: _Surfaces, source: Cloud, guess: Matrix, prior: Matrix, reach_m: float) -> Match:
        surfaces, pose = self._surfaces_of(source), guess
        if target.cloud is None or surfaces.cloud is None:
            return Match(guess, np.zeros((6, 6)), 0.0)
        # Far pairs pull a poor guess in, and near ones then set the answer.
        nearest_m, farthest_m = 1.5 * self.voxel_m, self.voxel_m + 2 * reach_m
        stages = 1 + math.ceil(math.log(farthest_m / nearest_m, _PAIRING_RATIO) - 0.2)
        for pairing_m in np.geomspace(nearest_m, farthest_m, max(stages, 1))[::-1]:
            pose = _near(guess, pose, prior)
            options = {"max_correspondence_distance": pairing_m, "translation_epsilon": pairing_m / 200}
            pose = self._gicp.align(target.cloud, surfaces.cloud, target.tree, pose, **options).T_target_source
        if not np.isfinite(pose).all():
            return Match(guess, np.zeros((6, 6)), 0.0)
        return self._refined(target, surfaces, pose, guess, prior)

    def walls(self, cloud: Cloud, up: Matrix) -> tuple[Matrix, Cloud]:
        cloud = cloud.take(np.linalg.norm(cloud.points, axis=1) < RADIUS_CELLS * self.cell_m)
        cloud = cloud.take(one_per_voxel(cloud.points, self.cell_m))
        normals = self.target(cloud).normals
        up = _up(normals, up)
        level_from_cloud = levelling(up)
        return level_from_cloud, cloud.take(abs(normals @ up) < 0.4).moved(level_from_cloud)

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

    def _refined(self, target: _Surfaces, source: _Surfaces, pose: Matrix, guess: Matrix, prior: Matrix) -> Match:
        """small_gicp has no robust kernel and takes no prior. These last steps have both, on its own last pairs."""
        nearest, squares = map(np.array, target.tree.batch_nearest_neighbor_search(moved(source.points, pose)))
        paired = squares < (2 * self.voxel_m) ** 2
        points, ours, nearest = source.points[paired], source.normals[paired], nearest[paired]
        theirs = target.normals[nearest] @ pose[:3, :3]
        residuals = ((points - moved(target.points[nearest], inverse(pose))) * theirs).sum(axis=1)
        cosines, jacobian = (theirs * ours).sum(axis=1), _jacobian(points, theirs)
        drift, change = log(between(guess, pose)), np.zeros(6)
        for _ in range(_ROBUST_STEPS):
            misfits = (residuals + change @ jacobian) / self.voxel_m
            weights = (_POINT_SIGMA_VOXELS * self.voxel_m * (1 + (misfits / _KERNEL_VOXELS) ** 2)) ** -2
            weighted = jacobian * weights
            change = -inverted(weighted @ jacobian.T + prior) @ (weighted @ residuals + prior @ drift)
        information = crossed_information(weighted * np.sign(cosines) * (abs(cosines) > 0.8), _jacobian(points, ours))
        beams = (target.points[nearest] - target.viewpoints[nearest]) @ pose[:3, :3]
        pairs = Pairs(points, theirs, beams, jacobian, misfits * self.voxel_m, weights)
        pose = pose @ exp(change)
        # In a direction that the points leave open, the guess stands.
        gain = inverted(_TRUST * information + prior) @ (_TRUST * information)
        pose = guess @ exp(gain @ log(between(guess, pose)))
        overlap = np.count_nonzero(abs(misfits) < _ON_SURFACE_VOXELS) / len(paired)
        return Match(pose, information, float(overlap), pairs)


def _near(guess: Matrix, pose: Matrix, prior: Matrix) -> Matrix:
    """Far pairs find the rotation, but new ground has no true pair and drags the scan back over the map."""
    step = between(guess, pose)
    sigmas = math.sqrt(step[:3, 3] @ prior[:3, :3] @ step[:3, 3])
    step[:3, 3] /= max(sigmas / _FARTHEST_SIGMAS, 1)
    return guess @ step


def _jacobian(points: Matrix, normals: Matrix) -> Matrix:
    return np.hstack([normals, np.cross(points, normals)]).T


def _up(normals: Matrix, guess: Matrix) -> Matrix:
    """The direction that the ground faces and that walls do not."""
    up = guess
    for width in (0.6, 0.5, 0.35, 0.25, 0.15, 0.15):
        cosines = normals @ up
        ground, walls = normals[cosines**2 > 1 - width**2], normals[abs(cosines) < width]
        up = np.linalg.eigh(ground.T @ ground - walls.T @ walls + 3 * np.outer(up, up))[1][:, -1]
        up = up * math.copysign(1, up @ guess)
    return up
