import math
from dataclasses import replace

import numpy as np
import pytest
from formats.bags.samples import write_bag
from mapping.journal.test_database import record, solved
from mapping.robot import GOOD_M, LAP, Run, edges, guess, loop, odometry, stamp, true_loops, truth, worst_error

from risam_ros.formats.bags.message_types import INITIAL_POSE_TYPE
from risam_ros.formats.bags.new_messages import new_header, new_message, new_pose, odometry_message
from risam_ros.formats.bags.reader import Bag, BagMessage
from risam_ros.mapping import IDENTITY, Fault, InitialPose, Loop, Settings, Status
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3
from risam_ros.offline.bag import solve_messages

WOKEN = 5 * LAP + 70
OLD_MAP = odometry() + true_loops()
SECOND_RUN = odometry(WOKEN + 100, first=WOKEN, drift=0.3, odom_frame="odom_2")
LOOPS = [loop(70 + i, WOKEN + i) for i in range(5, 100, 15)]


def error_of_second_run(keyframes):
    return worst_error((k.stamp_ns, k.pose[:3]) for k in keyframes if k.stamp_ns >= stamp(WOKEN))


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("after", [0, 1, 2, 31])
def test_a_guess_places_the_new_segment_and_leaves_the_old_map_and_the_ids_alone(planar, after):
    without = Run(OLD_MAP, SECOND_RUN, planar=planar)
    run = Run(OLD_MAP, SECOND_RUN[:after], [guess(WOKEN + max(after - 1, 0))], SECOND_RUN[after:], planar=planar)
    assert error_of_second_run(without.keyframes) > 5 and error_of_second_run(run.keyframes) < 0.2
    np.testing.assert_allclose(run.poses[:100, :3], without.poses[:100, :3], atol=0.01)
    assert "places the robot" in run.said(Fault.INITIAL_POSE)[-1]
    assert [status.id for status in run.feed(LOOPS).mapper.snapshot().loops] == list(range(len(true_loops() + LOOPS)))
    assert run.all_accepted and run.error < GOOD_M


def test_map_to_odom_moves_before_the_solver_has_seen_the_guess():
    builder = GraphBuilder(Settings())
    for item in [*OLD_MAP, *SECOND_RUN[:30], replace(guess(WOKEN + 29), stamp_ns=0)]:
        builder.add(item)
    assert builder.keyframes.map_from_odom.compose(to_pose3(SECOND_RUN[29].pose)).equals(truth(WOKEN + 29), 1e-9)


@pytest.mark.parametrize("covariance", [None, np.eye(6) * 1e-9, np.full((6, 6), math.nan)], ids=["0", "tiny", "NaN"])
@pytest.mark.parametrize("at", [0, 150])
def test_loops_overturn_a_wrong_guess_however_sure_it_claims_to_be(at, covariance):
    run = Run(OLD_MAP, SECOND_RUN[:10], [replace(guess(WOKEN + 9, at), covariance=covariance)], SECOND_RUN[10:])
    assert error_of_second_run(run.keyframes) > 5
    run.feed(LOOPS)
    assert run.all_accepted and run.error < GOOD_M and "set aside" in run.said(Fault.INITIAL_POSE)[-1]


def test_a_right_guess_does_not_let_a_false_first_loop_keep_the_true_ones_out():
    false = Loop(stamp(10), stamp(WOKEN + 20), IDENTITY, LOOPS[0].covariance)
    run = Run(OLD_MAP, SECOND_RUN, [guess(WOKEN + 99), false], LOOPS)
    assert run.verdicts[len(true_loops()) :] == [Status.REJECTED] + [Status.ACCEPTED] * len(LOOPS)
    assert run.error < GOOD_M


def test_a_later_guess_replaces_an_earlier_one():
    run = Run(OLD_MAP, SECOND_RUN, [guess(WOKEN + 99, 20), guess(WOKEN + 99, 100), guess(WOKEN + 99)])
    assert error_of_second_run(run.keyframes) < 0.3


def test_a_wrong_guess_does_not_move_a_segment_that_loops_have_placed():
    run = Run(OLD_MAP, SECOND_RUN, LOOPS, [guess(WOKEN + 99, 20)])
    assert run.all_accepted and run.error < GOOD_M and "set aside" in run.said(Fault.INITIAL_POSE)[-1]


def test_a_2d_guess_takes_the_height_of_the_map_there():
    upstairs = [replace(m, pose=(*m.pose[:2], 4.0, *m.pose[3:])) for m in odometry(LAP // 2, drift=0)]
    downhill = [replace(m, pose=(*m.pose[:2], -0.1 * i, *m.pose[3:])) for i, m in enumerate(SECOND_RUN[:21])]
    run = Run(upstairs, downhill, [guess(WOKEN + 20)], keyframe_distance=0.0)
    assert run.poses[-1, 2] == pytest.approx(4.0, abs=0.01)


def test_a_guess_places_a_front_end_that_numbers_its_keyframes():
    first = edges(30)
    second = [replace(e, stamp_ns=e.stamp_ns + stamp(WOKEN)) for e in edges(10, lambda index: 500 + index)]
    run = Run(first, second, [guess(0, at=120)])
    assert math.dist(run.poses[-1, :3], from_gtsam(truth(120))[:3]) < 0.01


@pytest.mark.parametrize(
    ("stream", "words"),
    [
        ([guess(0, 50), *OLD_MAP], "first segment"),
        ([*OLD_MAP, guess(399, 50)], "first segment"),
        ([*OLD_MAP, *SECOND_RUN, replace(guess(WOKEN + 99), frame="odom")], "in the frame 'odom'"),
        ([*OLD_MAP, *SECOND_RUN, replace(guess(WOKEN + 99), pose=(0.0,) * 7)], "zero quaternion"),
    ],
    ids=["empty map", "one segment", "another frame", "no pose"],
)
def test_a_guess_that_cannot_be_used_changes_nothing_and_says_why(stream, words):
    run = Run(stream)
    assert run.keyframes == Run([item for item in stream if not isinstance(item, InitialPose)]).keyframes
    assert any(words in notice.text for notice in run.notices)


def test_a_bag_gives_the_map_that_its_guess_gave_live(tmp_path):
    first, clicked, rest = odometry() + SECOND_RUN[:10], guess(WOKEN + 9), SECOND_RUN[10:]
    header, pose = new_header(clicked.stamp_ns, "map"), new_pose(clicked.pose, clicked.covariance)
    entries = [BagMessage("odom", "odom", m.stamp_ns, odometry_message(m)) for m in first + rest]
    message = new_message(INITIAL_POSE_TYPE, header, pose)
    entries.insert(len(first), BagMessage("initialpose", "/robot/initialpose", clicked.stamp_ns + 1, message))
    with Bag(write_bag(tmp_path / "bag", entries)) as bag:
        keyframes = solve_messages(bag.messages(bag.find_topics({})), Settings()).keyframes
    assert tuple(keyframes) == Run(first, [clicked], rest).keyframes and error_of_second_run(keyframes) < 0.2


def test_a_guess_that_waits_for_odometry_survives_a_restart(tmp_path):
    for stream in (OLD_MAP, [guess(WOKEN)], SECOND_RUN):
        record(tmp_path / "map.db", stream)
    assert error_of_second_run(solved(tmp_path / "map.db").keyframes) < 0.2
