"""Loops are judged and weighed by the evidence of the whole graph."""

import sys

import gtsam
import numpy as np
import pytest
from solver.scenes import add, between, corridor, drive
from solver.screened.laps import Laps, Played, Sigmas, largest_distance

from risam_ros import Reason, RiSAM
from risam_ros.solver.variables import factor_graph, pack


@pytest.mark.parametrize("false_count", [0, 4])
@pytest.mark.parametrize("seed", range(3))
def test_a_few_lone_loops_close_wide_drift(seed, false_count):
    laps = Laps(seed, lap=150, laps=2.5, drift=(0.1, 0.02), loop_sigmas=(0.1, 0.02))
    true, false = laps.true_loops(every=25), laps.false_loops(false_count)
    played, best = Played(laps, true + false), laps.optimum(true)
    assert Played(laps, []).distance_from(best) > 5
    assert played.solver.outliers() == played.ids(false)
    assert played.distance_from(best) < 0.1


@pytest.mark.parametrize("seed", range(2))
def test_loops_with_heavy_tails_are_weighed_down(seed):
    laps = Laps(seed, lap=30, laps=2, drift=(0.1, 0.03))
    # Three matches in ten are four times as rough as they claim.
    loops = [laps.measured(a, b, times=laps.rng.choice([1, 4], p=[0.7, 0.3])) for a, b in laps.revisits(1) * 4]
    played, truth = Played(laps, loops), laps.truth
    accepted = [loop for loop in loops if played.solver.verdict(*played.ids([loop])).accepted]
    assert len(accepted) > 0.8 * len(loops)

    def error(values):
        pairs = (loop.keys() for loop in loops)
        seen = ((values.atPose2(a).between(values.atPose2(b)), truth[a].between(truth[b])) for a, b in pairs)
        return np.sqrt(np.mean([ours.range(real.translation()) ** 2 for ours, real in seen]))

    assert error(played.solver.estimate()) < 0.95 * error(laps.optimum(accepted))
    assert error(played.solver.estimate()) < 0.9 * error(laps.optimum(loops))


@pytest.mark.parametrize("spatial", [False, True])
def test_gaussian_noise_gives_the_least_squares_map(spatial):
    laps = Laps(lap=40, laps=3, spatial=spatial)
    loops = laps.true_loops(every=1)
    played = Played(laps, loops)
    assert played.solver.outliers() == []
    assert played.distance_from(laps.optimum(loops)) < 0.01


def three_rows():
    """Pieces that truly lie side by side, 2 m apart, and whose first poses were guessed far off."""
    solver = corridor(20)
    drive(solver, range(100, 120), start=gtsam.Pose2(-30, 40, 2))
    drive(solver, range(200, 220), start=gtsam.Pose2(50, 9, -1))
    return solver


def join(solver, a, b):
    """A true loop between the rows."""
    (number,) = add(solver, [between(a, b, gtsam.Pose2(b % 100 - a % 100, 2 * (b // 100 - a // 100), 0))]).factor_ids
    return number


def test_a_false_first_link_is_overturned_by_way_of_a_third_piece():
    solver = three_rows()
    (false,) = add(solver, [between(15, 102, gtsam.Pose2(0.5, 0, 1))]).verdicts
    assert false.reason is Reason.UNTESTED
    for key in (3, 8, 13):
        join(solver, 100 + key, 200 + key)
    for key in (4, 10, 16):
        join(solver, key, 200 + key)
    assert solver.outliers() == [false.factor_id]
    for row in range(3):
        assert solver.estimate(100 * row + 19).equals(gtsam.Pose2(19, 2 * row, 0), 0.01)


def test_a_true_first_link_is_tested_once_a_third_piece_closes_a_cycle():
    solver = three_rows()
    links = [join(solver, 15, 114), join(solver, 108, 208)]
    assert [solver.verdict(link).reason for link in links] == [Reason.UNTESTED] * 2
    links.append(join(solver, 4, 204))
    assert solver.outliers() == []
    assert Reason.UNTESTED not in [solver.verdict(link).reason for link in links]


@pytest.mark.parametrize(("claim", "stays"), [(160.0, True), (158.8, False), (161.5, False)])
def test_an_accepted_loop_is_tested_again_by_a_later_known_inlier(claim, stays):
    solver = corridor(161)
    (loop,) = add(solver, [between(0, 160, gtsam.Pose2(claim, 0, 0))]).verdicts
    assert loop.accepted
    result = add(solver, [between(1, 159, gtsam.Pose2(158, 0, 0), Sigmas([0.01, 0.01, 0.001]))], trusted=True)
    assert [verdict.factor_id for verdict in result.verdicts if not verdict.accepted] == [loop.factor_id] * (not stays)
    assert solver.estimate(160).equals(gtsam.Pose2(160, 0, 0), 0.01)


@pytest.mark.parametrize("spatial", [False, True])
@pytest.mark.parametrize("information", [1 / 9999, 1e-6, 0])
def test_a_free_axis_counts_neither_for_a_loop_nor_against_it(information, spatial):
    laps = Laps(spatial=spatial)
    noise = gtsam.noiseModel.Gaussian.SqrtInformation(np.diag(laps.sigmas(1 / 0.03, information**0.5)))
    turned = laps.sigmas(0, 0.5)
    true, false = (
        laps.restated(loops, lambda pose: pose.retract(laps.rng.normal(0, turned)), noise)
        for loops in (laps.true_loops(), laps.false_loops(8))
    )
    played = Played(laps, true + false)
    assert played.solver.outliers() == played.ids(false)
    # GTSAM 4.3a1's Jacobians take a residual to be small, which one along a free axis is not.
    assert played.distance_from(laps.optimum(true)) < (0.05 if sys.version_info >= (3, 11) else 0.1)
    assert played.solver.doubts() == []


def test_a_loop_that_only_lacks_support_is_not_said_to_disagree():
    laps = Laps(lap=100, laps=1.1, drift=(0.3, 0.08))
    played = Played(laps, [laps.measured(2, 102)])
    verdict = played.solver.verdict(*played.ids(played.loops))
    assert (verdict.accepted, verdict.reason) == (False, Reason.UNCONFIRMED)
    assert verdict.chi2 < 11.3  # The 99th percentile on three axes.

    laps = Laps()
    played = Played(laps, laps.false_loops(3))
    assert played.reasons(played.loops) == {Reason.INCONSISTENT}


@pytest.mark.parametrize("calls", [1, 4])
def test_many_loops_in_one_call_get_the_verdicts_that_they_get_one_by_one(calls):
    laps, solver = Laps(laps=3), RiSAM()
    true, false = laps.true_loops(every=2), laps.false_loops(25)
    loops = sorted(true + false, key=lambda loop: loop.keys()[1])
    solver.update(factor_graph([laps.prior, *laps.steps]), Played(laps, []).solver.estimate(), True)
    parts = np.array_split(np.array(loops, object), calls)
    ids = [number for part in parts for number in solver.update(factor_graph(part), pack({})).factor_ids]
    assert solver.outliers() == [number for number, loop in zip(ids, loops, strict=True) if loop in false]
    assert largest_distance(solver.estimate(), laps.optimum(true)) < 0.02


def test_false_loops_in_a_well_known_place_do_not_teach_that_its_drift_is_wide():
    laps = Laps(lap=60, laps=10, drift=(0.01, 0.002), loop_sigmas=(0.01, 0.002))
    solver = Played(laps, laps.true_loops(every=1)).solver
    ends = np.sort(laps.rng.integers(len(laps.truth), size=(600, 2))).tolist()
    aisle = gtsam.Pose2(2, 0, 0)
    false = laps.restated([laps.measured(a, b) for a, b in ends if b - a > 150], lambda pose: pose.compose(aisle))
    assert not any(verdict.accepted for loop in false for verdict in add(solver, [loop]).verdicts)
    assert solver._engine._ledger.drift_variance < 2 and solver.slips() == []


def test_a_false_loop_that_comes_with_a_pieces_first_link_is_tested_against_it():
    solver = corridor(20)
    drive(solver, range(100, 120), start=gtsam.Pose2(0, 2, 0))
    beside, elsewhere = gtsam.Pose2(0, 2, 0), gtsam.Pose2(3, -4, 1)
    ids = add(solver, [between(3, 103, beside), between(9, 112, elsewhere), between(15, 115, beside)]).factor_ids
    assert solver.outliers() == [ids[1]]
    assert solver.estimate(119).equals(gtsam.Pose2(19, 2, 0), 0.01)
