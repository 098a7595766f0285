"""A robot that keeps coming back has few variables, and loses nothing by that."""

import gtsam
import numpy as np
import pytest
from solver.scenes import NOISE, SIGMAS, add, batch, between, corridor

from risam_ros import Reason
from risam_ros.evaluation.metrics import ate, positions
from risam_ros.solver.screened.smoothing import folding
from risam_ros.solver.screened.smoothing.places import _are_needed

LAP, POSES = 40, 1400
TRUTH = [gtsam.Pose2.Expmap(np.array([1, 0, 2 * np.pi / LAP]) * (key % LAP)) for key in range(POSES)]


def seen(a, b, rng=None):
    pose = TRUTH[a].between(TRUTH[b])
    return between(a, b, pose if rng is None else pose.retract(rng.normal(0, SIGMAS)))


@pytest.fixture
def patrol(monkeypatch):
    """The solver after many laps, the true factors, and the ids of the true loops and of the false ones."""
    for name, value in {"_LARGE_TREE": 210, "_NEW_FACTORS": 140, "_KEPT_STEPS": 60}.items():
        monkeypatch.setattr(folding, name, value)
    rng, solver, true, false = np.random.default_rng(0), corridor(1), [], []
    factors = [gtsam.PriorFactorPose2(0, gtsam.Pose2(), NOISE)]
    for key in range(1, POSES):
        factors.append(seen(key - 1, key, rng))
        add(solver, factors[-1:], {key: gtsam.Pose2()}, True)
        if key > LAP + 3 and key % 5 == 0:
            earlier = key - LAP * int(rng.integers(1, (key - 3) // LAP + 1)) + int(rng.integers(-3, 4))
            factors.append(seen(*(earlier, key)[:: rng.choice([1, -1])], rng))
            true += add(solver, factors[-1:]).factor_ids
        if key > LAP and key % 47 == 0:
            false += add(solver, [between(key - LAP // 2, key, gtsam.Pose2())]).factor_ids
    return solver, factors, true, false


def test_the_variables_stay_few_and_the_whole_path_near_the_optimum(patrol):
    solver, factors, _, false = patrol
    assert len(solver._engine._smoother.tree) < 200
    assert solver.outliers() == false
    estimate = solver.estimate()
    assert ate(positions(estimate), positions(batch(factors, dict(enumerate(TRUTH))))) < SIGMAS[0]
    each = [solver.estimate(key).matrix() for key in range(POSES)]
    np.testing.assert_allclose(solver.pose_matrices(range(POSES)), each, atol=1e-9)
    np.testing.assert_allclose([estimate.atPose2(key).matrix() for key in range(POSES)], each, atol=1e-9)


def test_a_folded_loop_comes_back_from_the_archive_as_it_went_in(patrol):
    solver, factors, true, _ = patrol
    ledger, given = solver._engine._ledger, [factor for factor in factors[1:] if np.ptp(factor.keys()) > 1]
    assert ledger.archive.size > 0.8 * len(true) == 0.8 * len(ledger)
    for number, factor in list(zip(true, given, strict=True))[:100:9]:
        back = ledger.at_hand(number).measurement.factor
        assert back.keys() == factor.keys() and back.measured().equals(factor.measured(), 1e-12)
        np.testing.assert_allclose(back.noiseModel().R(), factor.noiseModel().R(), atol=1e-9)
    assert len(ledger) == len(true)


def test_poses_and_loops_that_were_folded_can_still_be_named_and_overridden(patrol):
    solver, _, true, false = patrol
    late = add(solver, [seen(51, 291), between(52, 312, gtsam.Pose2())]).verdicts
    assert [verdict.accepted for verdict in late] == [True, False]
    assert solver.marginal_covariance(123).diagonal().max() < 1
    for number in true[:20]:
        solver.override(number, False)
    assert set(true[:20]) < set(solver.outliers())
    for number in true[:20]:
        solver.override(number, None)
    assert not set(true) & set(solver.outliers())
    assert ate(positions(solver.estimate()), np.array([pose.translation() for pose in TRUTH])) < 0.15

    assert solver.override(false[0], True).verdicts[0].reason is Reason.FORCED
    assert solver.estimate(47).range(solver.estimate(47 - LAP // 2).translation()) < 10


def test_a_factor_between_places_is_dropped_only_if_a_path_of_others_is_far_better():
    pairs, variances = [(0, 1), (1, 2), (2, 3), (0, 3), (0, 2), (3, 4)], np.array([1, 1, 1, 13, 7, 1000])
    assert _are_needed(pairs, np.eye(3) / variances[:, None, None]) == [True, True, True, False, True, True]
