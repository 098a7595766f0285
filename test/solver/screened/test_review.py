"""The graduated update is the paper's, and the review fits one model to whatever the gate has decided."""

import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import L
from solver.scenes import add, between, corridor
from solver.screened.laps import Laps, Played, Sigmas

from risam_ros import Reason, RiSAM, RiSAMParams
from risam_ros.solver.paper import algorithm, problem


@pytest.fixture
def paper_calls(monkeypatch):
    """The control parameters that the SIG kernel was given, and the line searches that were made."""
    mus, searches, weight, search = set(), [], problem.sig_weight, algorithm.dog_leg_line_search
    monkeypatch.setattr(problem, "sig_weight", lambda r2, mu, c: mus.update(np.ravel(mu)) or weight(r2, mu, c))
    monkeypatch.setattr(algorithm, "dog_leg_line_search", lambda *a, **k: searches.append(1) or search(*a, **k))
    return mus, searches


def test_two_loops_against_one_are_settled_by_the_papers_update(paper_calls):
    (mus, searches), solver = paper_calls, corridor(110, gtsam.Pose2(1, 0, 0.064))
    (false,) = add(solver, [between(0, 100, gtsam.Pose2(2.5, 0.5, 0.15))]).verdicts
    assert false.accepted and not searches
    for key in (1, 2):
        add(solver, [between(key, key + 100, gtsam.Pose2())])
    assert solver.outliers() == [false.factor_id]
    assert solver.verdict(false.factor_id).reason is Reason.OUTWEIGHED
    assert len(searches) >= len(mus) == 5 and {0, 1} < mus


def test_with_the_gate_off_every_loop_gets_the_papers_update(paper_calls):
    laps = Laps(laps=1.5)
    true, false = laps.true_loops(), laps.false_loops(3)
    played = Played(laps, true + false, params=RiSAMParams(screen=False))
    assert played.solver.outliers() == played.ids(false)
    assert len(paper_calls[1]) >= 5 * len(true + false)


def test_a_trial_that_was_too_dear_when_it_arose_is_held_as_the_robot_drives_on():
    laps = Laps(laps=9, drift=(0.01, 0.002), loop_sigmas=(0.01, 0.002))
    played = Played(laps, [laps.measured(key % 60, key) for key in range(60, 420)], until=420)
    solver = played.solver
    for key in range(1000, 1100):
        add(solver, [between(key - 1 if key > 1000 else 420, key)], {key: gtsam.Pose2()}, True)
    (loop,) = add(solver, [between(420, 1099, gtsam.Pose2(101.6, 0, 0))]).verdicts
    add(solver, [between(1000, 1098, gtsam.Pose2(98, 0, 0), Sigmas([0.01, 0.01, 0.001]))], trusted=True)
    assert loop.accepted and solver.outliers() == []
    for key in range(1100, 1800):
        add(solver, [between(key - 1, key)], {key: gtsam.Pose2()}, True)
    assert solver.outliers() == [loop.factor_id]


def test_the_front_ends_record_counts_down_when_loops_are_forced_out():
    laps = Laps(laps=2)
    played = Played(laps, laps.true_loops(every=2))
    for number in played.ids(played.loops)[:20]:
        played.solver.override(number, False)
    (errors,) = played.solver._engine._ledger.model.kinds.values()
    record = errors.record
    assert record.true_alone + record.true_runs + record.true_followers == len(played.loops) - 20


def test_a_slip_that_the_robot_could_not_have_made_is_not_claimed():
    laps = Laps(laps=3)
    # From one step to the next, the loops put the robot on the far side of the ring.
    elsewhere = [laps.measured((key + 30) % 60, key, seen_from=key % 60) for key in range(120, 145)]
    played = Played(laps, [laps.measured(key - 60, key) for key in range(61, 120)] + elsewhere)
    assert played.solver.slips() == [] and played.solver.outliers() == played.ids(elsewhere)


@pytest.mark.parametrize("seed", range(2))
def test_overconfident_odometry_does_not_shut_the_landmarks_out(seed):
    rng, solver, pose = np.random.default_rng(seed), RiSAM(), gtsam.Pose2()
    landmarks, stated, step = (
        rng.uniform(-12, 12, (12, 2)) + np.array([0, 10]),
        np.array([0.01, 0.01, 0.001]),
        gtsam.Pose2(1, 0, 0.1),
    )
    add(solver, [gtsam.PriorFactorPose2(0, pose, Sigmas(stated))], {0: pose}, True)
    for key in range(1, 130):
        pose, measured = pose.compose(step), step.retract(rng.normal(0, 8 * stated))
        add(solver, [between(key - 1, key, measured, Sigmas(stated))], {key: gtsam.Pose2()}, True)
        index = key % len(landmarks)
        bearing = gtsam.Rot2(pose.bearing(landmarks[index]).theta() + rng.normal(0, 0.01))
        distance = pose.range(landmarks[index]) + rng.normal(0, 0.05)
        guess = solver.estimate(key).transformFrom(distance * np.array([bearing.c(), bearing.s()]))
        sighting = gtsam.BearingRangeFactor2D(key, L(index), bearing, distance, Sigmas([0.01, 0.05]))
        add(solver, [sighting], {L(index): guess} if key <= len(landmarks) else {})
    assert len(solver.outliers()) <= 3
