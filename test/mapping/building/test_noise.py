from dataclasses import replace

import gtsam
import numpy as np
import pytest
from mapping.robot import GOOD_M, LAP, LOOP_COVARIANCE, Run, false_loops, loop, odometry, true_loops

from risam_ros.mapping import Fault, Status
from risam_ros.mapping.building.noise import usable
from risam_ros.mapping.model.geometry import from_gtsam, swap_blocks, to_pose3

NOT_DEFINITE = np.eye(6) + 2 * np.eye(6, k=1) + 2 * np.eye(6, k=-1)
ODOMETRY_COVARIANCES = {
    "zero": lambda i: np.zeros((6, 6)),
    "constant": lambda i: np.eye(6) * 0.1,
    "constant and huge": lambda i: np.eye(6) * 1e6,
    "unset at first, then huge": lambda i: np.eye(6) * 1e6 * (i > 0),
    "cumulative": lambda i: np.eye(6) * 50.0 * i,
    "cumulative, rotation first": lambda i: np.diag([1e-7] * 3 + [1e-3] * 3) * i,
    "a degeneracy flag": lambda i: np.diag([i % 2, 0, 0, 0, 0, 0.0]),
    "not finite": lambda i: np.full((6, 6), np.nan if i % 2 else np.inf),
    "not positive definite": lambda i: NOT_DEFINITE,
}


def test_odometry_alone_is_far_from_the_truth():
    assert Run(odometry()).error > 2 * GOOD_M


@pytest.mark.parametrize("kind", ODOMETRY_COVARIANCES)
def test_the_map_is_right_whatever_the_odometry_covariance_and_the_assumption_is_told_once(kind):
    messages = [replace(m, covariance=ODOMETRY_COVARIANCES[kind](i)) for i, m in enumerate(odometry())]
    run = Run(messages, true_loops(), false_loops())
    assert run.error < GOOD_M
    assert run.verdicts == [Status.ACCEPTED] * len(true_loops()) + [Status.REJECTED] * len(false_loops())
    [said] = run.said(Fault.COVARIANCE)
    assert "derived from distance" in said


@pytest.mark.parametrize(
    ("covariance", "word"),
    [
        (np.zeros((6, 6)), "zero"),
        (np.full((6, 6), np.nan), "not finite"),
        (np.diag([np.inf] * 6), "not finite"),
        (-np.eye(6), "not positive definite"),
        (NOT_DEFINITE, "not positive definite"),
        (np.ones((6, 6)), "not positive definite"),
    ],
)
def test_loops_with_an_unusable_covariance_take_the_default_and_that_is_told_once(covariance, word):
    run = Run(odometry(), true_loops(covariance))
    assert run.all_accepted and run.error < GOOD_M
    [said] = [text for text in run.said(Fault.COVARIANCE) if text.startswith("loop_closure")]
    assert word in said and "0.1 m" in said


@pytest.mark.parametrize("free", [[0, 1, 2], [3, 4, 5]], ids=["position", "rotation"])
def test_what_a_loop_says_of_its_free_axes_counts_for_nothing(free):
    covariance = np.diag(np.where(np.isin(range(6), free), 9999, 1e-3))
    nonsense = gtsam.Pose3.Expmap(np.roll(np.isin(range(6), free) * [0.5, 0.5, 0.5, 0.1, 0.1, 0.1], 3))
    loops = [replace(x, pose=from_gtsam(to_pose3(x.pose).compose(nonsense))) for x in true_loops(covariance)]
    run, clean = Run(odometry(), loops), Run(odometry(), true_loops(covariance))
    assert run.all_accepted and not any(text.startswith("loop_closure") for text in run.said(Fault.COVARIANCE))
    np.testing.assert_allclose(run.poses[:, :3], clean.poses[:, :3], atol=0.05)


def test_a_flat_front_ends_zeros_for_height_roll_and_pitch_keep_its_other_variances():
    covariance, flaw = usable(np.diag([1.0, 2, 0, 0, 0, 3]), np.eye(6) * 7)
    assert flaw is None
    np.testing.assert_allclose(covariance, np.diag([1.0, 2, 7, 7, 7, 3]))


def test_a_planar_map_reads_only_x_y_and_yaw_of_a_covariance():
    covariance, flaw = usable(np.diag([1.0, 2, -1, np.nan, -1, 3]), np.eye(6), planar=True)
    assert flaw is None
    np.testing.assert_allclose(covariance.diagonal()[[0, 1, 5]], [1, 2, 3])


def test_loops_that_put_rotation_first_can_be_read_that_way():
    run = Run(odometry(), [loop(0, LAP, swap_blocks(LOOP_COVARIANCE))], loop_covariance="rotation_first")
    np.testing.assert_allclose(run.mapper.snapshot().edges[-1].covariance, LOOP_COVARIANCE, atol=1e-12)


def test_step_covariances_add_up_between_keyframes_as_gtsam_propagates_them():
    step = np.diag([1e-4, 4e-4, 9e-4, 1e-5, 2e-5, 3e-4])
    messages = odometry(5, covariance=step)
    [edge] = Run(messages, odometry_covariance="step").mapper.snapshot().edges

    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(), gtsam.noiseModel.Isotropic.Sigma(6, 1e-7)))
    for i, message in enumerate(messages):
        values.insert(i, to_pose3(message.pose))
        if i:
            noise = gtsam.noiseModel.Diagonal.Variances([1e-5, 2e-5, 3e-4, 1e-4, 4e-4, 9e-4])
            graph.add(gtsam.BetweenFactorPose3(i - 1, i, values.atPose3(i - 1).between(values.atPose3(i)), noise))
    np.testing.assert_allclose(
        swap_blocks(edge.covariance), gtsam.Marginals(graph, values).marginalCovariance(4), atol=1e-9
    )
