"""Poses as 4x4 matrices. Twists and covariances are in ROS order, translation first, in the frame that moves."""

import math

import gtsam
import numpy as np

from risam_ros.mapping import Pose
from risam_ros.mapping.model.geometry import OTHER_HALF_FIRST, Matrix, from_gtsam, to_pose3


def as_matrix(pose: Pose) -> Matrix:
    return np.asarray(to_pose3(pose).matrix())


def as_pose(matrix: Matrix) -> Pose:
    return from_gtsam(gtsam.Pose3(matrix))


def on_plane(x: float, y: float, heading: float) -> Matrix:
    cos, sin = math.cos(heading), math.sin(heading)
    return np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def heading_of(pose: Matrix) -> float:
    return math.atan2(pose[1, 0], pose[0, 0])


def flat(pose: Matrix) -> Matrix:
    return on_plane(pose[0, 3], pose[1, 3], heading_of(pose))


def inverse(pose: Matrix) -> Matrix:
    result = np.eye(4)
    result[:3, :3] = pose[:3, :3].T
    result[:3, 3] = -pose[:3, 3] @ pose[:3, :3]
    return result


def between(a: Matrix, b: Matrix) -> Matrix:
    """`b` seen from `a`."""
    return inverse(a) @ b


def moved(points: Matrix, new_from_old: Matrix) -> Matrix:
    return points @ new_from_old[:3, :3].T + new_from_old[:3, 3]


def size_of(step: Matrix) -> tuple[float, float]:
    """Its distance and its angle."""
    cosine = (step[0, 0] + step[1, 1] + step[2, 2] - 1) / 2
    return math.hypot(*step[:3, 3]), math.acos(max(-1.0, min(1.0, cosine)))


def log(step: Matrix) -> Matrix:
    return np.asarray(gtsam.Pose3.Logmap(gtsam.Pose3(step))[OTHER_HALF_FIRST])


def exp(twist: Matrix) -> Matrix:
    return np.asarray(gtsam.Pose3.Expmap(twist[OTHER_HALF_FIRST]).matrix())


def levelling(up: Matrix) -> Matrix:
    """The least rotation that takes this unit vector to the z axis."""
    axis = np.array([up[1], -up[0], 0.0])
    sine = float(np.linalg.norm(axis))
    turn = axis / sine if sine > 1e-12 else np.array([1.0, 0.0, 0.0])
    return exp(np.concatenate([np.zeros(3), turn * math.atan2(sine, up[2])]))


def inverted(covariance: Matrix) -> Matrix:
    """A covariance's information, or the reverse, kept exactly symmetric."""
    result = np.linalg.inv(covariance)
    return np.asarray((result + result.T) / 2, float)
