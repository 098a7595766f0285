import csv
import subprocess
import sys
from dataclasses import replace

import gtsam
import numpy as np
import pytest
import yaml
from evo.tools import file_interface
from formats.bags.samples import (
    EVERY_POSE,
    SECOND,
    START_NS,
    header,
    kimera_messages,
    new,
    rtabmap_messages,
    tf,
    write_bag,
)
from formats.graphs.samples import assert_same_graph, ends, laps, optimum
from mapping.solving.tour import Tour
from matplotlib.image import imread
from offline.drive import loop_entry, odometry_entry
from pymap3d import enu2geodetic

from risam_ros.cli.main import main
from risam_ros.formats import PoseGraph, read_graph, write_g2o
from risam_ros.formats.bags.front_end import PERIOD_NS, graph_messages
from risam_ros.formats.bags.reader import BagMessage
from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.intake import messages
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3

EVERY_POSE_FLAGS = [f"-p{name}:={value}" for name, value in EVERY_POSE.items()]


class Output:
    """What `risam solve` wrote, as evo and the csv module read it."""

    def __init__(self, directory):
        self.directory = directory
        self.trajectory = file_interface.read_tum_trajectory_file(directory / "trajectory.tum")
        with (directory / "loops.csv").open(newline="") as file:
            self.loops = list(csv.DictReader(file))

    def ends(self, status, shift=0):
        rows = (row for row in self.loops if row["status"] == status)
        return sorted((int(row["key_from"]) - shift, int(row["key_to"]) - shift) for row in rows)

    def assert_right(self, graph, false, shift=0, tolerance=0.02):
        assert self.ends("rejected", shift) == ends(false)
        assert self.ends("accepted", shift) == ends(set(graph.loops()) - set(false))
        assert self.trajectory.check()[0]
        np.testing.assert_allclose(self.trajectory.positions_xyz, optimum(graph, false), atol=tolerance)


@pytest.fixture
def solve(tmp_path):
    def solve(path, *flags):
        assert main(["solve", str(path), "-o", str(tmp_path / "out"), *flags]) == 0
        return Output(tmp_path / "out")

    return solve


@pytest.fixture
def graph_file(tmp_path):
    def write(edges):
        write_g2o(tmp_path / "in.g2o", edges)
        return tmp_path / "in.g2o"

    return write


@pytest.mark.parametrize("planar", [True, False])
def test_a_graph_file_gives_the_map_of_its_true_loops_in_files_that_others_read(solve, graph_file, capsys, planar):
    graph, false, _ = laps(planar)
    path = graph_file(graph.edges)
    output = solve(path, "--kitti")
    output.assert_right(graph, false)
    assert output.trajectory.timestamps.tolist() == graph.keys()
    assert f"73 poses; 31 loops: 25 accepted, {len(false)} rejected" in capsys.readouterr().out

    lines = path.read_text().splitlines()
    assert all(lines[int(row["line"]) - 1].split()[1:3] == [row["key_from"], row["key_to"]] for row in output.loops)
    kitti = file_interface.read_kitti_poses_file(output.directory / "trajectory.kitti")
    np.testing.assert_allclose(kitti.poses_se3, output.trajectory.poses_se3, atol=1e-9)
    assert imread(output.directory / "map.png").std() > 0.02

    saved = output.directory / "graph.g2o"
    assert_same_graph(read_graph(saved), PoseGraph.from_edges(set(graph.edges) - set(false)))
    factors, values = gtsam.readG2o(str(saved), not planar)
    best = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    assert factors.error(values) == pytest.approx(factors.error(best), rel=0.05)


def test_the_time_of_a_pose_is_its_vertex_id(solve, graph_file):
    edges = [replace(e, key_from=5 * e.key_from + 100, key_to=5 * e.key_to + 100) for e in laps()[0].edges]
    assert solve(graph_file(edges), "--poses", "3").trajectory.timestamps.tolist() == [100, 105, 110]


def test_a_repeated_false_loop_does_not_second_itself(solve, graph_file):
    graph, false, _ = laps()
    output = solve(graph_file([*graph.edges, *false, *(edge.reversed() for edge in false)]))
    output.assert_right(graph, false)
    assert len(output.ends("repeated")) == 2 * len(false)


def test_a_graph_that_lacks_an_odometry_edge_is_joined_by_its_loops(solve, graph_file, capsys):
    graph, false, _ = laps()
    graph = PoseGraph.from_edges(edge for edge in graph.edges if not (edge.odometry and edge.key_to == 31))
    solve(graph_file(graph.edges)).assert_right(graph, false, tolerance=0.05)
    assert "(the first is 31) have no odometry" in capsys.readouterr().err


@pytest.mark.parametrize(("storage", "planar"), [("mcap", True), ("sqlite3", False), ("ros1", False)])
def test_a_bag_gives_the_map_of_its_true_loops(solve, tmp_path, storage, planar):
    graph, false, _ = laps(planar)
    bag = write_bag(tmp_path / "run", graph_messages(graph, START_NS), storage)
    (tmp_path / "params.yaml").write_text(f"risam:\n  ros__parameters:\n    planar: {planar}\n    keyframe.distance: 9")
    output = solve(bag, "--params-file", str(tmp_path / "params.yaml"), *EVERY_POSE_FLAGS)
    output.assert_right(graph, false)
    assert (output.directory / "trajectory.tum").read_text().startswith("1700000000.123456789 ")
    assert_same_graph(read_graph(output.directory / "graph.g2o"), PoseGraph.from_edges(set(graph.edges) - set(false)))


def test_loops_in_a_cameras_frame_use_the_bags_transforms(solve, tmp_path):
    graph, false, _ = laps(planar=False)
    camera = gtsam.Pose3(gtsam.Rot3.Ypr(-1.57, 0, -1.57), [0.5, 0.1, 0.8])
    adjoint = camera.AdjointMap()

    def seen(e):
        return replace(e, pose=camera.inverse() * e.pose * camera, information=adjoint.T @ e.information @ adjoint)

    entries = list(graph_messages(PoseGraph.from_edges(e if e.odometry else seen(e) for e in graph.edges), START_NS))
    for entry in entries:
        if entry.role == "loop_closure":
            entry.message.header.frame_id = "camera"
    bag = write_bag(tmp_path / "run", [tf("/tf_static", START_NS, "base_link", "camera", camera), *entries])
    solve(bag, *EVERY_POSE_FLAGS).assert_right(graph, false)


def test_a_bags_gnss_fixes_are_judged_too(solve, tmp_path):
    graph, _, truth = laps(planar=False)
    entries = list(graph_messages(graph, START_NS))
    for key in range(0, len(truth), 2):
        east, north, up = truth[key].translation()
        latitude, longitude, altitude = enu2geodetic(east + 30 * (key == 60), north, up, 48, 11, 500)
        stamp_ns = START_NS + key * PERIOD_NS
        fix = new(
            "sensor_msgs/NavSatFix",
            header=header(stamp_ns),
            status=new("sensor_msgs/NavSatStatus", status=0, service=1),
            latitude=latitude,
            longitude=longitude,
            altitude=altitude,
            position_covariance=0.04 * np.eye(3).ravel(),
            position_covariance_type=2,
        )
        entries.append(BagMessage("fix", "gps/fix", stamp_ns + 1, fix))
    output = solve(write_bag(tmp_path / "run", entries), *EVERY_POSE_FLAGS)
    verdicts = [row["status"] for row in output.loops if row["kind"] == "fix"]
    assert verdicts == ["accepted"] * 30 + ["rejected"] + ["accepted"] * 6


@pytest.mark.parametrize("storage", ["mcap", "ros1"])
def test_a_kimera_bag_needs_no_options(solve, tmp_path, storage):
    graph, false, _ = laps(planar=False)
    output = solve(write_bag(tmp_path / "run", kimera_messages(graph), storage))
    # Kimera states no covariance, so the optimum is another one's.
    output.assert_right(graph, false, tolerance=0.4)
    np.testing.assert_allclose(
        output.trajectory.timestamps, START_NS / SECOND + np.array(graph.keys()), rtol=0, atol=1e-5
    )


def test_a_front_end_that_begins_its_keys_again_keeps_both_runs(solve, tmp_path):
    first = laps(planar=False)[0].head(10)
    second = PoseGraph.from_edges(replace(edge, pose=edge.pose.compose(edge.pose)) for edge in first.edges)
    entries = [*kimera_messages(first), *kimera_messages(second, START_NS + 100 * SECOND)]
    assert solve(write_bag(tmp_path / "run", entries)).trajectory.num_poses == 20


def test_an_rtabmap_bag_needs_no_options(solve, tmp_path):
    graph, false, _ = laps(planar=False)
    graph = replace(graph, origin=gtsam.Pose3(gtsam.Rot3.Yaw(1), [3, 4, 5]))
    solve(write_bag(tmp_path / "run", rtabmap_messages(graph))).assert_right(graph, false, shift=1)


def test_a_journal_gives_any_of_its_maps_and_is_left_as_it_was(solve, tmp_path):
    graph, false, _ = laps()
    builder, path = GraphBuilder(Settings.from_parameters(EVERY_POSE)), tmp_path / "robot.journal"
    for entry in [*graph_messages(graph, START_NS), *graph_messages(graph.head(10), START_NS - 10_000 * PERIOD_NS)]:
        builder.add((messages.odometry_from if entry.role == "odom" else messages.loop_from)(entry.message))
    journal = Journal(path)
    journal.append(builder.take().records)
    journal.close()
    before = path.read_bytes()
    assert solve(path).trajectory.num_poses == 10
    solve(path, "--map", "1").assert_right(graph, false)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("name", "content", "flags", "cause"),
    [
        ("cut.g2o", b"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_SE2 1 2 1", [], "cut.g2o:2: the line is truncated"),
        ("absent.g2o", None, [], "absent.g2o: cannot be read: No such file"),
        ("map.g2o.gz", b"\x1f\x8b\x08", [], "compressed"),
        ("run.mcap", b"\x89MCAP0\r\n", [], "cut short"),
        ("other.db", b"SQLite format 3\0" + bytes(100), [], "damaged"),
        ("in.g2o", b"", ["--odom", "/odom"], "--odom applies only to a bag"),
    ],
)
def test_bad_input_gives_its_cause_and_no_output(tmp_path, capsys, name, content, flags, cause):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    assert main(["solve", str(tmp_path / name), "-o", str(tmp_path / "out"), *flags]) == 1
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_the_input_is_never_overwritten(tmp_path, capsys):
    path = tmp_path / "graph.g2o"
    write_g2o(path, laps()[0].edges)
    before = path.read_bytes()
    for output, cause in ((tmp_path, "would replace this file"), (path, "it is a file")):
        assert main(["solve", str(path), "-o", str(output)]) == 1
        assert cause in capsys.readouterr().err
    assert path.read_bytes() == before


def test_solving_a_bag_needs_no_ros(tmp_path):
    bag = write_bag(tmp_path / "run", graph_messages(laps()[0].head(30), START_NS))
    without_ros = (
        "import sys; sys.modules['rclpy'] = sys.modules['risam_ros.msg'] = None; import risam_ros.cli.__main__"
    )
    subprocess.run([sys.executable, "-c", without_ros, "solve", bag, "-o", tmp_path / "out"], check=True, timeout=300)
    assert len(Output(tmp_path / "out").ends("accepted")) == 3


@pytest.mark.parametrize("space", ["2d", "3d"])
def test_a_graph_in_pieces_is_solved_whole_and_each_piece_stays_at_its_vertex(tmp_path, capsys, space):
    graph = laps(planar=space == "2d", count=1)[0]
    poses = graph.dead_reckoning()
    edges = [edge for edge in graph.edges if edge.odometry and edge.key_to not in (8, 15, 16)]
    write_g2o(tmp_path / "pieces.g2o", edges, poses)
    assert main(["solve", str(tmp_path / "pieces.g2o"), "-o", str(tmp_path)]) == 0
    assert "in 3 disconnected pieces" in capsys.readouterr().err
    rows = np.loadtxt(tmp_path / "trajectory.tum")
    np.testing.assert_allclose(rows[:, :3], [[key, pose.x(), pose.y()] for key, pose in poses.items()], atol=1e-6)


def solve_with(tmp_path, capsys, *arguments):
    entries = [replace(e, topic="/wheel/odom") for e in graph_messages(laps(count=1)[0], START_NS) if e.role == "odom"]
    bag = write_bag(tmp_path / "run", [*entries, *(replace(entry, topic="/other") for entry in entries[:2])])
    try:
        status = main(["solve", str(bag), "-o", str(tmp_path / "map"), *map(str, arguments)])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


@pytest.mark.parametrize("how", ["-p", "--params-file", "two files", "after --"])
def test_parameters_and_remappings_after_ros_args_are_used(tmp_path, capsys, how):
    files = tmp_path / "a.yaml", tmp_path / "b.yaml"
    for file, line in zip(files, ("keyframe.distance: 1000.0", "keyframe.angle: 1000.0"), strict=True):
        file.write_text(f"risam:\n  ros__parameters:\n    {line}\n")
    remap = "--ros-args", "-r", "odom:=/wheel/odom", "-r", "__node:=solver"
    arguments = {
        "-p": [*remap, "-p", "keyframe.distance:=1000.0", "--param", "risam:keyframe.angle:=1000.0"],
        "--params-file": ["-p", "keyframe.angle:=1000.0", *remap, "--params-file", files[0]],
        "two files": ["--params-file", files[0], "--params-file", files[1], *remap],
        "after --": [*remap, "--params-file", files[0], "--", "-p", "keyframe.angle:=1000.0"],
    }
    status, out, err = solve_with(tmp_path, capsys, *arguments[how])
    assert status == 0 and out.startswith("1 poses")
    assert "no effect on this command: -r __node:=solver" in err and "not reading 2 messages" in err


@pytest.mark.parametrize(
    ("arguments", "expected", "phrase"),
    [
        (["--ros-args", "--kitti"], 2, "before --ros-args"),
        (["--ros-args", "-p"], 2, "needs a value"),
        (["--ros-args", "-p", "planer:=true"], 1, "unknown parameter planer"),
        (["--ros-args", "-r", "planar:=true"], 0, "planar:=true has no effect"),
        (["-p", "journal:=map.db"], 0, "only a running node"),
    ],
)
def test_no_argument_is_dropped_in_silence(tmp_path, capsys, arguments, expected, phrase):
    status, _, err = solve_with(tmp_path, capsys, "--odom", "/wheel/odom", *arguments)
    assert status == expected and phrase in err


def test_the_summary_has_what_was_learnt_and_any_doubt(solve, tmp_path, capsys):
    tour = Tour(laps=1.6)
    loops = tour.true_loops(3)

    def printed(name, loops):
        entries = [*map(odometry_entry, tour.odometry()), *map(loop_entry, loops)]
        solve(write_bag(tmp_path / name, sorted(entries, key=lambda entry: entry.recorded_ns)))
        return capsys.readouterr()

    sound = printed("sound", loops)
    learnt = yaml.safe_load(sound.out.split("in a parameter file: ")[1].splitlines()[0])
    assert 0.01 < Settings.from_parameters(learnt).odometry_translation_sigma < 0.04
    assert "doubt" not in sound.err and "check the map" not in sound.out

    wrong = printed("inverted", [replace(m, pose=from_gtsam(to_pose3(m.pose).inverse())) for m in loops])
    assert wrong.err.count("the map is in doubt") == 1 and "if they were inverted" in wrong.err
    assert "check the map before you use it" in wrong.out and "learnt" not in wrong.out
