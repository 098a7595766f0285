import shlex

import numpy as np
import pytest
import yaml
from frontend.drives import LIDAR, corner, distances_to_walls, in_odom_frame, record
from matplotlib.image import imread

from risam_ros.cli.main import main
from risam_ros.evaluation.scanners import START_NS, write_bag
from risam_ros.formats.bags.new_messages import new_header, new_message
from risam_ros.formats.bags.reader import BagMessage


@pytest.fixture(scope="module")
def bag(tmp_path_factory):
    return str(write_bag(tmp_path_factory.mktemp("scans") / "my bag", record(corner())))


def test_a_bag_with_scans_and_no_loops_gets_the_command_that_gives_a_grid_and_a_map_to_localise_in(
    bag, tmp_path, capsys
):
    assert main(["solve", bag, "-o", str(tmp_path / "map")]) == 0
    command = capsys.readouterr().err.split("run: ")[1].splitlines()[0]
    localise = ["solve", bag, "--scan", "scan", "--localise", str(tmp_path / "map"), "-o"]
    assert main([*localise, str(tmp_path / "found")]) == 1
    assert "this map has no scans.db" in capsys.readouterr().err

    assert main(shlex.split(command)[1:]) == 0
    assert "warning" not in capsys.readouterr().err
    assert len(np.loadtxt(tmp_path / "map" / "trajectory_full.tum")) == len(corner())
    about = yaml.safe_load((tmp_path / "map" / "grid.yaml").read_text())
    darkness = 1 - imread(tmp_path / "map" / about["image"])[::-1] / 255
    walls = (np.argwhere(darkness > about["occupied_thresh"])[:, ::-1] + 0.5) * about["resolution"] + about["origin"][
        :2
    ]
    assert len(walls) > 300 and distances_to_walls(walls, corner()[0]).max() < 0.1
    is_unknown = (darkness >= about["free_thresh"]) & (darkness <= about["occupied_thresh"])
    assert 0.1 < is_unknown.mean() < 0.9

    files = {path: path.read_bytes() for path in (tmp_path / "map").iterdir()}
    assert main([*localise, str(tmp_path / "map")]) == 1
    assert "would change the saved map" in capsys.readouterr().err
    assert main([*localise, str(tmp_path / "found")]) == 0
    found, mapped = (np.loadtxt(tmp_path / name / "trajectory_full.tum") for name in ("found", "map"))
    np.testing.assert_allclose(found[-10:, :3], mapped[-10:, :3], rtol=0, atol=0.05)
    assert files == {path: path.read_bytes() for path in (tmp_path / "map").iterdir()}


def test_a_lidars_cloud_may_be_pcd_and_its_slice_is_as_set(tmp_path):
    pytest.importorskip("small_gicp")
    bag = write_bag(tmp_path / "bag", (entry for entry in record(corner()[:25], LIDAR) if entry.role != "odom"))
    over_the_roof = ["-p", "grid.min_height:=3.1", "-p", "grid.max_height:=4"]
    assert (
        main(["solve", str(bag), "--scan", "/scan", "-o", str(tmp_path), "-p", "cloud.format:=pcd", *over_the_roof])
        == 0
    )
    header, _, data = (tmp_path / "cloud.pcd").read_bytes().partition(b"DATA binary\n")
    points = np.frombuffer(data, "<f4").reshape(-1, 4)
    assert f"POINTS {len(points)}\n".encode() in header and points[:, 3].min() > 0
    assert np.percentile(points[:, 2], [1, 99]) == pytest.approx([0, 2.8], abs=0.1)
    assert np.unique(imread(tmp_path / "grid.pgm")).tolist() == [205, 254]


def test_every_scan_of_a_cloud_in_the_odom_frame_lies_on_the_walls(tmp_path, capsys):
    pytest.importorskip("small_gicp")
    bag = write_bag(tmp_path / "bag", in_odom_frame(record(corner(), LIDAR)))
    assert main(["solve", str(bag), "--scan", "/scan", "--cloud", "/scan", "-o", str(tmp_path)]) == 0
    assert "warning" not in capsys.readouterr().err
    points = np.frombuffer((tmp_path / "cloud.ply").read_bytes().partition(b"end_header\n")[2], "<f4").reshape(-1, 4)
    on_walls = points[abs(points[:, 2] - 1.4) < 1, :2]
    assert len(on_walls) > 1000 and np.percentile(distances_to_walls(on_walls, corner()[0]), 98) < 0.1


def test_a_bag_with_fixes_and_scans_gets_the_command_too(tmp_path, capsys):
    status = new_message("sensor_msgs/msg/NavSatStatus", 0, 1)
    fix = new_message("sensor_msgs/msg/NavSatFix", new_header(START_NS, ""), status, 48.0, 11.0, 500.0, np.zeros(9), 0)
    bag = write_bag(tmp_path / "bag", [BagMessage("fix", "/fix", START_NS, fix), *record(corner()[:10])])
    assert main(["solve", str(bag), "-o", str(tmp_path)]) == 0
    assert f"run: risam solve {bag} -o {tmp_path} --scan /scan" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        ("--scan /lidar", 1, "/scan (55 messages)"),
        ("--localise map", 2, "--localise needs --scan"),
        ("--scan /scan --localise map --reject 3", 2, "finds no loops"),
        ("--scan /scan --localise nowhere", 1, "no such directory"),
        ("--scan /scan -p scan.max_rang:=5", 1, "unknown parameter scan.max_rang"),
        ("--scan /scan -p scan.min_range:=30", 1, "no scan on /scan could be used"),
        ("--scan /scan -p keyframe.distance:=0", 1, "keyframe.distance"),
        ("--odom none", 1, "add --scan /scan"),
    ],
)
def test_a_mistake_is_named(bag, arguments, status, cause, tmp_path, capsys):
    assert main(["solve", bag, "-o", str(tmp_path), *arguments.split()]) == status
    assert cause in capsys.readouterr().err
