"""One node serves this file, and is reset between tests."""

import itertools
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
import pytest
import yaml
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from mapping.robot import (
    GOOD_M,
    LAP,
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
    worst_error,
)
from mapping.solving.test_uncertainty import solved
from mapping.solving.tour import Tour
from nav_msgs.msg import Odometry as OdometryMessage
from ros.harness import BEST_EFFORT, LATCHED, RELIABLE, Rig, message_of
from tf2_msgs.msg import TFMessage

from risam_ros.mapping import Fix, Odometry, Source, Status, Transform
from risam_ros.mapping.intake.messages import pose_from, stamp_ns, transform_pose_from
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3
from risam_ros.msg import LoopStatus
from risam_ros.srv import OverrideLoop, Save

LOOPS = sorted(true_loops() + false_loops(), key=lambda m: m.to_stamp_ns)


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    return tmp_path_factory.mktemp("maps")


@pytest.fixture(scope="module")
def running(maps):
    with Rig({"odometry.reliable": True, "save_directory": maps}) as rig:
        yield rig


@pytest.fixture
def rig(running):
    return running.afresh()


def test_odometry_and_loops_come_back_as_the_right_map_and_the_same_as_offline(rig):
    messages = odometry()
    rig.play(messages, LOOPS)
    offline = Run(messages, LOOPS)
    assert worst_error(zip(rig.stamps, rig.poses[:, :3], strict=True)) < GOOD_M
    np.testing.assert_allclose(rig.poses[:, :3], offline.poses[:, :3], atol=0.01)
    assert rig.stamps == [keyframe.stamp_ns for keyframe in offline.keyframes]
    assert rig.heard["path"][-1].header.frame_id == "map"
    assert [status.status for status in rig.verdicts.values()] == offline.verdicts
    assert all(status.reason and status.chi2 >= 0 for status in rig.verdicts.values())
    assert rig.lines == {"accepted": len(true_loops()), "rejected": len(false_loops())}
    assert (rig.diagnostics["accepted"], rig.diagnostics["rejected"]) == (len(true_loops()), len(false_loops()))
    rig.wait_for(lambda: len(rig.heard["odometry"]) >= len(messages))
    assert [stamp_ns(m.header.stamp) for m in rig.heard["odometry"]] == [m.stamp_ns for m in messages]
    assert not rig.logged(r"WARN|ERROR") or rig.logged("silence")


def test_corrected_odometry_and_tf_agree_with_the_map_and_tf_is_dated_ahead(rig):
    *messages, last = odometry()
    rig.play(messages, LOOPS)
    rig.wait_for(lambda: len(rig.heard["odometry"]) == len(messages))
    rig.forget()
    rig.send([last])
    [corrected] = rig.wait_for(lambda: rig.heard["odometry"])
    map_from_body = to_pose3(pose_from(corrected.pose.pose))
    assert (corrected.header.frame_id, corrected.child_frame_id) == ("map", "base_link")
    assert map_from_body.range(truth(2 * LAP - 1)) < GOOD_M < to_pose3(last.pose).range(truth(2 * LAP - 1))

    link = rig.wait_for(lambda: rig.transforms)[-1]
    assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
    assert to_pose3(transform_pose_from(link.transform)).compose(to_pose3(last.pose)).equals(map_from_body, 1e-3)
    rig.wait_for(lambda: stamp_ns(rig.transforms[-1].header.stamp) > rig.node.get_clock().now().nanoseconds)


def test_every_odd_loop_gets_a_verdict_with_its_reason(rig):
    rig.play(odometry(), [loop(0, LAP), loop(0, LAP), loop(9, 9), loop(-90, 20), loop(5, 5000)])
    verdicts = list(rig.verdicts.values())
    assert [s.status for s in verdicts] == [
        Status[n] for n in ("ACCEPTED", "REPEATED", "REFUSED", "REFUSED", "WAITING")
    ]
    assert "itself" in verdicts[2].reason and stamp_ns(verdicts[3].from_stamp) == stamp(-90)
    assert rig.lines == {"accepted": 1, "rejected": 0}


def test_the_status_messages_numbers_are_mappings():
    assert all(getattr(LoopStatus, status.name) == status for status in Status)
    assert all(getattr(LoopStatus, f"SOURCE_{source.name}") == source for source in Source)


def test_each_kind_of_malformed_message_gets_one_warning_and_changes_nothing(rig):
    messages = odometry(100)
    rig.send(messages[:50], [replace(messages[50], pose=(np.nan, 0, 0, 0, 0, 0, 1))] * 20)
    rig.send([replace(messages[50], pose=(0,) * 7)], messages[50:])
    topic, unknown_type = message_of(edges(2)[0])
    unknown_type.type = 7
    rig.publish(topic, unknown_type)
    rig.settle()
    assert [len(rig.logged(f"WARN.*{words}")) for words in ("not finite", "zero quaternion", "type 7")] == [1, 1, 1]
    np.testing.assert_allclose(rig.poses, Run(messages).poses, atol=1e-9)
    rig.wait_for(lambda: len(rig.heard["odometry"]) >= len(messages))
    assert np.isfinite([pose_from(m.pose.pose) for m in rig.heard["odometry"]]).all()


def test_edges_with_huge_keys_make_a_map(rig):
    def key(index):
        return 2**64 - 1 - index

    rig.play(edges(60, key), [loop_edge(1, 51, key)])
    [status] = rig.verdicts.values()
    assert (status.accepted, status.key_from, status.key_to, status.source) == (True, key(1), key(51), Source.EDGE)
    assert len(rig.poses) == 60


def test_a_loop_in_a_lidar_frame_takes_its_extrinsic_from_tf_static(rig):
    body_from_lidar = gtsam.Pose3(gtsam.Rot3.Ypr(2.0, 0.1, 3.0), np.array([0.4, 0.1, 1.2]))
    in_lidar = truth(0).compose(body_from_lidar).between(truth(LAP + 20).compose(body_from_lidar))
    rig.play(odometry(drift=0), [replace(loop(0, LAP + 20), pose=from_gtsam(in_lidar), frame="/lidar")])
    assert [status.status for status in rig.verdicts.values()] == [Status.WAITING]
    rig.send([Transform("base_link", "lidar", from_gtsam(body_from_lidar))])
    rig.wait_for(lambda: rig.lines["accepted"])
    assert worst_error(zip(rig.stamps, rig.poses[:, :3], strict=True)) < 1e-3


def test_corrected_odometry_does_not_jump_when_the_front_end_resets(rig):
    rig.play(odometry(130), odometry(160, first=130))
    rig.wait_for(lambda: len(rig.heard["odometry"]) == 160)
    positions = [pose_from(m.pose.pose)[:3] for m in rig.heard["odometry"]]
    assert np.linalg.norm(np.diff(positions, axis=0), axis=1).max() < 0.25
    assert rig.logged("WARN.*new segment")


def test_a_bag_that_loops_begins_a_new_map_and_says_so(rig):
    rig.play(odometry(), odometry(100))
    assert len(rig.poses) == 25
    assert len(rig.logged("WARN.*time went back.*new map")) == 1


def test_fixes_are_heard_and_answered(rig):
    rig.play(odometry(20))
    rig.send([Fix(stamp(8), 48.0, 11.0, 500.0), Fix(stamp(12), 0.0, 0.0, 0.0, has_fix=False)])
    rig.wait_for(lambda: len(rig.verdicts) == 2)
    assert [(s.source, s.status) for s in rig.verdicts.values()] == [
        (Source.FIX, Status.WAITING),
        (Source.FIX, Status.REFUSED),
    ]


def test_a_burst_of_thousands_of_messages_loses_none(rig):
    line = [Odometry(stamp(i), flat(0.1 * i)) for i in range(5500)]
    rig.play(line)
    assert len(rig.poses) == 1100 and rig.diagnostics["messages_lost"] == 0


def test_a_reliable_node_says_what_to_do_about_best_effort_odometry(rig):
    publisher = rig.node.create_publisher(OdometryMessage, "odom", BEST_EFFORT)
    rig.wait_for(lambda: rig.logged(rf"WARN.*{rig.namespace}/odom .*set odometry.reliable to false"))
    rig.node.destroy_publisher(publisher)


def test_the_nodes_shared_memory_has_room_for_a_long_path(running):
    segments = re.findall(
        r"/dev/shm/fast(?:dds|rtps)_[0-9a-f]+$", Path(f"/proc/{running.process.pid}/maps").read_text(), re.M
    )
    if not segments:
        pytest.skip("Fast DDS's shared memory is not in use")
    assert max(Path(segment).stat().st_size for segment in segments if Path(segment).exists()) > 4_000_000


def test_an_override_forces_a_loop_out_or_in_and_the_map_follows(rig):
    rig.play(odometry(), [loop(0, LAP)])
    [number], closed = rig.verdicts, rig.poses
    assert rig.call(OverrideLoop, "override_loop", id=number, accept=False).success
    rig.settle()
    assert rig.lines == {"accepted": 0, "rejected": 1} and not rig.verdicts[number].accepted
    np.testing.assert_allclose(rig.poses[:, :3], Run(odometry()).poses[:, :3], atol=0.02)
    assert rig.call(OverrideLoop, "override_loop", id=number, accept=True).success
    rig.settle()
    np.testing.assert_allclose(rig.poses[:, :3], closed[:, :3], atol=0.02)
    refusal = rig.call(OverrideLoop, "override_loop", id=2**64 - 1)
    assert not refusal.success and "no loop" in refusal.message


def test_save_writes_the_map_beneath_its_directory_and_nowhere_else(rig, maps, tmp_path):
    assert "empty" in rig.call(Save, "save").message
    rig.play(odometry(), LOOPS)
    assert rig.call(Save, "save", path="day 1/hall").success
    np.testing.assert_allclose(np.loadtxt(maps / "day 1/hall/trajectory.tum")[:, 1:4], rig.poses[:, :3], atol=1e-5)
    assert {"graph.g2o", "loops.csv"} <= {file.name for file in (maps / "day 1/hall").iterdir()}

    (maps / "link").symlink_to(tmp_path)
    for path in (str(tmp_path), f"../{tmp_path.name}", "link/inside"):
        refusal = rig.call(Save, "save", path=path)
        assert not refusal.success and "outside save_directory" in refusal.message
    assert not list(tmp_path.iterdir())
    assert not rig.call(Save, "save", path="day 1/hall/trajectory.tum").success


def test_the_manuals_publisher_closes_its_loop(rig):
    manual = (Path(__file__).parents[3] / "docs/front-ends.md").read_text()
    program = re.findall(r"```python\n(.*?)```", manual, re.DOTALL)[0]
    arguments = ["--ros-args", "-r", f"__ns:={rig.namespace}", "--disable-external-lib-logs"]
    subprocess.run([sys.executable, "-c", program, *arguments], check=True, timeout=90)
    rig.wait_for(lambda: rig.lines["accepted"])
    assert np.linalg.norm(rig.poses[-1, :3] - rig.poses[0, :3]) < 0.15


def test_a_doubt_is_on_diagnostics_until_the_slip_behind_it_is_mended_and_drawn(rig):
    tour = Tour(laps=2.2).slip(152, 168, scale=0.1)
    loops = tour.true_loops(2, unseen=range(152, 168))
    before_slip = sum(message.to_stamp_ns < tour.odometry()[152].stamp_ns for message in loops)
    rig.play(tour.odometry(), loops[: before_slip + 8])
    assert "of the rejected loops in it, is about as likely" in rig.diagnostics["doubts"]
    assert rig.heard["diagnostics"][-1].status[0].level == DiagnosticStatus.WARN
    assert rig.logged("WARN.*the map is in doubt") and not rig.lines.get("slips")

    rig.play(loops[before_slip + 8 :])
    assert rig.wait_for(lambda: rig.lines.get("slips")) == 1
    [marker] = (marker for marker in rig.heard["markers"][-1].markers if marker.ns == "slips")
    assert all(min(pose.range([p.x, p.y, p.z]) for pose in tour.truth[152:169]) < 2 for p in marker.points)
    assert rig.diagnostics["doubts"].startswith("the odometry slipped") and "in doubt" not in rig.diagnostics["doubts"]
    assert "odometry.translation_sigma" in rig.diagnostics["learnt"]
    assert rig.logged("WARN.*the odometry slipped")


def test_the_pose_for_a_filter_has_the_maps_covariance_and_pauses_while_the_robot_is_lost(rig):
    poses, messages = [], odometry()
    subscription = rig.node.create_subscription(PoseWithCovarianceStamped, "risam/pose", poses.append, RELIABLE)

    def since(index):
        return [pose for pose in poses if stamp_ns(pose.header.stamp) >= stamp(index)]

    rig.play(messages[: LAP - 1])
    still = (replace(messages[LAP - 1], stamp_ns=stamp(LAP - 1) + tick) for tick in itertools.count())
    rig.wait_for(lambda: since(LAP - 1), meanwhile=lambda: rig.send([next(still)]))
    before = since(LAP - 1)[0].pose.covariance.reshape(6, 6)
    estimator = solved(messages[:LAP])
    expected = estimator.covariance_of(estimator.size - 1)
    assert before[:3, :3].trace() == pytest.approx(expected[:3, :3].trace(), rel=0.2)
    # Where the circle closes, a heading error on the way has moved the robot along the map's x more than along y.
    assert before[0, 0] > 1.5 * before[1, 1] and np.linalg.eigvalsh(before).min() > 0

    rig.play(messages[LAP : LAP + 40], true_loops()[:2])
    rig.send([messages[LAP + 40]])
    (closed,) = rig.wait_for(lambda: since(LAP + 40))
    assert closed.header.frame_id == "map" and truth(LAP + 40).range(pose_from(closed.pose.pose)[:3]) < GOOD_M
    assert closed.pose.covariance[0] < before[0, 0] / 3

    rig.play(odometry(LAP + 70, first=LAP + 41))
    assert not since(LAP + 43)
    rig.node.destroy_subscription(subscription)


def test_two_publishers_of_the_odometry_are_named_in_the_log_and_on_diagnostics(rig):
    both = odometry(), odometry(drift=-1.0)
    rig.play(both[n % 2][n] for n in range(LAP))
    assert rig.logged(r"WARN.*two publishers alternate.*\[two-sources\]")
    assert rig.health[0] == DiagnosticStatus.WARN and rig.health[1].startswith("two publishers")


def test_rvizs_first_view_is_from_a_frame_above_the_whole_map(rig):
    heard = []
    subscription = rig.node.create_subscription(TFMessage, "tf_static", heard.append, LATCHED)
    view = yaml.safe_load((Path(__file__).parents[3] / "config/risam.rviz").read_text())["Visualization Manager"]
    camera = view["Views"]["Current"]
    rig.play(Odometry(stamp(i), flat(0.5 * i, 0.1 * i)) for i in range(400))

    def sees_all():
        links = [link for m in heard for link in m.transforms if link.child_frame_id == camera["Target Frame"]]
        x, y, z = transform_pose_from(links[-1].transform)[:3] if links else (0, 0, 0)
        return 0.6 < np.abs(rig.poses[:, :2] - [x, y]).max() / ((z + camera["Distance"]) * np.tan(np.pi / 8)) < 1

    assert rig.wait_for(sees_all)
    rig.node.destroy_subscription(subscription)
