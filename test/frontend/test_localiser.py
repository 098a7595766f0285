from functools import cache

import numpy as np
from frontend.drives import PERIOD_S, lap, mapped, record

from risam_ros.evaluation.building import Building, drive
from risam_ros.evaluation.scanners import START_NS, Scanner, recording
from risam_ros.formats.bags.new_messages import new_header, new_message, new_pose
from risam_ros.formats.bags.reader import BagMessage
from risam_ros.frontend.rigid import as_pose, between, on_plane
from risam_ros.frontend.settings import ScanSettings
from risam_ros.offline.scans import localise_scans


@cache
def saved():
    return mapped(record(lap()))[1].scan_map


def localised(entries, poses):
    """The error at each scan, which is NaN while the robot is lost; and what was said."""
    said, errors = [], np.full(len(poses), np.nan)
    snapshot = localise_scans(entries, saved(), ScanSettings(), {}, said.append)[0]
    for stamp_ns, _, pose in snapshot.odometry.rows:
        n = round((stamp_ns - START_NS) / 1e9 / PERIOD_S)
        errors[n] = np.linalg.norm(pose[:3] - between(lap()[0], poses[n])[:3, 3])
    return errors, [notice.text for notice in said]


def initial_pose(pose, frame="map"):
    fields = new_header(START_NS, frame), new_pose(pose, None)
    message = new_message("geometry_msgs/msg/PoseWithCovarianceStamped", *fields)
    return BagMessage("initialpose", "/initialpose", START_NS, message)


def test_an_initial_pose_that_is_none_or_in_another_frame_is_named_and_ignored():
    poses = drive([(5, 6), (14, 6), (14, 3)], 0.2)
    guesses = initial_pose((np.nan,) * 7), initial_pose((0.0,) * 7), initial_pose((0, 0, 0, 0, 0, 0, 1), "odom")
    errors, said = localised([*guesses, *record(poses)], poses)
    assert "is not finite" in said[0] and any("in the frame 'odom'" in text for text in said)
    assert np.nanmax(errors) < 0.1


def test_the_robot_finds_itself_and_sooner_with_an_initial_pose():
    poses = drive([(5, 6), (14, 6), (14, 0)], 0.2)
    guess = initial_pose(as_pose(between(lap()[0], poses[0]) @ on_plane(0.5, -0.3, 0.2)))
    alone = localised(record(poses), poses)[0]
    guessed = localised([guess, *record(poses)], poses)[0]
    assert np.nanmax(alone) < 0.1 and np.nanmax(guessed) < 0.1
    assert np.isnan(guessed).sum() == 0 < np.isnan(alone).sum() < 45


def test_a_robot_that_is_carried_off_says_so_and_finds_itself_again():
    before, after = drive([(8, 0), (14, 0), (14, 4)], 0.2), drive([(0, 1), (0, 6), (6, 6)], 0.2)
    # The wheels feel nothing of it.
    wheels = record([*before, *(before[-1] @ between(after[0], pose) for pose in after)])
    entries = [odom if odom.role == "odom" else scan for odom, scan in zip(wheels, record(before + after), strict=True)]
    errors, said = localised(entries, before + after)
    assert [text.split()[0] for text in said] == ["found", "lost", "found"]
    assert np.sum(errors > 0.1) <= 2 and errors[-20:].max() < 0.1


def test_a_robot_in_another_building_stays_lost():
    elsewhere, poses = Building(length_m=20, corridors=2, pitch_m=9, seed=5), drive([(20, 1), (20, 8)], 0.2)
    elsewhere.walls = elsewhere.walls + 0.4 * elsewhere.walls.imag
    assert np.isnan(localised(recording(elsewhere, poses, Scanner(), PERIOD_S), poses)[0]).all()
