import csv
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
import pytest
from formats.bags.samples import tf, write_bag
from mapping.journal.test_database import poses, record, solved
from mapping.robot import Run, stamp
from mapping.tags.hall import LAP, MOUNT, PLACES, TAGS, Hall, mirrored
from offline.drive import odometry_entry

from risam_ros.cli.main import main
from risam_ros.mapping import Fault, Odometry, Settings, Status, Transform
from risam_ros.mapping.building.tags.fusion import Detection, fused
from risam_ros.mapping.model.geometry import to_pose3

PRESETS = Path(__file__).parents[3] / "config" / "presets"
GOOD_M = 0.35
PATTERN = {"tags_frames": "tag*:*"}


def moved(index):
    name, pose = TAGS[3]
    elsewhere = gtsam.Pose3(pose.rotation(), pose.translation() - [2.5, 0, 0])
    return TAGS if index < 1.2 * LAP else [*TAGS[:3], (name, elsewhere), *TAGS[4:]]


def twice(index):
    return [(name.replace(":3", ":0"), pose) for name, pose in TAGS]


def mapped(hall, **settings):
    run = Run(hall.inputs, **PATTERN, **settings)
    snapshot = run.mapper.snapshot()
    assert hall.error(snapshot.keyframes) < GOOD_M < hall.error(snapshot.keyframes, "dead_reckoned") / 2
    return run, snapshot, [note for note in snapshot.notes if note.fault is Fault.TAG]


@pytest.mark.parametrize(
    ("planar", "flips"),
    [(False, lambda index: 0.0), (True, lambda index: 0.3), (False, lambda index: LAP < index < 2 * LAP)],
    ids=["no flips", "some flips, planar", "a whole lap flipped"],
)
def test_each_pass_by_a_known_tag_is_one_loop_and_the_tags_are_placed(planar, flips):
    run, snapshot, warnings = mapped(Hall(seed=2, flips=flips), planar=planar)
    assert run.verdicts == [Status.ACCEPTED] * 2 * len(TAGS) and not warnings and not run.said(Fault.TAG)
    assert [tag.frame for tag in snapshot.tags] == [name for name, _ in TAGS]
    first = to_pose3(snapshot.tags[0].pose)
    assert first.range(PLACES[0]) < GOOD_M
    assert np.linalg.norm(first.rotation().localCoordinates(PLACES[0].rotation())) < 0.15


@pytest.mark.parametrize(
    ("tags_at", "words"), [(moved, "tag36h11:3 was moved by 2."), (twice, "two tags have the id tag36h11:0")]
)
def test_a_tag_that_was_moved_or_is_there_twice_is_named_and_does_not_bend_the_map(tags_at, words):
    _, snapshot, (warning,) = mapped(Hall(seed=3, tags_at=tags_at))
    assert warning.text.startswith(words) and not warning.expected
    assert warning.ids == tuple(loop.id for loop in snapshot.loops if not loop.accepted) and len(warning.ids) == 1


def test_stray_detections_among_good_ones_are_left_out():
    hall, rng = Hall(laps=2, seed=1), np.random.default_rng(0)
    for number, item in enumerate(hall.inputs):
        if isinstance(item, Transform) and not item.is_static and rng.random() < 0.1:
            hall.inputs[number] = replace(item, pose=(*rng.normal(0, 3, 3), *rng.normal(size=4)))
    run, _, warnings = mapped(hall)
    assert run.all_accepted and not warnings


def test_noise_grows_with_range_and_covers_a_flip_that_cannot_be_settled():
    def seen(metres, yaw=0.0):
        return gtsam.Pose3(gtsam.Rot3.Pitch(np.pi + yaw), [0, 0, metres])

    near, far = (fused([Detection(0, gtsam.Pose3(), seen(metres))], Settings()).covariance for metres in (1, 5))
    assert (far.diagonal() > 4 * near.diagonal()).all() and far[2, 2] > 10 * far[0, 0]
    _, pose, covariance = fused([Detection(n, gtsam.Pose3(), mirrored(seen(2, 0.4))) for n in range(20)], Settings())
    error = pose.rotation().localCoordinates(seen(2, 0.4).rotation())
    assert np.linalg.norm(error) > 0.7 and error @ np.linalg.solve(covariance[3:, 3:], error) < 4


def test_a_robot_that_stands_before_a_tag_makes_no_loops():
    seen = Transform("camera", "tag36h11:0", (0, 0, 1, 1, 0, 0, 0))
    still = [(Odometry(stamp(n), (0, 0, 0, 0, 0, 0, 1)), replace(seen, stamp_ns=stamp(n))) for n in range(300)]
    snapshot = Run([MOUNT], *still, **PATTERN).mapper.snapshot()
    assert (len(snapshot.tags), snapshot.loops) == (1, ())


def test_a_restarted_node_knows_the_tags_in_its_journal(tmp_path):
    inputs = Hall(laps=2).inputs
    cut = next(n for n, item in enumerate(inputs) if item.stamp_ns == stamp(LAP + 5))
    record(tmp_path / "map.db", inputs[:cut], **PATTERN)
    record(tmp_path / "map.db", [MOUNT], inputs[cut:], **PATTERN)
    snapshot = solved(tmp_path / "map.db")
    np.testing.assert_allclose(poses(snapshot), Run(inputs, **PATTERN).poses, atol=1e-9)
    assert len(snapshot.tags) == len(snapshot.loops) == len(TAGS)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda link: replace(link, parent="eye"), "no transform on the robot from 'base_link' to 'eye'"),
        (lambda link: replace(link, stamp_ns=5), "no pose at its time"),
        (lambda link: replace(link, stamp_ns=2 * link.stamp_ns), "no pose at its time"),
        (lambda link: replace(link, pose=(0, 0, 1500, 1, 0, 0, 0)), "check the tag's size"),
        (lambda link: replace(link, child="marker_1"), "no frame on TF has matched"),
    ],
)
def test_detections_that_cannot_be_used_are_explained(change, words):
    inputs = Hall(laps=1.4).inputs[1:]
    run = Run([MOUNT], (change(item) if isinstance(item, Transform) else item for item in inputs), **PATTERN)
    assert words in run.said(Fault.TAG)[0] and not run.verdicts


@pytest.mark.parametrize(
    ("preset", "prefix"),
    [("apriltag_ros", "tag36h11:"), ("isaac_ros_apriltag", "tag16h5:"), ("aruco_opencv", "marker_")],
)
def test_a_bag_is_solved_with_a_preset_and_its_tags_are_saved(preset, prefix, tmp_path, capsys):
    def entry(item):
        if isinstance(item, Odometry):
            return odometry_entry(item)
        topic, child = "tf_static" if item.is_static else "tf", item.child.replace("tag36h11:", prefix)
        return tf(topic, item.stamp_ns or stamp(0), item.parent, child, to_pose3(item.pose))

    bag = write_bag(tmp_path / "bag", [entry(item) for item in Hall(laps=2, tags_at=twice).inputs])
    assert main(["solve", str(bag), "-o", str(tmp_path), "--params-file", str(PRESETS / f"{preset}.yaml")]) == 0
    (warning,) = (line for line in capsys.readouterr().err.splitlines() if line.endswith("[tag]"))
    assert warning.startswith(f"warning: two tags have the id {prefix}0")
    rows = list(csv.DictReader((tmp_path / "tags.csv").read_text().splitlines()))
    assert [row["frame"] for row in rows] == [f"{prefix}{number}" for number in (0, 0, 1, 2, 4, 5)]
    assert PLACES[0].range([float(rows[0][axis]) for axis in "xyz"]) < GOOD_M
