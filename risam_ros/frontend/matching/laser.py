"""Point-to-line ICP for a planar laser. Points are complex numbers here, so a rotation is one product."""

import cmath
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from risam_ros.frontend.rigid import flat, heading_of, on_plane
from risam_ros.frontend.scan import Cloud, Sweep, one_per_voxel
from risam_ros.mapping.model.geometry import PLANAR_AXES, Matrix

from .registration import FEWEST_POINTS, Match, crossed_information

_NEIGHBOURS = 5
_SMALLEST_NEIGHBOURHOOD_M, _NEIGHBOURHOOD_RAD = 0.25, 0.12
"""A normal comes from the points this near, which is farther at long range, where the beams lie apart."""
_MOST_POINTS = 400
_ON_SURFACE_M = 0.06
"""The scale of the robust kernel once the guess has been improved."""
_PAIRING_M = 0.3
_POINT_SIGMA_M = 0.025
_POINTS_PER_ERROR, _LEAST_SIGMA_M = 4, 0.008
"""Neighbouring points share their errors, so a match is worth less than the sum of its points."""
_LEAST_NORMAL_COSINE = 0.5
"""Keeps the two faces of a wall apart."""
_MOST_ITERATIONS, _SETTLED_M = 20, 1e-3


class _Target(NamedTuple):
    tree: Any
    points: Any
    normals: Any


class LaserRegistration:
    is_planar, voxel_m, cell_m = True, 0.05, 0.25
    local_keyframes, refresh_m = 20, 0.0

    def cloud(self, sweep: Sweep) -> Cloud:
        points, viewpoint = sweep.points[:, :3] * (1, 1, 0), sweep.viewpoint * (1, 1, 0)
        points = points[np.sort(one_per_voxel(points, self.voxel_m))]
        places = _complex(points)
        to_sensor = complex(*viewpoint[:2]) - places
        normals = np.exp(1j * np.angle(to_sensor))
        if len(points) >= _NEIGHBOURS:
            distances, nearest = cKDTree(points[:, :2]).query(points[:, :2], _NEIGHBOURS)
            near = distances < np.maximum(_SMALLEST_NEIGHBOURHOOD_M, _NEIGHBOURHOOD_RAD * abs(to_sensor))[:, None]
            offsets = (places[nearest] - places[:, None]) * near
            # The sum of the squared offsets from their mean points along twice the angle of the line through them.
            spread = (offsets**2).sum(axis=1) - offsets.sum(axis=1) ** 2 / near.sum(axis=1)
            across = 1j * np.exp(0.5j * np.angle(spread))
            # A lone point has no normal. It is drawn in the grid, and takes no part in a match.
            normals = across * np.sign((across * normals.conj()).real) * (near.sum(axis=1) > 1)
        columns = np.column_stack([normals.real, normals.imag, np.zeros(len(points))])
        return Cloud(points, np.broadcast_to(viewpoint, points.shape), columns)

    def target(self, cloud: Cloud) -> _Target:
        cloud = _with_normals(cloud)
        # The tree names one point past the end where it finds none, and a zero normal there pairs with nothing.
        points, normals = (np.append(_complex(rows), 0) for rows in (cloud.points, cloud.normals))
        return _Target(cKDTree(cloud.points[:, :2], balanced_tree=False), points, normals)

    def align(self, target: _Target, source: Cloud, guess: Matrix, prior: Matrix, reach_m: float) -> Match:
        source = _with_normals(source).at_most(_MOST_POINTS)
        if min(len(source), target.tree.n) < FEWEST_POINTS:
            return Match(guess, np.zeros((6, 6)), 0.0)
        points, normals, prior = _complex(source.points), _complex(source.normals), prior[PLANAR_AXES]
        position = guessed_position = complex(*guess[:2, 3])
        heading = guessed_heading = heading_of(guess)
        scale_m = max(reach_m, _ON_SURFACE_M)
        for _ in range(_MOST_ITERATIONS):
            turn = cmath.exp(1j * heading)
            placed = points * turn + position
            pairing_m = max(_PAIRING_M, 2 * scale_m)
            nearest = target.tree.query(placed.view(float).reshape(-1, 2), distance_upper_bound=pairing_m)[1]
            facing = target.normals[nearest]
            residuals = ((placed - target.points[nearest]) * facing.conj()).real
            facing = facing / turn
            paired = (facing * normals.conj()).real > _LEAST_NORMAL_COSINE
            weights = paired / (_POINT_SIGMA_M * (1 + (residuals / scale_m) ** 2)) ** 2
            jacobian = _jacobian(points, facing)
            weighted = jacobian * weights
            drift = (position - guessed_position) / turn
            gradient = weighted @ residuals + prior @ (drift.real, drift.imag, heading - guessed_heading)
            x, y, angle = -np.linalg.solve(weighted @ jacobian.T + prior, gradient)
            position, heading = position + complex(x, y) * turn, heading + angle
            change_m = abs(x) + abs(y) + 5 * abs(angle)
            if scale_m == _ON_SURFACE_M and change_m < _SETTLED_M:
                break
            if change_m < scale_m / 4:
                scale_m = max(scale_m / 2.5, _ON_SURFACE_M)
        information = np.zeros((6, 6))
        variance = max(weights @ residuals**2 / max(weights.sum(), 1e-9), _LEAST_SIGMA_M**2)
        worth = _POINT_SIGMA_M**2 / (variance * _POINTS_PER_ERROR)
        information[PLANAR_AXES] = worth * crossed_information(weighted, _jacobian(points, normals))
        overlap = np.mean(paired & (abs(residuals) < 1.5 * _ON_SURFACE_M))
        return Match(on_plane(position.real, position.imag, heading), information, float(overlap))

    def walls(self, cloud: Cloud, up: Matrix) -> tuple[Matrix, Cloud]:
        return np.eye(4), cloud

    def levelled(self, pose: Matrix, cloud: Cloud) -> Matrix:
        return pose

    def normalised(self, pose: Matrix) -> Matrix:
        return flat(pose)


def _with_normals(cloud: Cloud) -> Cloud:
    return cloud.take(_complex(cloud.normals) != 0)


def _complex(rows: Any) -> Any:
    return rows[:, 0] + 1j * rows[:, 1]


def _jacobian(points: Any, normals: Any) -> Matrix:
    return np.array([normals.real, normals.imag, (points.conj() * normals).imag])
