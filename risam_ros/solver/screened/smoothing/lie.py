"""SE(2) and SE(3) on stacks of homogeneous matrices, with tangent vectors in GTSAM's order."""

import math
from typing import Any

import gtsam
import numpy as np
from scipy.spatial.transform import Rotation

from risam_ros.solver.arrays import Matrix

GtsamPose = Any
"""A `gtsam.Pose2` or a `gtsam.Pose3`."""
POSES = (gtsam.Pose2, gtsam.Pose3)
ROTATION = {3: slice(2, 3), 6: slice(0, 3)}
TRANSLATION = {3: slice(0, 2), 6: slice(3, 6)}
"""Where they are in a tangent vector of that size."""
_SKEW = np.array([np.cross(axis, np.eye(3)).T.ravel() for axis in np.eye(3)])
_TINY_ANGLE = 1e-4


def to_pose(matrix: Matrix) -> GtsamPose:
    if len(matrix) == 4:
        return gtsam.Pose3(matrix)
    (cos, _, x), (sin, _, y), _ = matrix.tolist()
    return gtsam.Pose2(x, y, math.atan2(sin, cos))


def insert(values: gtsam.Values, key: int, pose: GtsamPose) -> None:
    # Naming the type halves the wrapper's search through its overloads.
    if type(pose) is gtsam.Pose2:
        values.insert(key, pose2=pose)
    else:
        values.insert(key, pose3=pose)


def homogeneous(top_rows: Matrix) -> Matrix:
    """Poses that were kept without their last row."""
    poses = np.zeros((*top_rows.shape[:-2], top_rows.shape[-1], top_rows.shape[-1]))
    poses[..., :-1, :], poses[..., -1, -1] = top_rows, 1
    return poses


def inverse(poses: Matrix) -> Matrix:
    result = np.zeros_like(poses)
    rotations = result[..., :-1, :-1] = poses[..., :-1, :-1].swapaxes(-1, -2)
    result[..., :-1, -1:] = -rotations @ poses[..., :-1, -1:]
    result[..., -1, -1] = 1
    return result


def adjoint(poses: Matrix) -> Matrix:
    if poses.shape[-1] == 3:
        result = poses.copy()
        result[:, 0, 2], result[:, 1, 2] = poses[:, 1, 2], -poses[:, 0, 2]
        return result
    result = np.zeros((len(poses), 6, 6))
    result[:, :3, :3] = result[:, 3:, 3:] = poses[:, :3, :3]
    result[:, 3:, :3] = _skew(poses[:, :3, 3]) @ poses[:, :3, :3]
    return result


def transformed(covariances: Matrix, new_from_old: Matrix) -> Matrix:
    """The same uncertainty, seen from another frame."""
    adjoints = adjoint(new_from_old)
    return np.asarray(adjoints @ covariances @ adjoints.swapaxes(1, 2))


def exp(twists: Matrix) -> Matrix:
    size = 3 if twists.shape[1] == 3 else 4
    turn, shift = twists[:, ROTATION[twists.shape[1]]], twists[:, TRANSLATION[twists.shape[1]]]
    rotations, jacobians = _rotation_and_left_jacobian(turn)
    result = np.zeros((len(twists), size, size))
    result[:, :-1, :-1], result[:, :-1, -1:], result[:, -1, -1] = rotations, jacobians @ shift[:, :, None], 1
    return result


def log(poses: Matrix) -> Matrix:
    planar = poses.shape[-1] == 3
    turn = (
        np.arctan2(poses[:, 1:2, 0], poses[:, :1, 0]) if planar else Rotation.from_matrix(poses[:, :3, :3]).as_rotvec()
    )
    shift = np.linalg.solve(_rotation_and_left_jacobian(turn)[1], poses[:, :-1, -1:])[:, :, 0]
    return np.hstack([shift, turn] if planar else [turn, shift])


def generators(dim: int) -> Matrix:
    """For each axis of the tangent, the derivative of `exp` at zero."""
    size = 3 if dim == 3 else 4
    result = np.zeros((dim, size, size))
    result[ROTATION[dim], :-1, :-1] = [[0, -1], [1, 0]] if dim == 3 else _skew(np.eye(3))
    result[TRANSLATION[dim], :-1, -1] = np.eye(size - 1)
    return result


def small_log(poses: Matrix) -> Matrix:
    """To first order, for poses near the identity."""
    turns = (poses[:, :-1, :-1] - poses[:, :-1, :-1].swapaxes(1, 2)) / 2
    if poses.shape[-1] == 3:
        return np.column_stack([poses[:, :2, 2], turns[:, 1, 0]])
    return np.hstack([turns[:, [2, 0, 1], [1, 2, 0]], poses[:, :3, 3]])


def accumulated(moves: Matrix) -> Matrix:
    """The product of each move with all before it."""
    poses, stride = moves.copy(), 1
    while stride < len(poses):
        poses[stride:], stride = poses[:-stride] @ poses[stride:], 2 * stride
    return poses


def _rotation_and_left_jacobian(turn: Matrix) -> tuple[Matrix, Matrix]:
    skew = turn[:, :, None] * np.array([[0.0, -1.0], [1.0, 0.0]]) if turn.shape[1] == 1 else _skew(turn)
    angle = np.maximum(np.sqrt((turn * turn).sum(axis=1)), _TINY_ANGLE)[:, None, None]
    first, second = np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2
    square, identity = skew @ skew, np.eye(skew.shape[1])
    return identity + first * skew + second * square, identity + second * skew + (1 - first) / angle**2 * square


def _skew(vectors: Matrix) -> Matrix:
    return np.asarray(vectors @ _SKEW).reshape(-1, 3, 3)
