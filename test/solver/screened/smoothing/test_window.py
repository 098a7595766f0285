"""Freezing the far past keeps the tree small, and does not change the map."""

import gtsam
import numpy as np
import pytest
from solver.scenes import NOISE, SIGMAS, add, batch, between, corridor, farthest

from risam_ros.solver.screened.smoothing import window

POSES = 500


@pytest.fixture
def explored(monkeypatch):
    """The solver after a long line with short loops, and all its factors."""
    monkeypatch.setattr(window, "_STRETCH", 100)
    rng, solver, factors = np.random.default_rng(0), corridor(1), [gtsam.PriorFactorPose2(0, gtsam.Pose2(), NOISE)]
    for key in range(1, POSES):
        spans = [1, 6] if key > 6 and key % 2 else [1]
        new = [between(key - span, key, gtsam.Pose2(span, 0, 0).retract(rng.normal(0, SIGMAS / 3))) for span in spans]
        add(solver, new, {key: gtsam.Pose2()}, [0])
        factors += new
    return solver, factors


def tree_size(solver):
    return len(solver._engine._smoother.tree)


def assert_optimal(solver, factors):
    assert solver.outliers() == []
    assert farthest(solver.estimate(), batch(factors, {key: solver.estimate(key) for key in range(POSES)})) < 0.05


def test_an_exploring_robot_keeps_a_small_tree(explored):
    solver, factors = explored
    assert tree_size(solver) <= 210
    assert_optimal(solver, factors)


def test_a_long_loop_moves_the_frozen_past(explored):
    solver, factors = explored
    loop, before = between(3, POSES - 1, gtsam.Pose2(POSES - 4, 0, 0)), solver.estimate(200)
    add(solver, [loop])
    assert solver.estimate(200).range(before.translation()) > 0.2
    assert_optimal(solver, [*factors, loop])


def test_a_false_loop_into_the_past_leaves_it_frozen(explored):
    solver, _ = explored
    assert not add(solver, [between(3, POSES - 1, gtsam.Pose2())]).verdicts[0].accepted
    assert tree_size(solver) <= 210
