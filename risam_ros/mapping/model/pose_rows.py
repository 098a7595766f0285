"""Arithmetic on many poses at once. A pose is a row of x, y, z, qx, qy, qz, qw, with a unit quaternion."""

import numpy as np

from .geometry import Matrix, rows_from_planar


def transform(poses: Matrix, points: Matrix) -> Matrix:
    """Each point, given in the frame of its pose, in the frame that the pose is in."""
    axis, w = poses[..., 3:6], poses[..., 6:]
    twice = 2 * np.cross(axis, points)
    return poses[..., :3] + points + w * twice + np.cross(axis, twice)


def compose(a: Matrix, b: Matrix) -> Matrix:
    u, s, v, t = a[..., 3:6], a[..., 6:], b[..., 3:6], b[..., 6:]
    w = s * t - np.sum(u * v, axis=-1, keepdims=True)
    return np.concatenate([transform(a, b[..., :3]), s * v + t * u + np.cross(u, v), w], axis=-1)


def inverse(poses: Matrix) -> Matrix:
    turned_back = poses * [0, 0, 0, -1, -1, -1, 1]
    turned_back[..., :3] = transform(turned_back, -poses[..., :3])
    return turned_back


def separations(a: Matrix, b: Matrix) -> tuple[Matrix, Matrix]:
    """The distance and the angle between each pair."""
    chords = np.linalg.norm(a[:, 3:] - _nearer_sign(b[:, 3:], a[:, 3:]), axis=1)
    return np.linalg.norm(a[:, :3] - b[:, :3], axis=1), 4 * np.arcsin(chords / 2)


def blend(a: Matrix, b: Matrix, shares: Matrix) -> Matrix:
    """That share of the way from each of `a` to its `b`, in a straight line and turning evenly."""
    shares, angles = shares[:, None], separations(a, b)[1][:, None] / (2 * np.pi)
    # Slerp's weights, but for a common factor. Written with sinc, they hold at an angle of zero.
    turns = (1 - shares) * np.sinc((1 - shares) * angles) * a[:, 3:]
    turns += shares * np.sinc(shares * angles) * _nearer_sign(b[:, 3:], a[:, 3:])
    positions = (1 - shares) * a[:, :3] + shares * b[:, :3]
    return np.hstack([positions, turns / np.linalg.norm(turns, axis=1, keepdims=True)])


def to_planar(poses: Matrix) -> Matrix:
    """Rows of x, y and heading: each pose's shadow on the ground."""
    x, y, _, qx, qy, qz, qw = poses.T
    return np.column_stack([x, y, np.arctan2(2 * (qw * qz + qx * qy), qw * qw + qx * qx - qy * qy - qz * qz)])


def as_matrices(poses: Matrix, planar: bool) -> Matrix:
    """Homogeneous ones. If `planar`, those of each pose's shadow on the ground."""
    poses = rows_from_planar(to_planar(poses)) if planar else poses
    matrices = np.tile(np.eye(4), (len(poses), 1, 1))
    matrices[:, :3, :3] = transform(poses * [0, 0, 0, 1, 1, 1, 1], np.eye(3)[:, None]).transpose(1, 2, 0)
    matrices[:, :3, 3] = poses[:, :3]
    return matrices[:, [0, 1, 3]][:, :, [0, 1, 3]] if planar else matrices


def _nearer_sign(quaternions: Matrix, to: Matrix) -> Matrix:
    return np.where(np.sum(quaternions * to, axis=1, keepdims=True) < 0, -quaternions, quaternions)
