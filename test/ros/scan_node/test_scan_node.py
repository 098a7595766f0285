from dataclasses import replace

import numpy as np
import pytest
from frontend.drives import (
    LIDAR,
    PERIOD_S,
    centres,
    corner,
    distances_to_walls,
    errors,
    lap,
    mapped,
    record,
)
from nav_msgs.msg import Odometry
from ros.harness import is_alive
from ros.scan_rig import ScanRig
from std_srvs.srv import Trigger

from risam_ros.evaluation.building import drive
from risam_ros.evaluation.scanners import START_NS, mount_message
from risam_ros.formats.output.map_directory import write_together
from risam_ros.formats.scans.store import read_saved_scans
from risam_ros.frontend.grid import OCCUPIED
from risam_ros.frontend.rigid import as_matrix, between, size_of
from risam_ros.mapping.intake.messages import odometry_from, transform_pose_from
from risam_ros.srv import Save

LATER_NS = START_NS + 3600 * 10**9


def worst_wall(rig, origin):
    return np.percentile(distances_to_walls(centres(rig.grid, OCCUPIED), origin), 98)


def tf_error(rig, entries, true):
    """Of the body in the map as TF has it, at the end of these entries."""
    link = rig.transforms[-1]
    assert (link.header.frame_id, link.child_frame_id) == ("map", "odom")
    odom_from_body = as_matrix(odometry_from(entries[-2].message).pose)
    return size_of(between(true, as_matrix(transform_pose_from(link.transform)) @ odom_from_body))[0]


def as_link(entry):
    on_tf = mount_message(as_matrix(odometry_from(entry.message).pose), entry.recorded_ns)
    (link,) = on_tf.message.transforms
    link.header.frame_id, link.child_frame_id = "odom", "base_link"
    return replace(on_tf, topic="/tf")


def test_scans_become_a_grid_and_tf_and_a_restart_elsewhere_finds_the_map_again(tmp_path):
    parameters, entries = {"journal": tmp_path / "map.db", "save_directory": tmp_path}, record(lap())
    with ScanRig(parameters) as rig:
        rig.drive(entries)
        offline = mapped(entries)[0]
        rig.wait_for(lambda: rig.heard["path"] and len(rig.poses) == len(offline.poses))
        assert rig.call(Save, "save", path="saved").success
        rig.wait_for(lambda: len(centres(rig.grid, OCCUPIED)) * 0.05 > 90 if rig.heard["map"] else False)
        assert worst_wall(rig, lap()[0]) < 0.15
        assert tf_error(rig, entries, between(lap()[0], lap()[-1])) < 0.1
        assert {link.child_frame_id for link in rig.transforms} == {"odom"}
        np.testing.assert_allclose(rig.poses[:, :2], offline.poses.rows[:, :2], atol=0.02)
        assert [line for line in rig.logged("WARN|ERROR") if "[silence]" not in line] == []
        (back_end,) = rig.workers
        rig.process.kill()
        while is_alive(back_end):
            rig._executor.spin_once(timeout_sec=0.05)
    assert {"grid.yaml", "grid.pgm", "graph.g2o"} < {path.name for path in (tmp_path / "saved").iterdir()}
    assert len(read_saved_scans(tmp_path / "saved").poses) > 50

    poses = drive([(9, 6), (14, 6), (14, 0), (8, 0)], 0.2)
    entries = record(poses, start_ns=LATER_NS)
    with ScanRig(parameters) as rig:
        rig.drive(entries)
        rig.wait_for(lambda: rig.heard["path"] and rig.stamps[-1] > LATER_NS and rig.heard["map"])
        new = np.flatnonzero(np.array(rig.stamps) >= LATER_NS)
        rig.wait_for(lambda: errors(np.array(rig.stamps)[new], rig.poses[new], poses, lap()[0], LATER_NS).max() < 0.15)
        rig.wait_for(lambda: not rig.front_end["adrift"])
        assert worst_wall(rig, lap()[0]) < 0.15

        assert rig.call(Trigger, "reset").success
        rig.drive(record(corner(), start_ns=LATER_NS + 10**11))
        rig.wait_for(lambda: worst_wall(rig, corner()[0]) < 0.15)
        assert (tmp_path / "map.db.scans.1").exists()
        assert rig.interrupt() == 0


def test_a_lidar_with_no_odometry_gets_a_whole_tf_tree_and_a_cloud():
    pytest.importorskip("small_gicp")
    with ScanRig() as rig:
        rig.drive(entry for entry in record(corner(), LIDAR) if entry.role != "odom")
        rig.wait_for(lambda: rig.heard["cloud"] and {link.child_frame_id for link in rig.transforms} > {"base_link"})
        assert {(link.header.frame_id, link.child_frame_id) for link in rig.transforms} == {
            ("map", "odom"),
            ("odom", "base_link"),
        }
        points = np.frombuffer(rig.heard["cloud"][-1].data, "<f4").reshape(-1, 4)
        on_walls = points[abs(points[:, 2] - 1.4) < 1, :2]
        assert len(on_walls) > 1000 and np.percentile(distances_to_walls(on_walls, corner()[0]), 98) < 0.1


def test_odometry_that_was_asked_for_and_is_silent_is_named_and_the_map_hangs_over_the_robots_own_tf():
    entries = record(corner())
    on_tf = [as_link(entry) if entry.role == "odom" else entry for entry in entries]
    with ScanRig(arguments=["-r", "odom:=wheels"], sends_tf=True, unheard=["odom"]) as rig:
        rig.node.create_publisher(Odometry, "wheels", 1)
        rig.wait_for(lambda: rig.logged("no odometry for 5 s.*/wheels.*Odometry is published on .*/odom"))
        rig.drive(on_tf[:-10])
        rig.wait_for(lambda: rig.heard["path"])
        rig.drive(on_tf[-10:])
        statuses = (each for array in rig.heard["diagnostics"] for each in array.status)
        assert "no odometry" in {each.message for each in statuses if each.name.endswith("front end")}
        true = between(corner()[0], corner()[-1])
        rig.wait_for(lambda: rig.transforms[-1].child_frame_id == "odom" and tf_error(rig, entries, true) < 0.05)


def test_a_robot_is_lost_until_it_finds_itself_in_a_saved_map(tmp_path):
    write_together(tmp_path, mapped(record(lap()))[1].files)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    poses = drive([(9, 6), (14, 6), (14, 0), (8, 0)], 0.2)
    entries = record(poses, start_ns=LATER_NS)
    with ScanRig({"localise": tmp_path}) as rig:
        assert rig.status("front end").message.startswith("lost") and not rig.transforms
        rig.wait_for(lambda: rig.heard["map"])
        rig.drive(entries)
        assert rig.status("front end").message == "localised" and not rig.workers
        assert tf_error(rig, entries, between(lap()[0], poses[-1])) < 0.1
        (camera,) = [link for m in rig.heard["tf_static"] for link in m.transforms if link.header.frame_id == "map"]
        assert camera.child_frame_id == "map_overview" and camera.transform.translation.x == pytest.approx(7, abs=1)
        last = odometry_from(rig.heard["odometry"][-1])
        assert last.odom_frame == "map" and last.stamp_ns == LATER_NS + round((len(poses) - 1) * PERIOD_S * 1e9)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}
