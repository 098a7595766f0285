"""The stacked SE(2) and SE(3) operations agree with GTSAM's."""

import gtsam
import numpy as np
import pytest
from numpy.testing import assert_allclose

from risam_ros.solver.screened.smoothing import lie

ANGLES = [0, 1e-9, 9e-5, 2e-4, 0.01, 1, 3, np.pi - 1e-3]


@pytest.fixture(params=[(gtsam.Pose2, 3), (gtsam.Pose3, 6)], ids=["2D", "3D"])
def samples(request):
    """Twists with each of the angles, their poses, and the poses' matrices."""
    kind, dim = request.param
    twists = np.random.default_rng(0).normal(0, 5, (len(ANGLES), dim))
    turns = twists[:, lie.ROTATION[dim]]
    turns *= (ANGLES / np.linalg.norm(turns, axis=1))[:, None]
    poses = [kind.Expmap(twist) for twist in twists]
    return twists, poses, np.array([pose.matrix() for pose in poses])


def test_exp_and_log(samples):
    twists, _, matrices = samples
    assert_allclose(lie.exp(twists), matrices, atol=1e-7)
    assert_allclose(lie.log(matrices), twists, atol=1e-7)


def test_inverse_adjoint_and_conversion(samples):
    _, poses, matrices = samples
    assert_allclose(lie.inverse(matrices), [pose.inverse().matrix() for pose in poses], atol=1e-12)
    assert_allclose(lie.adjoint(matrices), [pose.AdjointMap() for pose in poses], atol=1e-12)
    assert all(lie.to_pose(matrix).equals(pose, 1e-12) for matrix, pose in zip(matrices, poses, strict=True))


def test_a_covariance_is_carried_to_another_frame(samples):
    twists, poses, matrices = samples
    small = 1e-3 * twists[-1]
    carried = lie.transformed(np.tile(np.outer(small, small), (len(poses), 1, 1)), matrices)
    for pose, covariance in zip(poses, carried, strict=True):
        seen = pose.Logmap(pose.compose(pose.Expmap(small)).compose(pose.inverse()))
        assert_allclose(covariance, np.outer(seen, seen), atol=1e-9)
