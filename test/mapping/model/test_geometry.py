import gtsam
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from risam_ros.mapping.model.geometry import from_gtsam, moved, rows_from_matrices, separation, to_pose3

RNG = np.random.default_rng(0)
HALF_TURNS = [gtsam.Pose3.Expmap(np.pi * row) for row in np.eye(6)[:3]]
POSES = HALF_TURNS + [gtsam.Pose3.Expmap(twist) for twist in RNG.normal(0, 2, (50, 6))]


def test_poses_read_in_bulk_and_moved_in_bulk_agree_with_gtsam_at_any_rotation():
    matrices = np.array([pose.matrix() for pose in POSES])
    rows = moved(rows_from_matrices(matrices[:, :3, :3], matrices[:, :3, 3]), from_gtsam(POSES[-1]))
    assert all(to_pose3(tuple(row)).equals(POSES[-1].compose(p), 1e-9) for row, p in zip(rows, POSES, strict=True))


def test_separation_is_the_distance_and_the_angle_whatever_the_quaternions_sign():
    for a, b in zip(POSES, reversed(POSES), strict=True):
        negated = (*from_gtsam(b)[:3], *(-q for q in from_gtsam(b)[3:]))
        expected = a.range(b), Rotation.from_matrix(a.between(b).rotation().matrix()).magnitude()
        assert separation(from_gtsam(a), negated) == pytest.approx(expected, abs=1e-6)
