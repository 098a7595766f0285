"""A map that may be wrong says so, with the likely cause, until later loops settle it."""

import math
import re

import gtsam
import pytest
from solver.scenes import add, between, corridor, drive
from solver.screened.laps import Laps, Played

from risam_ros import Reason
from risam_ros.solver import Concern

BODY_FROM_CAMERA = gtsam.Pose3(gtsam.Rot3([[0, 0, 1], [-1, 0, 0], [0, -1, 0]]), [0, 0, 0])


def in_camera_axes(pose):
    return BODY_FROM_CAMERA.between(pose.compose(BODY_FROM_CAMERA))


def inverted(pose):
    return pose.inverse()


@pytest.mark.parametrize(("seed", "spatial"), [(0, False), (1, False), (2, False), (3, True)])
def test_a_sound_map_with_false_loops_is_never_in_doubt(seed, spatial):
    laps = Laps(seed, laps=3, spatial=spatial)
    false = laps.false_loops(17)
    played = Played(laps, laps.true_loops() + false, until=0)
    for key in range(len(laps.truth)):
        assert played.go_on(key).solver.doubts() == []
    assert played.solver.outliers() == played.ids(false)


def test_a_long_rejected_run_is_a_doubt_until_the_user_has_ruled_on_it():
    laps = Laps(laps=3)
    # The ring looks the same after each third of a lap.
    run = [laps.measured(key - 140, key, seen_from=key - 120) for key in range(152, 172)]
    played = Played(laps, [loop for loop in laps.true_loops(every=2) if loop.keys()[1] < 150] + run)
    assert played.solver.outliers() == played.ids(run)
    (doubt,) = played.solver.doubts()
    assert (doubt.concern, list(doubt.factor_ids)) == (Concern.REJECTED_RUN, played.ids(run))
    assert "20 loops that agree with each other" in doubt.text
    for number in doubt.factor_ids:
        played.solver.override(number, False)
    assert played.solver.doubts() == []


@pytest.mark.parametrize(
    ("mistake", "spatial", "cause"),
    [(inverted, False, "inverted"), (inverted, True, "inverted"), (in_camera_axes, True, "read in a camera's axes")],
)
def test_loops_in_another_convention_are_named_and_leave_the_odometry_as_it_is(mistake, spatial, cause):
    laps = Laps(spatial=spatial)
    played = Played(laps, laps.restated(laps.true_loops(every=2), mistake))
    (doubt,) = played.solver.doubts()
    assert doubt.concern is Concern.CONVENTION and cause in doubt.text
    assert played.reasons(played.loops) == {Reason.MISSTATED}
    assert played.distance_from(laps.optimum([])) < 0.01


def test_once_the_loops_come_the_right_way_round_they_are_used_and_the_doubt_goes():
    laps = Laps(laps=3)
    loops = laps.true_loops(every=1)
    played = Played(laps, laps.restated(loops[:14], inverted) + loops[14:], until=laps.lap + 15)
    assert [doubt.concern for doubt in played.solver.doubts()] == [Concern.CONVENTION]
    assert played.go_on().solver.doubts() == []
    assert not set(played.ids(loops[14:])) & set(played.solver.outliers())
    accepted = [loop for loop in played.loops if played.solver.verdict(*played.ids([loop])).accepted]
    assert played.distance_from(laps.optimum(accepted)) < 0.02


@pytest.mark.parametrize("times", [8, 1 / 30])
def test_noise_far_from_the_stated_is_told_with_its_factor(times):
    laps = Laps(laps=3, drift=(0.01, 0.002), loop_sigmas=(0.01, 0.003))
    laps.steps = [laps.measured(*step.keys(), laps.sigmas(0.01, 0.002), times) for step in laps.steps]
    (doubt,) = Played(laps, laps.true_loops(times=times)).solver.doubts()
    assert doubt.concern is Concern.NOISE
    assert abs(math.log(float(re.search(r"about (\S+) times", doubt.text)[1]) / times)) < math.log(1.5)


def test_a_piece_on_one_link_is_in_doubt_until_a_second_joins_it():
    solver = corridor(20)
    drive(solver, range(100, 120), start=gtsam.Pose2(7, -20, 1))
    assert solver.doubts() == []
    link = add(solver, [between(3, 103, gtsam.Pose2(0, 2, 0))]).factor_ids
    assert [(doubt.concern, doubt.factor_ids) for doubt in solver.doubts()] == [(Concern.UNTESTED_LINK, link)]
    add(solver, [between(12, 112, gtsam.Pose2(0, 2, 0))])
    assert solver.doubts() == []


def test_a_rival_map_that_is_about_as_likely_is_a_doubt_until_more_loops_decide():
    laps = Laps(lap=100, laps=1.3, drift=(0.3, 0.08))
    loops = [laps.measured(key, key + 100) for key in range(2, 26, 3)]
    played, seen = Played(laps, loops, until=100), []
    for key in range(101, len(laps.truth)):
        seen.append([(len(doubt.factor_ids), doubt.text[:11]) for doubt in played.go_on(key).solver.doubts()])
    assert [(2, "another map")] in seen
    assert seen[-1] == played.solver.outliers() == []
