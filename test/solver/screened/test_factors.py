"""Any kind of factor is judged, and nothing makes the system indeterminate."""

import sys

import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import L, X
from solver.scenes import NOISE, SIGMAS, add, batch, between, corridor, drive, farthest

from risam_ros import InvalidFactorError, RiSAM
from risam_ros.solver.variables import factor_graph, pack

Isotropic = gtsam.noiseModel.Isotropic
HUBER = gtsam.noiseModel.mEstimator.Huber.Create(1.0)
POSES = 60
CIRCLE = [gtsam.Pose2.Expmap(np.array([1, 0, 0.15]) * index) for index in range(POSES)]
LANDMARKS = [np.array(point) for point in ([0.0, 3], [9, 8], [-9, 5], [1, 16])]
refused_by_old_gtsam = pytest.mark.xfail(
    sys.version_info < (3, 11), reason="GTSAM 4.3a1 hides this factor's noise model", raises=InvalidFactorError
)


def check(observe, seed, landmarks=(), spatial=False, share=0.2, first_bad=3, within=0.05):
    """Drive a circle, with odometry and `observe(index, rng, bad)` in each call. Some observations are bad."""
    rng, solver, good, bad_ids = np.random.default_rng(seed), RiSAM(), [], []
    truth = [gtsam.Pose3(pose) if spatial else pose for pose in CIRCLE]
    sigmas = np.repeat([0.01, 0.05], 3) if spatial else SIGMAS
    noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
    prior = gtsam.PriorFactorPose3 if spatial else gtsam.PriorFactorPose2
    step = gtsam.BetweenFactorPose3 if spatial else gtsam.BetweenFactorPose2
    points = {L(index): point for index, point in enumerate(landmarks)}
    trusted, values = prior(X(0), truth[0], noise), {X(0): truth[0], **{k: p + 0.1 for k, p in points.items()}}
    for index in range(POSES):
        if index:
            moved = truth[index - 1].between(truth[index]).retract(rng.normal(0, sigmas))
            trusted = step(X(index - 1), X(index), moved, noise)
            values = {X(index): solver.estimate(X(index - 1)).compose(moved)}
        bad = index >= first_bad and rng.random() < share
        factor = observe(index, rng, bad)
        ids = add(solver, [trusted, factor], values, [0]).factor_ids
        good += [trusted] if bad else [trusted, factor]
        bad_ids += ids[1:] if bad else []
    assert len(bad_ids) >= 5
    assert solver.outliers() == bad_ids
    assert farthest(solver.estimate(), batch(good, {X(i): pose for i, pose in enumerate(truth)} | points)) < within


def jump(rng, dim):
    direction = rng.normal(size=dim)
    return direction / np.linalg.norm(direction) * rng.uniform(8, 30)


@refused_by_old_gtsam
@pytest.mark.parametrize("seed", range(3))
def test_bad_gps_fixes_are_rejected(seed):
    def fix(index, rng, bad):
        position = gtsam.Pose3(CIRCLE[index]).translation() + rng.normal(0, 0.5, 3) + bad * jump(rng, 3)
        return gtsam.GPSFactor(X(index), position, Isotropic.Sigma(3, 0.5))

    check(fix, seed, spatial=True, first_bad=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("first_bad", [0, 4])
def test_wrong_landmark_associations_are_rejected_even_at_first_sight(seed, first_bad):
    def sighting(index, rng, bad):
        pose, seen = CIRCLE[index], LANDMARKS[(index + bad * rng.integers(1, 4)) % 4]
        bearing = gtsam.Rot2(pose.bearing(seen).theta() + rng.normal(0, 0.02))
        noise = gtsam.noiseModel.Diagonal.Sigmas([0.02, 0.1])
        return gtsam.BearingRangeFactor2D(X(index), L(index % 4), bearing, pose.range(seen) + rng.normal(0, 0.1), noise)

    check(sighting, seed, LANDMARKS, first_bad=first_bad)


@pytest.mark.parametrize("seed", range(3))
def test_bad_ranges_are_rejected(seed):
    def distance(index, rng, bad):
        measured = CIRCLE[index].range(LANDMARKS[index % 4]) + rng.normal(0, 0.05) + bad * rng.uniform(4, 10)
        return gtsam.RangeFactor2D(X(index), L(index % 4), measured, Isotropic.Sigma(1, 0.05))

    check(distance, seed, LANDMARKS, first_bad=12, within=0.1)


@pytest.mark.parametrize("robust", [False, pytest.param(True, marks=refused_by_old_gtsam)])
def test_a_bad_custom_factor_is_rejected(robust):
    def position(index, rng, bad):
        measured = CIRCLE[index].translation() + rng.normal(0, 0.2, 2) + bad * jump(rng, 2)

        def error(_, values, jacobians):
            pose = values.atPose2(X(index))
            if jacobians is not None:
                jacobians[0] = np.column_stack([pose.rotation().matrix(), np.zeros(2)])
            return pose.translation() - measured

        noise = Isotropic.Sigma(2, 0.2)
        return gtsam.CustomFactor(gtsam.noiseModel.Robust.Create(HUBER, noise) if robust else noise, [X(index)], error)

    check(position, 0, within=0.1 if robust else 0.05)


@refused_by_old_gtsam
def test_a_robust_kernel_does_not_hide_a_false_loop():
    solver, noise = corridor(), gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.DCS.Create(1.0), NOISE)
    loops = [between(0, 9, gtsam.Pose2(9, 0, 0), noise), between(1, 8, gtsam.Pose2(), noise)]
    assert [verdict.accepted for verdict in add(solver, loops).verdicts] == [True, False]


def test_a_variable_whose_only_factor_is_out_keeps_a_value():
    solver = corridor()
    sighting = gtsam.BearingRangeFactor2D(3, L(0), gtsam.Rot2(0), 2.0, Isotropic.Sigma(2, 0.1))
    (only,) = add(solver, [sighting], {L(0): np.array([5.0, 0.0])}).factor_ids
    solver.override(only, False)
    drive(solver, range(9, 15))
    assert add(solver, [between(0, 14, gtsam.Pose2(14.1, 0, 0))]).verdicts[0].accepted
    assert solver.outliers() == [only]
    assert np.allclose(solver.estimate(L(0)), [5, 0], atol=0.01)


def test_a_graph_with_no_prior_is_solved():
    solver = RiSAM()
    drive(solver, range(10), start=gtsam.Pose2(5, 5, 0))
    add(solver, [between(0, 9, gtsam.Pose2(9.1, 0, 0))])
    assert solver.estimate(0).equals(gtsam.Pose2(5, 5, 0), 1e-3)
    assert solver.estimate(9).x() == pytest.approx(14.09, abs=0.005)


def test_a_landmark_with_one_range_is_no_error():
    solver = corridor()
    add(solver, [gtsam.RangeFactor2D(4, L(0), 3.0, Isotropic.Sigma(1, 0.01))], {L(0): np.array([4.0, 2.0])}, True)
    assert np.allclose(solver.estimate(L(0)), [4, 3], atol=0.01)


def test_a_graph_that_stock_isam2_calls_indeterminate_is_solved():
    stiff, slack = Isotropic.Sigma(3, 1e-7), Isotropic.Sigma(3, 10.0)
    factors = [gtsam.PriorFactorPose2(0, gtsam.Pose2(), slack)]
    factors += [between(key, key + 1, noise=(stiff, slack)[key % 2]) for key in range(9)]
    factors.append(between(0, 9, gtsam.Pose2(9.4, 0, 0)))
    graph, values = factor_graph(factors), pack({key: gtsam.Pose2(key, 0, 0) for key in range(10)})
    with pytest.raises(RuntimeError, match="Indetermina"):
        gtsam.ISAM2().update(graph, values)
    solver = RiSAM()
    solver.update(graph, values, known_inliers=range(10))
    assert solver.estimate(0).between(solver.estimate(9)).equals(gtsam.Pose2(9.4, 0, 0), 1e-3)
