"""The default solver gives the map of the true loops."""

import math
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from solver.scenes import add, between, corridor, distance_from_optimum, drive, farthest, gap, play

from risam_ros import Reason, RiSAM, RiSAMParams
from risam_ros.evaluation.false_loops import add_false_loops
from risam_ros.evaluation.worlds import World, grid_world, sphere_world, town_world
from risam_ros.formats import PoseGraph
from risam_ros.solver.params import SHORTCUTS
from risam_ros.solver.variables import factor_graph, pack

ROUND = gtsam.Pose2(1, 0, 2 * math.pi / 100 * 1.02)
"""A step of a circle of 100, with 2% too much turn."""


def assert_right(world, solver, false_ids, within=0.02):
    assert len(false_ids) >= 10
    # Of many false loops, a few are all but true.
    assert len(set(false_ids) - set(solver.outliers())) <= len(false_ids) // 200
    assert len(set(solver.outliers()) - set(false_ids)) <= 1
    assert distance_from_optimum(world, solver) < within


@pytest.mark.parametrize(
    ("share", "kind"), [(0.3, "identity"), (0.3, "plausible"), (0.3, "grouped"), (0.9, "plausible")]
)
@pytest.mark.parametrize(("make", "poses"), [(grid_world, 300), (town_world, 600), (sphere_world, 100)])
def test_it_ends_at_the_batch_optimum_of_the_true_loops(make, poses, share, kind):
    world = add_false_loops(make(poses, 0.3), share, kind)
    assert_right(world, *play(world))


def test_a_whole_graph_in_one_call_gives_the_same_map():
    world = add_false_loops(grid_world(300), 0.3)
    edges, solver = world.graph.edges, RiSAM()
    factors = factor_graph([*(edge.factor() for edge in edges), world.graph.prior()])
    trusted = [len(edges), *(index for index, edge in enumerate(edges) if edge.odometry)]
    solver.update(factors, pack(world.graph.dead_reckoning()), trusted)
    assert_right(world, solver, [index for index, edge in enumerate(edges) if edge in world.false_loops])


@pytest.mark.parametrize("stated_over_real", [0.1, 10])
def test_misstated_noise_is_measured_and_does_no_harm(stated_over_real):
    world = add_false_loops(grid_world(500, 0.5), 0.3)
    told = {edge: replace(edge, information=edge.information / stated_over_real**2) for edge in world.graph.edges}
    solver, false_ids = play(World(PoseGraph.from_edges(told.values()), frozenset(map(told.get, world.false_loops))))
    assert_right(world, solver, false_ids)
    assert 0.6 < solver.noise_scale * stated_over_real < 1.6


@pytest.mark.parametrize("shortcut", SHORTCUTS)
def test_each_shortcut_can_be_switched_off(shortcut):
    world = add_false_loops(grid_world(150, 0.3), 0.3)
    assert_right(world, *play(world, RiSAMParams(**{shortcut: False})))


def test_a_budget_changes_when_the_answer_comes_and_not_the_answer():
    world = add_false_loops(grid_world(200), 0.5, "grouped")
    (hurried, _), (patient, _) = play(world, budget_ms=0), play(world)
    late = [between(0, 199, gtsam.Pose2(key, 0, 0)) for key in range(5)]
    add(hurried, late, {200: gtsam.Pose2()}, budget_ms=0)
    add(patient, late, {200: gtsam.Pose2()})
    assert hurried.pending
    assert hurried.estimate().size() == 201
    while hurried.pending:
        hurried.update(budget_ms=0)
    assert hurried.outliers() == patient.outliers()
    assert farthest(hurried.estimate(), patient.estimate()) < 1e-9


@pytest.mark.parametrize("ends", [(0, 100), (100, 0)])
def test_a_lone_loop_closes_after_ordinary_drift(ends):
    solver = corridor(101, ROUND)
    assert gap(solver, 0, 100) > 1.5
    (verdict,) = add(solver, [between(*ends, gtsam.Pose2())]).verdicts
    assert verdict.reason is Reason.CONSISTENT
    assert gap(solver, 0, 100) < 0.05


def test_after_drift_as_wide_as_the_map_a_loop_waits_for_a_second():
    solver, noise = corridor(1), gtsam.noiseModel.Diagonal.Sigmas([0.5, 0.5, 0.2])
    for key in range(103):
        add(solver, [between(key, key + 1, gtsam.Pose2(1, 0, 0.075), noise)], {key + 1: gtsam.Pose2()}, True)
    (first,) = add(solver, [between(0, 100, gtsam.Pose2())]).verdicts
    assert first.reason is Reason.UNCONFIRMED
    add(solver, [between(1, 101, gtsam.Pose2())])
    assert solver.outliers() == []
    assert gap(solver, 0, 100) < 0.1


def test_an_accepted_false_loop_is_overturned_by_later_evidence():
    solver = corridor(110, ROUND)
    (false,) = add(solver, [between(0, 100, gtsam.Pose2(2.5, 0.5, 0.15))]).verdicts
    assert false.accepted
    for key in range(1, 5):
        add(solver, [between(key, key + 100, gtsam.Pose2())])
    assert solver.outliers() == [false.factor_id]
    assert solver.verdict(false.factor_id).reason is Reason.OUTWEIGHED
    assert gap(solver, 2, 102) < 0.05


def test_an_override_forces_a_loop_in_or_out_until_it_is_released():
    solver = corridor()
    alone = solver.estimate()
    true, false = add(solver, [between(0, 9, gtsam.Pose2(9.1, 0, 0)), between(2, 7, gtsam.Pose2(3, 0, 0))]).factor_ids
    judged = solver.estimate()
    assert solver.outliers() == [false]
    assert [(v.accepted, v.reason) for v in solver.override(true, False).verdicts] == [(False, Reason.FORCED)]
    assert farthest(solver.estimate(), alone) < 1e-3
    solver.override(false, True)
    assert solver.outliers() == [true]
    assert gap(solver, 2, 7) < 3.5
    solver.override(false, None)
    solver.override(true, None)
    assert solver.outliers() == [false]
    assert farthest(solver.estimate(), judged) < 1e-3


def test_loops_pull_an_unconnected_piece_into_place_though_the_first_is_false():
    solver = corridor(20)
    drive(solver, range(100, 120), start=gtsam.Pose2(-30, 40, 2))
    (first,) = add(solver, [between(15, 100, gtsam.Pose2(0, 0, 1))]).verdicts
    assert first.reason is Reason.UNTESTED
    for key in range(2, 6):
        add(solver, [between(key, 100 + key, gtsam.Pose2(0, 1, 0))])
    assert solver.outliers() == [first.factor_id]
    assert solver.estimate(119).equals(gtsam.Pose2(19, 1, 0), 0.01)
    assert solver.estimate(19).equals(gtsam.Pose2(19, 0, 0), 0.01)


def test_one_value_is_the_same_as_in_the_whole_estimate():
    solver, _ = play(grid_world(100))
    drive(solver, range(99, 105))
    assert farthest(pack({key: solver.estimate(key) for key in range(105)}), solver.estimate()) < 1e-9
    assert np.isclose(gap(solver, 99, 104), 5)


@pytest.mark.parametrize(("claim", "accepted"), [(15.1, True), (-4, False)])
def test_a_loop_between_pieces_is_tested_once_late_odometry_joins_them(claim, accepted):
    solver = corridor(10)
    drive(solver, range(10, 20), start=gtsam.Pose2(0, 30, 2))
    (loop,) = add(solver, [between(2, 17, gtsam.Pose2(claim, 0, 0))]).factor_ids
    add(solver, [between(9, 10)], trusted=True)
    assert solver.verdict(loop).accepted == accepted
    assert solver.estimate(19).equals(gtsam.Pose2(19, 0, 0), 0.15)


def test_a_3d_loop_that_measures_only_the_plane_is_judged_on_that():
    world = add_false_loops(grid_world(150, 0.3), 0.3)
    solver, false_ids = RiSAM(), []
    add(solver, [], {0: gtsam.Pose3()})
    for edge in world.graph.edges:
        x, y, yaw = edge.information.diagonal() ** -0.5
        other = 0.01 if edge.odometry else 1e3
        noise = gtsam.noiseModel.Diagonal.Sigmas([other, other, yaw, x, y, other])
        factor = gtsam.BetweenFactorPose3(edge.key_from, edge.key_to, gtsam.Pose3(edge.pose), noise)
        result = add(solver, [factor], {edge.key_to: gtsam.Pose3()} if edge.odometry else {}, edge.odometry)
        false_ids += result.factor_ids if edge in world.false_loops else ()
    assert solver.outliers() == false_ids
