from dataclasses import replace
from importlib.util import find_spec

import numpy as np
import pytest
from frontend.drives import (
    LASER,
    LIDAR,
    PERIOD_S,
    building,
    centres,
    corner,
    distances_to_walls,
    in_odom_frame,
    lap,
    mapped,
    path_errors,
    record,
)

from risam_ros.evaluation.building import Building, drive
from risam_ros.evaluation.scanners import START_NS, mount_message, recording
from risam_ros.formats.bags.new_messages import new_time
from risam_ros.formats.scans.store import read_saved_scans
from risam_ros.frontend.grid import FREE, OCCUPIED
from risam_ros.frontend.rigid import exp, on_plane

needs_gicp = pytest.mark.skipif(not find_spec("small_gicp"), reason="needs the lidar extra")


def mounted(scanner, roll=0.0, pitch=0.0, yaw=0.0):
    turns = [exp(np.r_[0, 0, 0, angles]) for angles in np.diag([roll, pitch, yaw])]
    return replace(scanner, mount=scanner.mount @ turns[2] @ turns[1] @ turns[0])


def without(role, entries):
    return [entry for entry in entries if entry.role != role]


def scans_in(entries):
    return [entry.message for entry in entries if entry.role == "cloud"]


@pytest.mark.parametrize("scanner", [LASER, pytest.param(LIDAR, marks=needs_gicp)], ids=["laser", "lidar"])
def test_a_lap_on_drifting_wheels_gives_loops_the_true_path_and_the_true_walls(scanner):
    solved, walls, warnings = mapped(record(lap(), scanner))
    assert warnings == []
    assert sum(loop.status == "accepted" for loop in solved.loops) >= 4
    assert len(errors := path_errors(solved, lap())) == len(lap()) and errors.max() < 0.15
    occupied, free = (distances_to_walls(centres(walls.grid, value), lap()[0]) for value in (OCCUPIED, FREE))
    assert np.percentile(occupied, 98) < 0.2
    # The building has about 110 m of walls and 120 square metres of floor.
    assert len(occupied) * walls.grid.resolution_m > 90
    assert 100 < len(free) * walls.grid.resolution_m**2 < 150


SCANNERS = {
    "upside down": mounted(LASER, roll=np.pi),
    "backwards": mounted(LASER, yaw=2.5),
    "tilted into the floor": mounted(LASER, pitch=0.1),
    "reversed sweep": replace(LASER, first_rad=2.35, last_rad=-2.35),
    "full turn": replace(LASER, first_rad=0.0, last_rad=2 * np.pi),
    "slow sweep": replace(LASER, sweep_s=0.19),
    "tilted lidar": pytest.param(mounted(LIDAR, pitch=0.4, yaw=1.0), marks=needs_gicp),
    "slow lidar": pytest.param(replace(LIDAR, sweep_s=0.19), marks=needs_gicp),
}


@pytest.mark.parametrize("scanner", SCANNERS.values(), ids=SCANNERS)
def test_any_scanner_gives_the_same_walls(scanner):
    solved, walls, warnings = mapped(record(corner(), scanner))
    assert warnings == [] and path_errors(solved, corner()).max() < 0.1
    assert np.percentile(distances_to_walls(centres(walls.grid, OCCUPIED), corner()[0]), 98) < 0.15


@pytest.mark.parametrize("scanner", [LASER, pytest.param(LIDAR, marks=needs_gicp)], ids=["laser", "lidar"])
def test_with_no_odometry_the_scans_give_it(scanner):
    solved, _, warnings = mapped(without("odom", record(corner(), scanner)))
    assert warnings == [] and path_errors(solved, corner()).max() < 0.1


@needs_gicp
def test_clouds_may_be_in_the_odom_frame():
    solved, _, warnings = mapped(in_odom_frame(record(corner(), LIDAR)))
    assert warnings == [] and path_errors(solved, corner()).max() < 0.1


def test_a_laser_that_looks_back_at_ever_new_ground_does_not_hold_the_robot_back():
    corridor, poses = Building(length_m=40, corridors=2), drive([(4, 0), (36, 0)], 2.0)
    scanner = mounted(replace(LASER, beams=180, first_rad=-np.pi / 2, last_rad=np.pi / 2, reach_m=5), yaw=np.pi)
    solved, _, _ = mapped(recording(corridor, poses, scanner, period_s=1.0))
    assert path_errors(solved, np.repeat(poses, round(1 / PERIOD_S), axis=0)).max() < 0.5


@pytest.mark.parametrize(
    ("scanner", "slip_m"), [(LASER, 0.4), (LASER, 0.8), pytest.param(LIDAR, 0.7, marks=needs_gicp)]
)
def test_the_scans_overrule_wheels_that_slip(scanner, slip_m):
    entries = record(corner(), scanner)
    for entry in entries[40:]:
        if entry.role == "odom":
            entry.message.pose.pose.position.x += slip_m
    assert path_errors(mapped(entries)[0], corner()).max() < 0.1


def test_a_mount_that_tf_lacks_is_named():
    assert (
        "TF has no transform from 'base_link' to the scanner's frame 'scanner'"
        in mapped(without("tf", record(corner())))[2][0]
    )


def test_a_mount_whose_link_falls_silent_is_named_and_stays_where_it_was():
    scanner, entries = mounted(LASER, yaw=2.5), []
    for entry in without("tf", record(corner(), scanner)):
        if entry.role == "odom" and len(entries) < 30:
            entries.append(replace(mount_message(scanner.mount, entry.recorded_ns), topic="/tf"))
        entries.append(entry)
    solved, _, warnings = mapped(entries)
    assert warnings and all("base_link -> scanner went silent" in warning for warning in warnings)
    assert path_errors(solved, corner()).max() < 0.1


def test_a_wrong_mount_is_named():
    entries = [mount_message(on_plane(0, 0, np.pi)), *without("tf", record(lap()[:100]))]
    assert any("mount in TF" in warning for warning in mapped(entries)[2])


def test_scans_that_never_match_are_named_and_the_odometry_stands():
    entries, random = record(corner()), np.random.default_rng(0)
    for scan in scans_in(entries):
        scan.ranges = random.uniform(1, 11, 60).astype(np.float32)
        scan.angle_increment *= 4
    solved, _, warnings = mapped(entries)
    assert any("do not match" in warning for warning in warnings)
    assert path_errors(solved, corner()).max() < 1


def test_scans_that_lose_track_with_no_odometry_say_so():
    entries = without("odom", record(corner()))
    for scan in scans_in(entries)[20:26]:
        scan.ranges[:] = np.inf
    assert "tracking was lost" in mapped(entries)[2][0]


def test_blind_scans_odd_stamps_and_a_reset_of_the_odometry_leave_the_path_true():
    entries = record(corner())
    scans = scans_in(entries)
    scans[0].ranges[:], scans[10].ranges[:], scans[11].ranges[:] = np.nan, np.inf, 0
    scans[15].header.stamp, scans[20].header.stamp = new_time(START_NS + 10**13), new_time(5)
    for entry in entries[60:]:
        if entry.role == "odom":
            entry.message.pose.pose.position.x += 30
    solved, _, warnings = mapped(entries)
    assert len(warnings) == 2 and all(warning.endswith("[stamp]") for warning in warnings)
    assert len(errors := path_errors(solved, corner())) == len(corner()) - 3 and errors.max() < 0.1


def test_a_bag_that_loops_begins_a_new_map():
    solved, walls, warnings = mapped(record(lap()[:40]) + record(corner()))
    assert any(warning.endswith("[new-map]") for warning in warnings)
    assert path_errors(solved, corner()).max() < 0.1
    assert np.percentile(distances_to_walls(centres(walls.grid, OCCUPIED), corner()[0]), 98) < 0.15


def test_the_scans_that_are_kept_follow_the_place_and_not_the_time(tmp_path):
    sizes = []
    for laps in (2, 4):
        poses = drive(building().lap(0, 1) * laps, 0.4)
        solved, walls, _ = mapped(record(poses, replace(LASER, beams=150)))
        assert path_errors(solved, poses).max() < 0.2
        (tmp_path / str(laps)).mkdir()
        walls.files["scans.db"](tmp_path / str(laps) / "scans.db")
        sizes.append(len(read_saved_scans(tmp_path / str(laps)).keyframes))
    assert sizes[1] < 1.15 * sizes[0]
