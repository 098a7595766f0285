from dataclasses import replace

import gtsam
import numpy as np
import pytest
from mapping.robot import (
    GOOD_M,
    LAP,
    LOOP_COVARIANCE,
    Run,
    edges,
    false_loops,
    flat,
    loop,
    loop_edge,
    odometry,
    stamp,
    true_loops,
    truth,
)

from risam_ros import UnknownIdError
from risam_ros.mapping import IDENTITY, Edge, Fault, Loop, Status, Transform
from risam_ros.mapping.model.geometry import from_gtsam, separation, to_pose3

BODY_FROM_MOUNT = gtsam.Pose3(gtsam.Rot3.Yaw(0.3), np.array([0.5, 0.2, 1.0]))
MOUNT_FROM_CAMERA = gtsam.Pose3(gtsam.Rot3.Ypr(-np.pi / 2, 0, -np.pi / 2), np.array([0.1, 0, 0]))
BODY_FROM_CAMERA = BODY_FROM_MOUNT.compose(MOUNT_FROM_CAMERA)
MOUNTING = [
    Transform("/base_link", "mount", from_gtsam(BODY_FROM_MOUNT)),
    Transform("mount", "/camera", from_gtsam(MOUNT_FROM_CAMERA)),
]


def reverse(m):
    return replace(
        m, from_stamp_ns=m.to_stamp_ns, to_stamp_ns=m.from_stamp_ns, pose=from_gtsam(to_pose3(m.pose).inverse())
    )


def in_camera(m):
    pose = BODY_FROM_CAMERA.inverse().compose(to_pose3(m.pose)).compose(BODY_FROM_CAMERA)
    return replace(m, pose=from_gtsam(pose), frame="/camera")


@pytest.mark.parametrize("planar", [False, True])
def test_true_loops_mend_the_map_and_false_ones_leave_it_alone(planar):
    clean = Run(odometry(), true_loops(), planar=planar)
    run = Run(odometry(), false_loops(), true_loops(), planar=planar)
    assert run.verdicts == [Status.REJECTED] * 3 + [Status.ACCEPTED] * len(true_loops())
    assert run.error < GOOD_M
    np.testing.assert_allclose(run.poses[:, :3], clean.poses[:, :3], atol=0.02)


def test_one_loop_closes_after_ordinary_drift():
    messages = odometry(LAP + 1, drift=2)
    run = Run(messages, [loop(0, LAP, None)])
    assert run.all_accepted
    assert np.linalg.norm(run.poses[-1, :3]) < np.linalg.norm(messages[-1].pose[:3]) / 4


@pytest.mark.parametrize(("a", "b"), [(1, 207), (6.5, 210.25), (207, 2)])
def test_a_loop_between_keyframes_or_between_messages_is_carried_to_keyframes_by_the_odometry(a, b):
    snapshot = Run(odometry(drift=0), [loop(a, b)]).mapper.snapshot()
    edge, poses = snapshot.edges[-1], {k.id: to_pose3(k.dead_reckoned) for k in snapshot.keyframes}
    assert edge.loop_id == 0
    assert sum(separation(edge.pose, from_gtsam(poses[edge.from_id].between(poses[edge.to_id])))) < 2e-3


def test_loops_that_come_before_their_poses_wait_and_give_the_same_map():
    early, late = Run(true_loops(), odometry()), Run(odometry(), true_loops())
    assert [s.status for s in early.statuses[: len(true_loops())]] == [Status.WAITING] * len(true_loops())
    assert "has been seen yet" in early.statuses[0].reason
    assert early.all_accepted
    np.testing.assert_allclose(early.poses[:, :3], late.poses[:, :3], atol=0.01)


def test_reversed_loops_give_the_same_map():
    run = Run(odometry(), map(reverse, true_loops()))
    assert run.all_accepted
    np.testing.assert_allclose(run.poses[:, :3], Run(odometry(), true_loops()).poses[:, :3], atol=0.02)


@pytest.mark.parametrize("early", [False, True])
def test_a_repeat_does_not_count_twice_even_reversed_or_measured_again_nearby(early):
    first = loop(0, LAP)
    repeats = [first, reverse(first), replace(first, pose=flat(0.01, 0.01, 0.002)), loop(1, LAP + 1)]
    run = Run([first, *repeats], odometry()) if early else Run(odometry(), [first, *repeats])
    assert run.verdicts == [Status.ACCEPTED] + [Status.REPEATED] * 4
    assert all("id 0" in status.reason for status in run.mapper.snapshot().loops[1:])
    np.testing.assert_allclose(run.poses, Run(odometry(), [first]).poses, atol=1e-3)


def test_a_false_loop_cannot_second_itself():
    run = Run(odometry(), false_loops()[:1] * 30)
    assert run.verdicts == [Status.REJECTED] + [Status.REPEATED] * 29


def test_a_true_loop_is_no_repeat_of_a_false_one_between_the_same_poses():
    run = Run(odometry(), true_loops(), [Loop(stamp(10), stamp(290), IDENTITY), loop(10, 290)])
    assert run.verdicts[-2:] == [Status.REJECTED, Status.ACCEPTED]


@pytest.mark.parametrize(
    ("bad", "reason"),
    [
        (loop(7, 7), "to itself"),
        (loop(4, 6), "same keyframe"),
        (loop(-50, 30), "no pose was ever seen at 995.000 s"),
        (loop(0, 150), "no pose was ever seen at 1015.000 s"),
        (replace(loop(0, 30), pose=(np.nan, 0, 0, 0, 0, 0, 1)), "not finite"),
        (replace(loop(0, 30), pose=(1, 0, 0, 0, 0, 0, 0)), "zero quaternion"),
        (replace(loop(0, 30), pose=(1e200, 0, 0, 0, 0, 0, 1)), "from its origin"),
        (Edge(3, 3, IDENTITY, is_loop=True), "to itself"),
    ],
)
def test_an_unusable_loop_is_refused_with_its_reason_and_changes_nothing(bad, reason):
    messages = odometry()
    run = Run(messages[:100], messages[190:])
    before = run.poses
    [status] = run.feed([bad]).statuses
    assert status.status is Status.REFUSED and reason in status.reason
    [said] = run.said(Fault.LOOP_REFUSED)
    assert reason in said
    np.testing.assert_array_equal(run.poses, before)


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("variance", [1e-300, 1e-6, 1e300])
def test_an_absurd_loop_neither_breaks_nor_bends_the_map(variance, planar):
    run = Run(
        odometry(), [Loop(stamp(10), stamp(290), flat(6e7, -6e7, 3), np.eye(6) * variance)], true_loops(), planar=planar
    )
    assert run.verdicts[0] is Status.REJECTED and run.error < GOOD_M


@pytest.mark.parametrize("planar", [False, True])
def test_loops_in_a_camera_frame_wait_for_tf_and_then_give_the_same_map(planar):
    run = Run(odometry(), map(in_camera, true_loops()), planar=planar)
    assert set(run.verdicts) == {Status.WAITING} and "'camera'" in run.statuses[0].reason
    run.feed(MOUNTING)
    assert run.all_accepted
    np.testing.assert_allclose(run.poses[:, :3], Run(odometry(), true_loops(), planar=planar).poses[:, :3], atol=0.02)


def test_a_camera_loops_covariance_is_carried_over_so_that_an_error_costs_the_same_in_both_frames():
    stated, twist = np.diag([1e-4, 4e-4, 0.09, 1e-3, 1e-5, 1e-4]), np.array([0.01, -0.02, 0.03, 0.04, 0.01, -0.02])
    run = Run(MOUNTING, odometry(drift=0), [replace(in_camera(loop(0, 40)), covariance=stated)])
    edge = run.mapper.snapshot().edges[-1]
    camera_moved = truth(40).compose(BODY_FROM_CAMERA).compose(gtsam.Pose3.Expmap(np.roll(twist, 3)))
    in_body = np.roll(
        gtsam.Pose3.Logmap(to_pose3(edge.pose).between(camera_moved.compose(BODY_FROM_CAMERA.inverse()))), 3
    )
    assert in_body @ edge.information(False) @ in_body == pytest.approx(twist @ np.linalg.inv(stated) @ twist)


def test_a_frame_reached_only_through_odom_is_not_taken_for_a_sensor_on_the_robot():
    tree = [Transform("odom", "base_link", IDENTITY), Transform("odom", "camera", IDENTITY)]
    assert Run(tree, odometry(), [in_camera(loop(0, LAP))]).verdicts == [Status.WAITING]


def test_past_the_limit_of_waiting_loops_comes_a_refusal_and_those_that_wait_are_kept():
    run = Run(true_loops(), odometry(), limits_waiting=5)
    assert run.verdicts == [Status.ACCEPTED] * 5 + [Status.REFUSED] * (len(true_loops()) - 5)
    assert "limits.waiting" in run.said(Fault.LIMIT)[0]


@pytest.mark.parametrize("key", [lambda i: i, lambda i: 2**64 - 1 - i * 2**50], ids=["small", "huge"])
def test_edges_make_the_map_whatever_their_keys(key):
    loops = [loop_edge(i, i + 51, key) for i in range(0, 48, 4)]
    run = Run(loops[:3], edges(100, key), loops[3:], [Edge(key(5), key(80), IDENTITY, LOOP_COVARIANCE, is_loop=True)])
    assert run.verdicts == [Status.ACCEPTED] * len(loops) + [Status.REJECTED]
    assert {k.key for k in run.keyframes} == {key(i) for i in range(100)}
    assert np.linalg.norm(run.poses[-1, :3] - truth(396).translation()) < GOOD_M


def test_odometry_edges_may_come_reversed_repeated_and_out_of_order():
    chain = edges(30)
    turned = replace(chain[5], key_from=6, key_to=5, pose=from_gtsam(to_pose3(chain[5].pose).inverse()))
    run = Run(chain[:5], [turned], chain[20:], chain[:20], chain)
    assert len(run.mapper.snapshot().edges) == 29
    found = np.array([k.pose[:3] for k in sorted(run.keyframes, key=lambda k: k.key)])
    np.testing.assert_allclose(found, Run(chain).poses[:, :3], atol=0.01)


def test_loops_by_time_attach_to_keyframes_that_came_as_edges():
    run = Run(edges(100), odometry(), [m for m in true_loops() if m.from_stamp_ns > stamp(4)], keyframe_from_odom=False)
    assert run.all_accepted and len(run.keyframes) == 100
    assert np.linalg.norm(run.poses[-1, :3] - truth(396).translation()) < GOOD_M


def test_keyframes_from_both_odom_and_edges_are_kept_with_a_warning():
    run = Run(odometry(40), edges(10))
    assert len(run.keyframes) == 20
    assert "keyframe.from_odom" in run.said(Fault.TWO_SOURCES)[0]


def test_an_override_forces_a_loop_out_and_a_release_has_it_judged_again():
    run = Run(odometry(), [loop(0, LAP)])
    closed = run.poses
    assert run.mapper.override(0, False).statuses[-1].status is Status.REJECTED
    np.testing.assert_allclose(run.poses[:, :3], Run(odometry()).poses[:, :3], atol=0.02)
    assert run.mapper.override(0, None).statuses[-1].status is Status.ACCEPTED
    np.testing.assert_allclose(run.poses[:, :3], closed[:, :3], atol=0.02)
    with pytest.raises(UnknownIdError, match="no loop or fix with id 7"):
        run.mapper.override(7, True)
