from dataclasses import replace

import gtsam
import numpy as np
import pytest
from mapping.robot import GOOD_M, LAP, Run, flat, loop, odometry, stamp, true_loops

from risam_ros.mapping import IDENTITY, Fault, Odometry, Settings, Status
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3

FLAG = np.eye(6) * 9999


def shifted(messages, by):
    return [replace(m, pose=from_gtsam(to_pose3(by).compose(to_pose3(m.pose)))) for m in messages]


def walk(steps, interval_s):
    pose, messages = gtsam.Pose2(), []
    for i, step in enumerate([(0, 0, 0), *steps]):
        pose = pose.compose(gtsam.Pose2(*step))
        messages.append(Odometry(stamp(0) + round(i * interval_s * 1e9), from_gtsam(pose)))
    return messages


@pytest.mark.parametrize(
    ("change", "fault", "words"),
    [
        ({"pose": (np.nan, 0, 0, 0, 0, 0, 1)}, Fault.BAD_MESSAGE, "not finite"),
        ({"pose": (0, 0, 0, 0, 0, np.inf, 1)}, Fault.BAD_MESSAGE, "not finite"),
        ({"pose": (1, 2, 0, 0, 0, 0, 0)}, Fault.BAD_MESSAGE, "zero quaternion"),
        ({"pose": flat(500), "stamp_ns": stamp(50.5)}, Fault.BAD_MESSAGE, "came straight back"),
        ({"odom_frame": "other", "stamp_ns": stamp(50.5)}, Fault.BAD_MESSAGE, "came straight back"),
        ({"pose": flat(9)}, Fault.STAMP, "has the stamp of the one before"),
        ({"stamp_ns": stamp(47)}, Fault.STAMP, "0.3 s older"),
        ({"stamp_ns": 0}, Fault.STAMP, "older"),
        ({"stamp_ns": stamp(65)}, Fault.STAMP, "dated ahead"),
        ({"stamp_ns": stamp(1e7)}, Fault.STAMP, "dated ahead"),
    ],
)
def test_one_bad_odometry_message_gets_one_warning_and_changes_nothing(change, fault, words):
    messages = odometry(100)
    run = Run(messages[:51], [replace(messages[50], **change)], messages[51:])
    [notice] = [notice for notice in run.notices if not notice.expected]
    assert notice.fault is fault and words in notice.text
    np.testing.assert_array_equal(run.poses, Run(messages).poses)


def test_unnormalised_quaternions_and_leading_slashes_read_like_clean_ones():
    messages = odometry(100)
    odd = [
        replace(m, pose=(*m.pose[:3], *(q * (-3, 0.2)[i % 2] for q in m.pose[3:])), odom_frame="/" * (i % 2) + "odom")
        for i, m in enumerate(messages)
    ]
    run = Run(odd)
    assert all(notice.expected for notice in run.notices)
    np.testing.assert_allclose(run.poses, Run(messages).poses, atol=1e-9)


BREAKS = {
    "reset": lambda old: odometry(first=130),
    "jump": lambda old: shifted(old[130:], flat(40, -7, 2.0)),
    "small jump": lambda old: shifted(old[130:], flat(2.5)),
    "turn on the spot": lambda old: shifted(
        old[130:],
        from_gtsam(
            to_pose3(old[130].pose).compose(to_pose3(flat(0, 0, 1.5))).compose(to_pose3(old[130].pose).inverse())
        ),
    ),
    "new frame": lambda old: odometry(first=130, odom_frame="odom_2"),
    "lost, then found": lambda old: [replace(m, pose=(0,) * 7, covariance=FLAG) for m in old[130:150]] + old[150:],
    "lost, then reset": lambda old: [
        *(replace(m, pose=(0,) * 7, covariance=FLAG) for m in old[130:160]),
        Odometry(stamp(160), IDENTITY, FLAG),
        *odometry(first=160)[1:],
    ],
    "restart after a silence": lambda old: odometry(first=190),
}


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("kind", BREAKS)
def test_a_break_in_the_odometry_starts_a_segment_that_loops_pull_into_place(kind, planar):
    old = odometry()
    run = Run(old[:130], BREAKS[kind](old), planar=planar)
    snapshot = run.mapper.snapshot()
    assert run.segments == 2 and len(snapshot.edges) == len(snapshot.keyframes) - 2
    assert run.said(Fault.NEW_SEGMENT)
    run.feed(m for m in true_loops() if m.from_stamp_ns < stamp(130))
    assert run.all_accepted
    assert run.error < 2 * GOOD_M


def test_until_loops_place_it_a_segment_goes_on_from_where_the_robot_was_last_seen():
    run = Run(odometry(130), odometry(first=130))
    assert np.linalg.norm(np.diff(run.poses[:, :3], axis=0), axis=1).max() < 0.8


@pytest.mark.parametrize("interval_s", [1e-4, 0.01, 1.0])
@pytest.mark.parametrize(
    "steps",
    [
        ([(1, 0, 0)] * 9 + [(1, 0, np.pi / 2)]) * 8,
        ([(0.05, 0, 0)] * 40 + [(0, 0, np.pi / 2)]) * 8,
        [(0.1, 0, 0)] * 30 + [(0, 0, np.pi)] + [(0.1, 0, 0)] * 60,
        [(0, 0, 0)] * 20 + [(4, 0, 0.1)] * 20 + [(0, 0, 0)] * 500 + [(4, 0, 0)],
        [(30, 0, 0)] * 10,
        [(0.01 * 1.3**i, 0, 0) for i in range(25)],
    ],
    ids=["grid", "square corners", "there and back", "stop and go", "long strides", "speeding up"],
)
def test_fast_sparse_or_sharply_turning_odometry_is_no_jump(steps, interval_s):
    messages = walk(steps, interval_s)
    run = Run(messages, keyframe_distance=0.0, keyframe_angle=0.0)
    assert run.segments == 1 and len(run.keyframes) == len(messages)
    assert not run.said(Fault.DOUBTFUL_STEP)


def test_messages_lost_on_the_way_are_no_jump():
    messages = odometry()
    assert Run(messages[:50], messages[90:]).segments == 1


def test_when_time_goes_back_a_new_map_begins_with_its_first_message_and_the_loops_sent_meanwhile():
    messages = odometry()
    run = Run(messages, true_loops(), messages[:2], true_loops(), messages[2:])
    assert "time went back" in run.said(Fault.NEW_MAP)[0]
    assert run.all_accepted and len(run.verdicts) == len(true_loops())
    np.testing.assert_array_equal(run.poses, Run(true_loops(), messages).poses)


@pytest.mark.parametrize("jitter_m", [0.0, 0.01])
def test_a_robot_that_stands_still_for_an_hour_adds_nothing_to_the_graph(jitter_m):
    builder, messages = GraphBuilder(Settings()), odometry(41)
    for message in messages:
        builder.add(message)
    builder.take()
    x, y, *rest = messages[-1].pose
    records = []
    for second, (dx, dy) in enumerate(np.random.default_rng(0).normal(0, jitter_m, (3600, 2)), 1):
        builder.add(Odometry(stamp(40 + 10 * second), (x + dx, y + dy, *rest)))
        if second % 20 == 0:
            builder.add(replace(loop(0, 40), to_stamp_ns=stamp(40 + 10 * second)))
        records += builder.take().records
    kinds = [type(record).__name__ for record in records]
    assert "Keyframe" not in kinds and kinds.count("AttachedLoop") == 1
    assert len(records) < (300 if jitter_m else 3)


def test_a_loop_to_the_middle_of_a_long_halt_finds_the_pose():
    messages = odometry(LAP + 1)
    halt = [replace(messages[-1], stamp_ns=stamp(LAP + i)) for i in range(1, 900)]
    run = Run(messages, halt, [replace(loop(0, LAP), to_stamp_ns=stamp(LAP + 450.5))])
    assert run.verdicts == [Status.ACCEPTED]
