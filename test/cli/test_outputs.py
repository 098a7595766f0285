"""The outputs of `risam solve` beyond the saved map."""

import csv
import re
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from evo.core import metrics, sync
from evo.tools import file_interface
from formats.bags.samples import header, new, tf, write_bag
from formats.graphs.samples import laps
from mapping import robot
from offline.drive import BODY_FROM_LIDAR, LANDMARKS, drive, odometry_entry, read_ply, scan_entry, uncertain

from risam_ros.cli.main import main
from risam_ros.formats import read_graph, write_g2o
from risam_ros.formats.bags.reader import BagMessage
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3


@pytest.fixture
def solve(tmp_path, capsys, monkeypatch):
    """Returns what was printed. The picture takes most of the time, and is tested elsewhere."""
    monkeypatch.setattr("risam_ros.offline.picture.draw_map", lambda path, *_: path.touch())

    def solve(path, *flags, status=0):
        assert main(["solve", str(path), "-o", str(tmp_path / "out"), *map(str, flags)]) == status
        return "".join(capsys.readouterr())

    return solve


@pytest.fixture
def bag(tmp_path):
    return lambda *more, **options: write_bag(tmp_path / "bag", drive(*more, **options))


def loops_in(directory):
    with (directory / "loops.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def evo_error(truth, estimate):
    estimate.align(truth)
    ape = metrics.APE(metrics.PoseRelation.translation_part)
    ape.process_data((truth, estimate))
    return ape.get_statistic(metrics.StatisticsType.rmse)


def printed_errors(text, name):
    return [float(each) for each in re.search(rf"{name}: (\S+) m from odometry alone, (\S+) m corr", text).groups()]


@pytest.mark.parametrize("planar", [True, False])
def test_residuals_are_against_the_final_map_and_a_verdict_can_be_forced(solve, tmp_path, planar):
    graph, false, _ = laps(planar)
    write_g2o(tmp_path / "a.g2o", graph.edges)
    graph = read_graph(tmp_path / "a.g2o")
    right, wrong = 0, [loop.key_to for loop in graph.loops()].index(false[0].key_to)
    solve(tmp_path / "a.g2o", "--accept", wrong, "--reject", right)
    poses = {int(row[0]): to_pose3(row[1:]) for row in np.loadtxt(tmp_path / "out" / "trajectory.tum")}
    rows = loops_in(tmp_path / "out")
    assert (rows[wrong]["status"], rows[right]["status"]) == ("accepted", "rejected")
    for row, loop in zip(rows, graph.loops(), strict=True):
        error = to_pose3(from_gtsam(loop.pose)).between(poses[loop.key_from].between(poses[loop.key_to]))
        assert float(row["residual_m"]) == pytest.approx(np.linalg.norm(error.translation()), 1e-5)
        degrees = np.degrees(np.linalg.norm(gtsam.Rot3.Logmap(error.rotation())))
        assert float(row["residual_deg"]) == pytest.approx(degrees, 1e-5)
    assert "no loop with id 9999" in solve(tmp_path / "a.g2o", "--poses", 3, "--reject", 9999, status=1)


def test_the_error_against_a_tum_truth_is_evos_for_both_trajectories(solve, bag, tmp_path):
    times = [(n, robot.stamp(n) / 1e9 + (0.004, -0.009, 0.02)[n % 3]) for n in range(5, 450)]
    lines = [" ".join(map(str, (time, *from_gtsam(robot.truth(n))))) for n, time in times]
    (tmp_path / "truth.tum").write_text("# time x y z qx qy qz qw\n" + "\n".join(lines) + "\n")
    text = solve(bag(), "--truth", tmp_path / "truth.tum", "--reject", 0)
    assert loops_in(tmp_path / "out")[0]["reason"] == "set by the user"
    truth = file_interface.read_tum_trajectory_file(tmp_path / "truth.tum")
    for name in ("trajectory.tum", "trajectory_full.tum"):
        estimate = file_interface.read_tum_trajectory_file(tmp_path / "out" / name)
        before, after = printed_errors(text, name)
        assert after == pytest.approx(evo_error(*sync.associate_trajectories(truth, estimate)), abs=1e-4)

    assert estimate.num_poses == 2 * robot.LAP
    np.savetxt(tmp_path / "raw.tum", [(message.stamp_ns / 1e9, *message.pose) for message in robot.odometry()])
    raw = file_interface.read_tum_trajectory_file(tmp_path / "raw.tum")
    assert before == pytest.approx(evo_error(*sync.associate_trajectories(truth, raw)), abs=1e-4)
    assert after < before / 2


def test_a_kitti_truth_goes_by_line_and_one_that_does_not_fit_loses_no_map(solve, tmp_path):
    graph, _, _ = laps(planar=False)
    write_g2o(tmp_path / "a.g2o", graph.edges)
    rows = [pose.matrix()[:3].ravel() for pose in graph.dead_reckoning().values()]
    np.savetxt(tmp_path / "short.txt", rows[:-1])
    assert "needs a line for each pose" in solve(tmp_path / "a.g2o", "--truth", tmp_path / "short.txt", status=1)
    assert (tmp_path / "out" / "report.html").exists()

    np.savetxt(tmp_path / "truth.txt", rows)
    text = solve(tmp_path / "a.g2o", "--truth", tmp_path / "truth.txt", "--kitti")
    files = tmp_path / "truth.txt", tmp_path / "out" / "trajectory.kitti"
    expected = evo_error(*map(file_interface.read_kitti_poses_file, files))
    assert expected > 0.01 and printed_errors(text, "trajectory.tum") == pytest.approx([0, expected], abs=1e-4)


def test_outputs_that_an_earlier_run_left_behind_are_kept_and_named(solve, bag, tmp_path):
    assert "earlier run" not in solve(bag(scan_entry(5)), "--cloud", "points", "--kitti")
    (tmp_path / "out" / "notes.txt").touch()
    write_g2o(tmp_path / "a.g2o", laps(planar=True)[0].edges)
    assert "may not fit this map: cloud.ply, trajectory.kitti, trajectory_full.tum\n" in solve(tmp_path / "a.g2o")
    assert (tmp_path / "out" / "cloud.ply").exists()


def landmark_errors(directory):
    points = read_ply(directory / "cloud.ply")
    return np.linalg.norm(points[:, :3] - LANDMARKS[points[:, 3].astype(int) - 1], axis=1)


@pytest.mark.parametrize("topic", ["tf_static", "tf"])
def test_scans_between_poses_land_on_the_landmarks_through_a_mount_that_is_recorded_late(solve, bag, tmp_path, topic):
    scans = [scan_entry(index + 0.4) for index in range(-20, 390, 10)]
    mount = tf(topic, robot.stamp(100), "base_link", "lidar", BODY_FROM_LIDAR)
    text = solve(bag(*scans, mount, drift=0.0), "--cloud", "points", "--voxel", 0.001)
    assert landmark_errors(tmp_path / "out").max() < 0.01
    assert "left out 2 scans: the map has no pose" in text and "TF has no" not in text


def test_scans_in_the_odom_frame_are_corrected(solve, bag, tmp_path):
    odometry = robot.odometry()
    drifts = {n: robot.truth(n).compose(to_pose3(odometry[n].pose).inverse()) for n in range(0, 400, 10)}
    solve(bag(*(scan_entry(n, "odom", drift) for n, drift in drifts.items())), "--cloud", "/points", "--voxel", 0.001)
    raw = [np.linalg.norm(drift.transformTo(point) - point) for drift in drifts.values() for point in LANDMARKS]
    assert landmark_errors(tmp_path / "out").max() < max(raw) / 2


def test_scans_of_an_earlier_map_and_scans_dated_back_are_left_out(solve, tmp_path):
    elsewhere = gtsam.Pose3(gtsam.Rot3(), [50, 0, 0])
    first = [*map(odometry_entry, robot.odometry(900, drift=0.0)), scan_entry(100, "base_link", elsewhere)]
    second = [*map(odometry_entry, robot.odometry(300, drift=0.0))]
    second += [scan_entry(n, "base_link", robot.truth(n)) for n in (10, 100, 200)]
    second.append(replace(scan_entry(150, "base_link", elsewhere), recorded_ns=robot.stamp(250)))
    entries = first + [replace(entry, recorded_ns=entry.recorded_ns + 10**12) for entry in second]
    text = solve(write_bag(tmp_path / "bag", sorted(entries, key=lambda entry: entry.recorded_ns)), "--cloud", "points")
    assert "1 scans: they belong to an earlier map" in text and "1 scans: they are dated before" in text
    assert landmark_errors(tmp_path / "out").max() < 0.01


def test_scans_are_placed_between_the_keyframes_of_a_front_end_that_sends_only_edges(solve, tmp_path):
    def edge(n):
        step = uncertain(from_gtsam(robot.truth(n).between(robot.truth(n + 1))), np.zeros(36))
        message = new("risam_ros/Edge", header=header(robot.stamp(n + 1)), type=0, key_from=n, key_to=n + 1, pose=step)
        return BagMessage("edge", "edge", robot.stamp(n + 1), message)

    scan = scan_entry(20.5, "body", robot.truth(20.5))
    solve(write_bag(tmp_path / "bag", [*map(edge, range(30)), scan], "ros1"), "--cloud", "points")
    errors = landmark_errors(tmp_path / "out")
    assert len(errors) == 3 and errors.max() < 0.01


def test_a_cloud_with_no_mount_or_no_topic_is_explained(solve, bag):
    path = bag(scan_entry(5))
    assert "/points (1 messages)" in solve(path, "--cloud", "scan", status=1)
    assert "TF has no transform from the robot's body to 'lidar'" in solve(path, "--cloud", "points")
    assert "only with --cloud" in solve(path, "--voxel", 1, status=2)
