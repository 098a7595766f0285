"""The paper's algorithm, through `RiSAM(RiSAMParams.paper())`."""

import sys

import gtsam
import numpy as np
import pytest
from solver.scenes import NOISE, add, between, corridor, distance_from_optimum, drive, play

from risam_ros import Reason, RiSAM, RiSAMParams
from risam_ros.evaluation.false_loops import add_false_loops
from risam_ros.evaluation.worlds import grid_world, sphere_world
from risam_ros.solver.kernel import schedule
from risam_ros.solver.paper import algorithm
from risam_ros.solver.paper.line_search import Rise
from risam_ros.solver.variables import factor_graph, pack

PAPER = RiSAMParams.paper()


@pytest.mark.parametrize("settings", [{}, {"step": "rise"}, {"adjust_mu_init": False}], ids=str)
@pytest.mark.parametrize(("make", "poses", "within"), [(grid_world, 150, 0.02), (sphere_world, 50, 0.06)])
def test_it_rejects_the_false_loops_and_ends_near_the_batch_optimum_of_the_true_ones(make, poses, within, settings):
    world = add_false_loops(make(poses, 0.3), 0.3)
    solver, false_ids = play(world, RiSAMParams.paper(**settings))
    assert len(false_ids) >= 10
    assert set(false_ids) <= set(solver.outliers())
    assert len(solver.outliers()) - len(false_ids) <= 0.1 * len(world.true_graph.loops())
    # With GTSAM 4.3a1, whose Jacobians are approximate, RISE stops further off.
    assert distance_from_optimum(world, solver) < within * (3 if sys.version_info < (3, 11) else 1)


def test_no_later_update_takes_a_step_that_rise_refused(monkeypatch):
    solver = corridor(params=RiSAMParams.paper(step="rise"))
    with monkeypatch.context() as patch:
        patch.setattr(Rise, "__call__", lambda _, arc, cost: arc.start)
        add(solver, [between(0, 9, gtsam.Pose2(9.1, 0, 0))])
        drive(solver, [9, 10])
        assert solver.estimate(9).x() == pytest.approx(9, abs=1e-6)
    drive(solver, [10, 11])
    assert solver.estimate(9).x() == pytest.approx(9.09, abs=0.01)


def test_a_whole_graph_can_come_in_one_update():
    world, solver = add_false_loops(grid_world(150, 0.1), 0.3), RiSAM(PAPER)
    edges = world.graph.edges
    trusted = [index for index, edge in enumerate(edges) if edge.odometry] + [len(edges)]
    add(solver, [*(edge.factor() for edge in edges), world.graph.prior()], world.graph.dead_reckoning(), trusted)
    assert {index for index, edge in enumerate(edges) if edge in world.false_loops} <= set(solver.outliers())
    assert distance_from_optimum(world, solver) < 0.1


@pytest.mark.xfail(sys.version_info < (3, 11), reason="GTSAM 4.3a1 moves a Pose2 along a chord, not an arc")
def test_graduation_closes_a_loop_that_is_a_hundred_sigmas_off():
    solver = corridor(201, step=gtsam.Pose2(1, 0, 2 * np.pi / 200 + 0.001), params=PAPER)
    assert solver.estimate(200).range(solver.estimate(0).translation()) > 5
    add(solver, [between(0, 200, gtsam.Pose2())])
    assert solver.outliers() == []
    assert solver.estimate(200).range(solver.estimate(0).translation()) < 0.05


@pytest.mark.parametrize(("adjust", "starts"), [(True, schedule()), (False, [0.0] * 5)])
def test_a_strong_outlier_starts_each_schedule_later_and_a_known_inlier_has_none(monkeypatch, adjust, starts):
    solver = corridor(params=RiSAMParams.paper(adjust_mu_init=adjust))
    update, seen = algorithm.graduated_isam2_update, []

    def watched(tree, problem, *others):
        seen.append([term.mu for term in problem.untrusted])
        return update(tree, problem, *others)

    monkeypatch.setattr(algorithm, "graduated_isam2_update", watched)
    for count, start in enumerate(starts):
        seen.clear()
        add(solver, [between(0, 9, gtsam.Pose2(9 if count else 0, 0, 0))])
        assert seen[0][0] == pytest.approx(start)
        assert [mus[-1] for mus in seen[:5]] == pytest.approx(schedule())
    seen.clear()
    drive(solver, [9, 10])
    assert seen == [[1.0] * 5]


def test_a_loop_is_graduated_again_even_if_only_one_end_is_near_the_new_one(monkeypatch):
    solver, update, seen = corridor(200, params=PAPER), algorithm.graduated_isam2_update, []
    add(solver, [between(0, 100, gtsam.Pose2(0, 50, 0))])
    add(solver, [between(197, 199, gtsam.Pose2(2, 0, 0))])

    def watched(tree, problem, *others):
        seen.append((tree.top([100, 102]), problem.untrusted[0].mu))
        return update(tree, problem, *others)

    monkeypatch.setattr(algorithm, "graduated_isam2_update", watched)
    add(solver, [between(100, 102, gtsam.Pose2(2, 0, 0))])
    top, mu = seen[0]
    assert 0 not in top
    assert mu < 0.5


def test_no_estimate_bent_by_a_false_loop_is_ever_shown_and_a_budget_does_not_change_the_answer():
    hurried, patient, false = corridor(params=PAPER), corridor(params=PAPER), between(0, 9, gtsam.Pose2())
    add(patient, [false])
    add(hurried, [false], budget_ms=0)
    calls = 0
    while hurried.pending:
        assert hurried.estimate(9).x() == pytest.approx(9, abs=0.01)
        hurried.update(budget_ms=0)
        calls += 1
    assert calls >= 5
    assert hurried.estimate().equals(patient.estimate(), 1e-12)
    assert hurried.outliers() == patient.outliers() == [10]


def test_an_override_forces_a_loop_in_or_out_and_can_be_taken_back():
    solver = corridor(params=PAPER)
    (false,) = add(solver, [between(0, 9, gtsam.Pose2(3, 0, 0))]).factor_ids
    (verdict,) = solver.override(false, True).verdicts
    assert (verdict.accepted, verdict.reason) == (True, Reason.FORCED)
    assert solver.estimate(9).x() == pytest.approx(3.6, abs=0.01)
    solver.override(false, None)
    assert solver.verdict(false).reason == Reason.INCONSISTENT
    (true,) = add(solver, [between(0, 9, gtsam.Pose2(9.1, 0, 0))]).factor_ids
    assert solver.estimate(9).x() == pytest.approx(9.09, abs=0.01)
    solver.override(true, False)
    assert solver.outliers() == [false, true]
    assert solver.estimate(9).x() == pytest.approx(9, abs=0.005)


def test_it_rejects_a_wrong_landmark_range_and_custom_factor():
    solver, landmark, place = corridor(params=PAPER), 100, np.array([4.0, 3.0])
    noise1, noise2 = (gtsam.noiseModel.Isotropic.Sigma(dim, 0.05) for dim in (1, 2))

    def sighting(key, point):
        pose = gtsam.Pose2(key, 0, 0)
        return gtsam.BearingRangeFactor2D(key, landmark, pose.bearing(point), pose.range(point), noise2)

    def x_is(x):
        def error(_, values, jacobians):
            pose = values.atPose2(5)
            if jacobians is not None:
                jacobians[0] = np.array([[np.cos(pose.theta()), -np.sin(pose.theta()), 0]])
            return np.array([pose.x() - x])

        return gtsam.CustomFactor(noise1, [5], error)

    add(solver, [sighting(key, place) for key in range(6)], {landmark: place + 0.3})
    add(solver, [gtsam.RangeFactor2D(8, landmark, 5.0, noise1), x_is(5)])
    bad = [sighting(7, np.array([12.0, -6.0])), gtsam.RangeFactor2D(9, landmark, 20.0, noise1), x_is(-3)]
    assert [add(solver, [factor]).factor_ids[0] for factor in bad] == solver.outliers()
    np.testing.assert_allclose(solver.estimate(landmark), place, atol=0.01)


def test_a_variable_whose_only_factor_is_out_stays_where_it_was():
    solver = corridor(params=PAPER)
    (only,) = add(solver, [between(9, 50)], {50: gtsam.Pose2(10, 0, 0)}).factor_ids
    solver.override(only, False)
    drive(solver, [9, 10, 11])
    assert solver.estimate(50).equals(gtsam.Pose2(10, 0, 0), 1e-6)
    assert solver.estimate(11).equals(gtsam.Pose2(11, 0, 0), 1e-6)


def test_a_variable_that_a_known_inlier_only_partly_determines_meets_it():
    solver = corridor(params=PAPER)
    add(solver, [gtsam.RangeFactorPose2(9, 50, 2.0, gtsam.noiseModel.Unit.Create(1))], {50: gtsam.Pose2(9, 3, 1)}, True)
    assert solver.estimate(50).equals(gtsam.Pose2(9, 2, 1), 1e-3)


def test_a_known_inlier_that_loses_its_pull_does_not_end_the_run():
    solver = corridor(params=PAPER)
    fickle = gtsam.noiseModel.Robust.Create(gtsam.noiseModel.mEstimator.Tukey.Create(3), NOISE)
    add(solver, [between(9, 50, noise=fickle)], {50: gtsam.Pose2(10, 0, 0)}, True)
    (other,) = add(solver, [between(9, 50, gtsam.Pose2(1, 5, 0))]).factor_ids
    solver.override(other, True)
    solver.override(other, False)
    add(solver, [between(0, 9, gtsam.Pose2(9.1, 0, 0))])
    assert solver.estimate(9).x() == pytest.approx(9.09, abs=0.01)


@pytest.mark.parametrize("prior", [True, False])
def test_a_piece_that_nothing_anchors_is_held_until_a_loop_moves_it_into_place(prior):
    solver, far = corridor(params=PAPER) if prior else RiSAM(PAPER), gtsam.Pose2(300, -200, 2.5)
    if not prior:
        drive(solver, range(10), start=gtsam.Pose2())
    keys = [2**64 - 1 - count for count in range(30)]
    drive(solver, keys, start=far)
    assert solver.estimate(keys[0]).equals(far, 1e-4)
    add(solver, [between(9, keys[0])])
    assert solver.outliers() == []
    assert solver.estimate(0).equals(gtsam.Pose2(), 0.1)
    assert solver.estimate(0).between(solver.estimate(keys[-1])).equals(gtsam.Pose2(39, 0, 0), 0.01)


@pytest.mark.parametrize("key", [10, 2**63 + 10], ids=["small key", "key that GTSAM cannot print"])
def test_a_graph_that_cholesky_calls_indeterminate_is_solved(key):
    factors = [between(9, key), between(key, key + 1, noise=gtsam.noiseModel.Isotropic.Sigma(3, 1e-10))]
    values = {key: gtsam.Pose2(10.2, 0, 0), key + 1: gtsam.Pose2(11, 0.2, 0)}
    prior = gtsam.PriorFactorPose2(9, gtsam.Pose2(9, 0, 0), NOISE)
    with pytest.raises((RuntimeError, UnicodeDecodeError), match=r"Indetermina|utf-8|^$"):
        gtsam.ISAM2().update(factor_graph([prior, *factors]), pack({9: prior.prior(), **values}))
    solver = corridor(params=PAPER)
    add(solver, factors, values, True)
    assert solver.estimate(key + 1).equals(gtsam.Pose2(11, 0, 0), 1e-3)


def test_a_prior_that_comes_late_moves_the_whole_map():
    solver = RiSAM(PAPER)
    drive(solver, range(10), start=gtsam.Pose2())
    add(solver, [gtsam.PriorFactorPose2(9, gtsam.Pose2(50, 20, 0), gtsam.noiseModel.Isotropic.Sigma(3, 10))])
    assert solver.estimate(0).equals(gtsam.Pose2(41, 20, 0), 0.01)
