"""Poses and covariances as ROS orders them, and their passage to and from GTSAM."""

import math
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

Pose = tuple[float, ...]
"""x, y, z, qx, qy, qz, qw."""
Matrix = NDArray[np.float64]

IDENTITY: Pose = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0)
PLANAR_AXES: Any = np.ix_([0, 1, 5], [0, 1, 5])
"""Picks x, y and yaw out of a 6x6 matrix in ROS order."""
FREE_INFORMATION = 1e-6
"""For an axis that a loop leaves free: a variance of 1e6, as front ends write it."""
FARTHEST_M = 1e8
"""Beyond any coordinate on Earth, and well short of where squares of lengths lose their meaning."""

OTHER_HALF_FIRST = [3, 4, 5, 0, 1, 2]
"""Turns a translation-first twist into a rotation-first one, or back."""
_SWAPPED_BLOCKS: Any = (..., *np.ix_(OTHER_HALF_FIRST, OTHER_HALF_FIRST))


def swap_blocks(matrix: Matrix) -> Matrix:
    """Turn translation-first 6x6 matrices (ROS, g2o) into rotation-first ones (GTSAM), or back."""
    return matrix[_SWAPPED_BLOCKS]


def flaw_of(pose: Pose) -> str | None:
    """Why these numbers are no pose, or None if they are one. A quaternion of any length but zero will do."""
    if not all(map(math.isfinite, pose)):
        return "is not finite"
    if not 1e-6 < math.hypot(*pose[3:]) < 1e100:
        return "has a zero quaternion"
    if math.hypot(*pose[:3]) > FARTHEST_M:
        return f"is more than {FARTHEST_M:g} m from its origin"
    return None


def to_pose3(pose: Pose) -> gtsam.Pose3:
    """Normalises the quaternion."""
    x, y, z, qx, qy, qz, qw = pose
    norm = math.hypot(qx, qy, qz, qw)
    return gtsam.Pose3(gtsam.Rot3.Quaternion(qw / norm, qx / norm, qy / norm, qz / norm), np.array((x, y, z), float))


def to_pose2(pose: Pose) -> gtsam.Pose2:
    """The pose projected onto the ground plane: x, y and yaw."""
    x, y, _, qx, qy, qz, qw = pose
    return gtsam.Pose2(x, y, math.atan2(2 * (qw * qz + qx * qy), qw * qw + qx * qx - qy * qy - qz * qz))


def from_gtsam(pose: gtsam.Pose2 | gtsam.Pose3) -> Pose:
    if isinstance(pose, gtsam.Pose2):
        return (pose.x(), pose.y(), 0.0, 0.0, 0.0, math.sin(pose.theta() / 2), math.cos(pose.theta() / 2))
    q = pose.rotation().toQuaternion()
    return (pose.x(), pose.y(), pose.z(), q.x(), q.y(), q.z(), q.w())


def normalised(pose: Pose) -> Pose:
    norm = math.hypot(*pose[3:])
    return (*map(float, pose[:3]), *(float(q) / norm for q in pose[3:]))


def flattened(pose: Pose) -> Pose:
    return from_gtsam(to_pose2(pose))


def separation(a: Pose, b: Pose) -> tuple[float, float]:
    """The distance and the angle between two poses with unit quaternions."""
    chord = min(math.dist(a[3:], b[3:]), math.dist(a[3:], [-q for q in b[3:]]))
    return math.dist(a[:3], b[:3]), 4 * math.asin(chord / 2)


def interpolated(a: Pose, b: Pose, share: float) -> gtsam.Pose3:
    start, end = to_pose3(a), to_pose3(b)
    position = (1 - share) * start.translation() + share * end.translation()
    return gtsam.Pose3(start.rotation().slerp(share, end.rotation()), position)


def transform_covariance(covariance: Matrix, new_from_old: gtsam.Pose3) -> Matrix:
    """The covariance of a frame, in ROS order, as that of another frame on the same rigid body."""
    adjoint = swap_blocks(new_from_old.AdjointMap())
    return adjoint @ covariance @ adjoint.T


def moved(rows: Matrix, new_from_old: Pose) -> Matrix:
    """Rows of poses, each seen from another frame."""
    x, y, z, w = new_from_old[3:]
    product = np.array([[w, -z, y, x], [z, w, -x, y], [-y, x, w, z], [-x, -y, -z, w]])
    rotation = to_pose3(new_from_old).rotation().matrix()
    return np.hstack([rows[:, :3] @ rotation.T + new_from_old[:3], rows[:, 3:] @ product.T])


def rows_from_planar(poses: Matrix) -> Matrix:
    """From rows of x, y and heading."""
    x, y, yaw = poses.T
    zero = np.zeros_like(x)
    return np.column_stack([x, y, zero, zero, zero, np.sin(yaw / 2), np.cos(yaw / 2)])


def rows_from_matrices(rotations: Matrix, positions: Matrix) -> Matrix:
    xx, xy, xz, yx, yy, yz, zx, zy, zz = rotations.reshape(-1, 9).T
    # Each row of this matrix is the quaternion times one of its components: the largest is the accurate one.
    outer = np.array(
        [
            [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
            [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
            [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
            [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
        ]
    ).transpose(2, 0, 1)
    quaternions = outer[np.arange(len(outer)), outer.diagonal(axis1=1, axis2=2).argmax(axis=1)]
    return np.column_stack([positions, quaternions / np.linalg.norm(quaternions, axis=1, keepdims=True)])
