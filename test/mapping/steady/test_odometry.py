"""Odometry that steadily turns too far is mended, also on new ground and between keyframes."""

import math

import numpy as np
import pytest
from mapping.steady.drive import AND_AWAY, STEP_S, THERE_AND_BACK, YARD, Drive, route, stamp

from risam_ros.mapping import Loop, Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.model.geometry import IDENTITY, from_gtsam, to_pose3


def slow_then_fast(metres):
    return 0.5 if 10 < metres < 30 else 1.5


@pytest.mark.parametrize(("planar", "rate"), [(True, 0.006), (False, -0.01), (True, -0.06)])
def test_a_veer_for_each_metre_is_named_and_new_ground_is_right(planar, rate):
    drive = Drive(route(AND_AWAY, slow_then_fast))
    solved = drive.solved(drive.odometry(per_metre=rate), drive.loops(), planar=planar)
    assert solved.value("odometry.veer_per_metre") == pytest.approx(rate, abs=1e-3)
    assert f"veers to the {'left' if rate > 0 else 'right'}" in solved.found.pop("veer_per_metre")
    assert solved.metres < 0.3
    assert not solved.found and not solved.snapshot.doubts


@pytest.mark.parametrize("rate", [0.008, -0.004])
def test_a_veer_for_each_second_is_told_from_one_for_each_metre_where_the_speed_changes(rate):
    drive = Drive(route(AND_AWAY, slow_then_fast), seed=1)
    solved = drive.solved(drive.odometry(per_second=rate), drive.loops(), planar=True)
    assert solved.value("odometry.veer_per_second") == pytest.approx(rate, abs=1e-3)
    assert list(solved.found) == ["veer_per_second"] and "look the same" not in solved.found["veer_per_second"]
    assert solved.metres < 0.3


@pytest.mark.parametrize(("legs", "factor"), [(AND_AWAY, 1.08), (THERE_AND_BACK, 0.93)])
def test_misread_turns_are_named(legs, factor):
    drive = Drive(route(legs), seed=2)
    solved = drive.solved(drive.odometry(turn_factor=factor), drive.loops(), planar=True)
    assert solved.value("odometry.turn_factor") == pytest.approx(factor, abs=0.01)
    assert list(solved.found) == ["turn_excess"]
    assert solved.metres < 0.3


def test_at_one_speed_the_warning_does_not_choose_between_metres_and_seconds():
    drive = Drive(route(AND_AWAY))
    [text] = drive.solved(drive.odometry(per_metre=0.01), drive.loops(), planar=True).found.values()
    assert "would look the same" in text and "metre" in text and "second" in text


@pytest.mark.parametrize("seed", range(3))
def test_a_sound_robot_gets_no_warning_and_the_same_map(seed):
    drive = Drive(route(THERE_AND_BACK, slow_then_fast), seed)
    inputs = drive.odometry(), drive.loops()
    on, off = (drive.solved(*inputs, planar=bool(seed), steady_errors=each) for each in (True, False))
    assert not on.found
    assert np.allclose(on.poses, off.poses, atol=1e-3)


def test_a_stated_veer_is_kept_and_with_the_search_off_none_is_found():
    drive = Drive(route(AND_AWAY))
    inputs = drive.odometry(per_metre=0.01), drive.loops()
    stated, off = (
        drive.solved(*inputs, planar=True, **each)
        for each in ({"odometry_veer_per_metre": 0.01}, {"steady_errors": False})
    )
    assert stated.metres < 0.1 and off.metres > 0.4
    assert not stated.found and not off.found
    assert drive.solved(inputs[0], planar=True, odometry_veer_per_metre=0.01).metres < 0.5


@pytest.mark.parametrize("also_in_motion", [False, True])
def test_a_turn_while_parked_is_a_veer_only_if_the_drive_shows_it_too(also_in_motion):
    path, rate, wait = route(YARD * 3), 0.008, 400
    drive, at = Drive([*path[:260], *[path[259]] * wait, *path[260:]]), range(260, 260 + wait)
    odometry = drive.odometry(per_second=lambda index: rate * (also_in_motion or index in at))
    loops = [loop for loop in drive.loops() if not stamp(at.start) <= loop.to_stamp_ns < stamp(at.stop)]
    solved = drive.solved(odometry, loops, planar=True)
    assert list(solved.found) == ["veer_per_second"] * also_in_motion
    assert solved.metres < 0.3


def test_look_alikes_that_are_all_one_distance_apart_do_not_curl_a_straight_road_into_a_ring():
    drive = Drive(route([(120, 0)]))
    loops = [Loop(stamp(b - 240), stamp(b), IDENTITY) for b in range(250, 400, 8)]
    solved = drive.solved(loops=loops, planar=True)
    assert not solved.found
    assert solved.metres < 0.5


def test_the_live_pose_does_not_turn_with_a_gyro_that_drifts_at_a_standstill():
    rate, builder = 0.005, GraphBuilder(Settings())
    first, *later = Drive([to_pose3(IDENTITY)] * 150).odometry(per_second=rate)
    builder.add(first)
    builder.correct(builder.map_number, 0, IDENTITY, (0.0, rate, 0.0))
    for message in later:
        builder.add(message)
    read = to_pose3(later[-1].pose)
    assert read.rotation().yaw() == pytest.approx(rate * STEP_S * len(later))
    assert math.dist(from_gtsam(builder.correction_for(later[-1]) * read), IDENTITY) < 1e-6
