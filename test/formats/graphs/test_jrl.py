import json

import gtsam
import numpy as np
import pytest

from risam_ros.cli.main import main
from risam_ros.formats import FileError, read_graph
from risam_ros.offline.graph import solve_graph

A, B = (gtsam.symbol(robot, 0) for robot in "ab")


def true_pose(key, planar):
    robot, index = divmod(key - A, B - A)
    pose = gtsam.Pose2(index, 3 * robot + 0.02 * index**2, 0.1 * index + robot)
    return pose if planar else gtsam.Pose3(pose).compose(gtsam.Pose3(gtsam.Rot3.Roll(0.3), [0, 0, 0.1 * index]))


def value(pose):
    if isinstance(pose, gtsam.Pose2):
        return {"type": "Pose2", "x": pose.x(), "y": pose.y(), "theta": pose.theta()}
    q = pose.rotation().toQuaternion()
    return {"type": "Pose3", "translation": pose.translation().tolist(), "rotation": [q.w(), q.x(), q.y(), q.z()]}


def covariance(planar):
    return np.diag([4e-4, 9e-4, 1e-5] if planar else [1e-5, 2e-5, 3e-5, 4e-4, 5e-4, 6e-4]) + 1e-6


def log(planar=False):
    """Two robots of ten poses, with four true loops between them and a false one."""
    kind, noise = f"FactorPose{3 - planar}", {"covariance": covariance(planar).ravel().tolist()}

    def between(a, b, seen=None):
        pose = true_pose(a, planar).between(true_pose(seen or b, planar))
        return {"type": f"Between{kind}", "key1": a, "key2": b, "measurement": value(pose), **noise}

    entries = {}
    for robot, first in (("a", A), ("b", B)):
        prior = {"type": f"Prior{kind}", "key": first, "prior": value(true_pose(first, planar)), **noise}
        steps = [prior, *(between(first + n, first + n + 1) for n in range(9))]
        entries[robot] = [{"stamp": n * 10**9, "measurements": [step]} for n, step in enumerate(steps)]
    for n in (1, 3, 5, 7, 9):
        entries["b"][n]["measurements"].append(between(B + n, A + n, A if n == 9 else None))
    truth = [{"key": key, **value(true_pose(key, planar))} for first in (A, B) for key in range(first, first + 10)]
    return {
        "robots": [97, 98],
        "measurements": entries,
        "groundtruth": {"a": truth[:10], "b": truth[10:]},
        "potential_outlier_factors": {"a": [], "b": [[n, 1] for n in (1, 3, 5, 7, 9)]},
    }


def written(folder, data, name="run.jrl", encoding="utf-8"):
    (folder / name).write_text(json.dumps(data, indent=1), encoding, newline="\r\n")
    return folder / name


@pytest.mark.parametrize(("planar", "name", "encoding"), [(False, "run.jrl", "utf-8"), (True, "run.json", "utf-16")])
def test_a_log_gives_its_poses_and_noise_and_each_robots_odometry_has_its_own_start(planar, name, encoding, tmp_path):
    graph = read_graph(written(tmp_path, log(planar), name, encoding))
    assert graph.planar == planar and len(graph.loops()) == 5
    np.testing.assert_allclose(np.linalg.inv(graph.edges[0].information), covariance(planar))
    solved = solve_graph(graph)
    assert [loop.status for loop in solved.loops] == ["accepted"] * 4 + ["rejected"]
    for poses in (solved.poses, solved.odometry):
        assert all(poses[key].equals(true_pose(key, planar), 1e-3) for key in (A, A + 9, B, B + 9))


def test_a_log_is_its_own_ground_truth(tmp_path, capsys):
    path = str(written(tmp_path, log()))
    assert main(["solve", path, "-o", str(tmp_path / "map"), "--truth", path]) == 0
    assert "0.0000 m corrected (RMS after alignment; 20 matches" in capsys.readouterr().out


def test_a_potential_outlier_is_never_odometry_and_other_measurements_are_counted(tmp_path):
    data = log()
    data["potential_outlier_factors"]["a"] = [[4, 0]]
    data["measurements"]["a"][2]["measurements"].append({"type": "RangeFactorPose3"})
    graph = read_graph(written(tmp_path, data))
    assert (A + 3, A + 4) in [(loop.key_from, loop.key_to) for loop in graph.loops()]
    assert "1 RangeFactorPose3" in graph.warnings[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key1": float(A)}, "bad key"),
        ({"key1": A + 3}, "to itself"),
        ({"covariance": [0.0] * 36}, "not positive definite"),
        ({"covariance": [1.0] * 9}, "36 finite numbers"),
        ({"covariance": None}, "wrong type"),
        ({"measurement": {"rotation": [1, 0, 0, 0]}}, "'translation' is missing"),
        ({"measurement": {"rotation": [0] * 4, "translation": [0] * 3}}, "zero quaternion"),
    ],
)
def test_a_bad_measurement_is_named(change, words, tmp_path):
    data = log()
    data["measurements"]["a"][3]["measurements"][0] |= change
    with pytest.raises(FileError, match=f"robot a, entry 3, measurement 0: .*{words}"):
        read_graph(written(tmp_path, data))


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("a.jrl", json.dumps(log())[:900], "truncated JSON"),
        ("a.jrl", "\xa5dname", "CBOR"),
        ("a.json", '{"poses": []}', "not a JSON Robot Log"),
        ("a.pyfg", "EDGE_SE2 0 1 1 0 0\n", "PyFactorGraph"),
        ("a.txt", "VERTEX_SE2 0.000 A0 0 0 0\nEDGE_SE2 1.0 A0 A1 1 0 0 1 0 0 1 0 1\n", "PyFactorGraph"),
        ("a.pbstream", "\0\1", "Cartographer"),
        ("a.json", '{\n\t"class_name" : "PoseGraph",', "Open3D"),
        ("a.txt", "# TUM\n" + "1.5 0 0 0 0 0 0 1\n" * 3, "TUM or KITTI trajectory"),
    ],
    ids=lambda each: each[:12],
)
def test_a_file_that_is_not_read_is_refused_by_its_kind(name, text, words, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(FileError, match=words):
        read_graph(tmp_path / name)
