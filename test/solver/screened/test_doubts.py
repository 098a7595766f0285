"""A map that may be wrong says so, with the likely cause, until later loops settle it."""

import math
import re

import gtsam
import pytest
from solver.scenes import add, between, corridor, drive
from solver.screened.laps import Laps, Played

from risam_ros import Reason, Steady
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


def test_a_look_alike_that_is_rejected_with_room_to_spare_is_a_note_until_the_user_has_ruled_on_it():
    laps = Laps(laps=3)
    # The ring looks the same after each third of a lap.
    run = [laps.measured(key - 140, key, seen_from=key - 120) for key in range(152, 172)]
    played = Played(laps, [loop for loop in laps.true_loops(every=2) if loop.keys()[1] < 150] + run)
    assert played.solver.outliers() == played.ids(run)
    assert played.solver.doubts() == []
    (note,) = played.solver.notes()
    assert (note.concern, list(note.factor_ids)) == (Concern.REJECTED_RUN, played.ids(run))
    assert "20 loops that agree with each other" in note.text
    for number in note.factor_ids:
        played.solver.override(number, False)
    assert played.solver.notes() == []


@pytest.mark.parametrize(
    ("mistake", "spatial", "cause"),
    [(inverted, False, "inverted"), (inverted, True, "inverted"), (in_camera_axes, True, "read in a camera's axes")],
)
def test_loops_in_another_convention_are_named_and_leave_the_odometry_as_it_is(mistake, spatial, cause):
    laps = Laps(spatial=spatial)
    played = Played(laps, laps.restated(laps.true_loops(every=2), mistake), until=0)
    played.solver.state_steady_errors({}, estimate_others=mistake is inverted)
    played.go_on()
    (doubt,) = played.solver.doubts()
    assert doubt.concern is Concern.CONVENTION and cause in doubt.text
    assert played.reasons(played.loops) == {Reason.MISSTATED}
    assert played.distance_from(laps.optimum([])) < 0.01


def test_loops_in_a_cameras_axes_are_mended_unless_the_search_is_off():
    laps = Laps(spatial=True)
    loops = laps.true_loops(every=2)
    played = Played(laps, laps.restated(loops, in_camera_axes))
    (error,) = played.solver.steady_errors()
    assert error.kind is Steady.LOOP_ROTATION
    assert gtsam.Rot3.Expmap(error.value).equals(BODY_FROM_CAMERA.rotation(), 0.05)
    assert played.solver.doubts() == played.solver.outliers() == []
    assert played.distance_from(laps.optimum(loops)) < 0.1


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
    solver = Played(laps, laps.true_loops(times=times)).solver
    (note,) = solver.notes()
    assert note.concern is Concern.NOISE and solver.doubts() == []
    assert abs(math.log(float(re.search(r"about (\S+) times", note.text)[1]) / times)) < math.log(1.5)


def test_a_piece_on_one_link_is_in_doubt_until_a_second_joins_it():
    solver = corridor(20)
    drive(solver, range(100, 120), start=gtsam.Pose2(7, -20, 1))
    assert solver.doubts() == []
    link = add(solver, [between(3, 103, gtsam.Pose2(0, 2, 0))]).factor_ids
    assert [(doubt.concern, doubt.factor_ids) for doubt in solver.doubts()] == [(Concern.UNTESTED_LINK, link)]
    add(solver, [between(12, 112, gtsam.Pose2(0, 2, 0))])
    assert solver.doubts() == []


def test_a_rival_map_that_is_about_as_likely_is_a_doubt_until_more_loops_decide():
    laps = Laps(1, laps=3).slipped(range(80, 90), 0.2)
    before, after = ([laps.measured(key % 60, key) for key in keys] for keys in (range(62, 80), range(91, 180)))
    played, named = Played(laps, before + after, until=90), []
    for key in range(91, len(laps.truth)):
        doubts = played.go_on(key).solver.doubts()
        named += [doubt.factor_ids for doubt in doubts if doubt.text.startswith("another map")]
    assert named and all(list(ids) == played.ids(after)[: len(ids)] for ids in named)
    assert played.solver.doubts() == played.solver.outliers() == []


@pytest.mark.parametrize(("seed", "is_in"), [(1, False), (2, True)])
def test_a_lone_loop_that_moves_the_map_far_on_little_evidence_is_a_doubt_until_a_second_agrees(seed, is_in):
    laps = Laps(seed, lap=100, laps=1.2, drift=(0.1, 0.03))
    first, second = laps.measured(2, 102), laps.measured(12, 112)
    played = Played(laps, [first, second], until=105)
    assert [(each.concern, list(each.factor_ids)) for each in played.solver.doubts()] == [
        (Concern.UNTESTED_LINK, played.ids([first]))
    ]
    assert played.solver.verdict(*played.ids([first])).accepted == is_in
    assert played.go_on().solver.doubts() == []


def test_a_fit_that_calls_most_runs_false_is_a_doubt():
    laps = Laps(laps=3)
    # Each stretch of the later laps is taken for another part of the first.
    runs = [laps.measured((key + key // 15 * 17) % 60, key, seen_from=key % 60) for key in range(75, 180)]
    played = Played(laps, runs)
    named = {number for doubt in played.solver.doubts() for number in doubt.factor_ids}
    assert len(named) > len(runs) / 3 and named <= set(played.solver.outliers())


def test_a_spell_of_inverted_loops_leaves_the_good_ones_in():
    laps = Laps(laps=3)
    loops = [laps.measured(key % 60 + 2, key) for key in range(62, 178) if key % 60 < 57]
    good = loops[:40] + loops[70:]
    played = Played(laps, good + laps.restated(loops[40:70], inverted))
    assert not set(played.ids(good)) & set(played.solver.outliers())
    assert played.distance_from(laps.optimum(good)) < 0.05


def test_a_lone_loop_that_fits_only_grossly_overstated_noise_is_a_doubt():
    laps = Laps(laps=3, drift=(3, 0.5), loop_sigmas=(3, 0.5))
    laps.steps = [laps.measured(*step.keys(), laps.sigmas(3, 0.5), 0.002) for step in laps.steps]
    true, false = (
        [laps.measured(key - 60, key, times=0.002) for key in range(130, 180)],
        laps.measured(5, 45, None, 0, 3),
    )
    played = Played(laps, [false, *true])
    named = [list(doubt.factor_ids) for doubt in played.solver.doubts() if doubt.concern is Concern.NOISE]
    assert named == [played.ids([false])] and played.solver.outliers() == []
