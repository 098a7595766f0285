import math
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from mapping import kitti
from mapping.gnss import block
from mapping.robot import Run, flat

from risam_ros.formats import save_map
from risam_ros.mapping import Fault, Odometry, Settings, Status
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.model.geometry import to_pose3
from risam_ros.mapping.model.records import NoiseSettings, Override
from risam_ros.mapping.solving.estimator import Estimator

COUNT = 56
GOOD = block.places(COUNT) + block.white(COUNT)
MOUNTS = {
    "z down": block.Z_DOWN,
    "camera": gtsam.Rot3.RzRyRx(-math.pi / 2, 0, -math.pi / 2),
    "pitched": gtsam.Rot3.Pitch(0.3),
    "any": gtsam.Rot3.RzRyRx(2.0, -0.8, 1.1),
}


def estimator_of(messages):
    builder = GraphBuilder(Settings(odometry_covariance="step", odometry_jump_distance=0))
    for message in messages:
        builder.add(message)
    start, *records = builder.take().records
    return Estimator(start), records


@pytest.mark.parametrize("name", MOUNTS)
def test_the_map_is_east_north_up_whichever_way_the_odom_frame_points(name):
    run = block.drive(GOOD, mount=MOUNTS[name])
    assert run.verdicts.count(Status.ACCEPTED) >= COUNT - 1
    assert block.error(run.mapper.snapshot()) < 0.7
    assert block.worst_tilt(run.mapper.snapshot(), MOUNTS[name]) < 3


def test_a_planar_map_with_z_down_is_turned_over_and_saved_whole(tmp_path):
    run = block.drive(GOOD, mount=block.Z_DOWN, planar=True)
    assert run.all_accepted
    assert block.error(run.mapper.snapshot(), axes=2) < 0.5
    assert any("(0, 0, -1)" in text for text in run.said(Fault.FRAME))
    save_map(tmp_path, run.mapper.snapshot())
    graph, values = gtsam.readG2o(str(tmp_path / "graph.g2o"), True)
    assert graph.size() == COUNT - 1
    assert max(np.abs(graph.at(i).unwhitenedError(values)).max() for i in range(graph.size())) < 0.1


def test_turning_over_keeps_overrides_and_does_not_depend_on_the_budget():
    messages = block.messages(GOOD[:40], mount=block.Z_DOWN)
    (whole, records), (sliced, _) = estimator_of(messages), estimator_of(messages)
    records.insert(len(records) // 2, Override(3, False))
    whole.extend(records)
    whole.work()
    sliced.extend(records)
    while sliced.backlog:
        sliced.work(0)
        assert not sliced.size or np.isfinite(sliced.pose_of(0)).all()
    assert np.allclose(*([keyframe.pose for keyframe in each.snapshot().keyframes] for each in (whole, sliced)))
    assert block.worst_tilt(whole.snapshot(), block.Z_DOWN) < 3
    assert [status.id for status in whole.snapshot().loops if not status.accepted] == [3]


def test_errors_that_wander_do_not_tilt_a_level_map():
    sigmas = np.array([1.5, 1.5, 3.0])
    run = block.drive(block.places(80) + block.wandering(80, sigmas, 60), sigmas)
    assert run.all_accepted
    assert block.worst_tilt(run.mapper.snapshot()) < 1


def test_heights_that_are_far_worse_than_stated_do_not_turn_the_map_over():
    hill = np.outer(30 * np.tanh((np.arange(COUNT) - 20) / 8), [0, 0, 1])
    run = block.drive(block.places(COUNT) + block.wandering(COUNT, 2 * block.SIGMAS, 60) + hill)
    assert not any("up is along" in text for text in run.said(Fault.FRAME))
    assert block.worst_tilt(run.mapper.snapshot()) < 10
    assert block.error(run.mapper.snapshot(), axes=2) < 2


def test_errors_to_the_side_do_not_twist_a_straight_path():
    along = np.arange(40.0)
    odometry = [Odometry(block.stamp(index), flat(x)) for index, x in enumerate(along)]
    positions = np.column_stack([along, 4 * np.sin(along / 8), 8 * np.tanh((along - 20) / 10)])
    run = Run(kitti.in_time_order(odometry, block.fixes(positions)), odometry_tilt_sigma=0.1)
    sides = [to_pose3(keyframe.pose).rotation().matrix()[2, 1] for keyframe in run.keyframes]
    assert run.mapper.snapshot().datum
    assert np.abs(sides).max() < math.sin(math.radians(20))


def test_odometry_that_knows_gravity_holds_the_ground_level_for_as_long_as_that_is_said():
    sloping = GOOD + np.outer(GOOD[:, 1], [0, 0, 0.04])
    estimator, records = estimator_of(block.messages(sloping))
    tilts = []
    for gravity, part in (("aligned", records[:-8]), ("free", records[-8:])):
        estimator.extend([NoiseSettings(gravity=gravity), *part])
        estimator.work()
        tilts.append(block.worst_tilt(estimator.snapshot()))
    assert tilts[0] < 0.2 < 0.6 < tilts[1]


@pytest.mark.parametrize("start", [(300.0, -200.0, 40.0), (4e5, 5e6, 100.0)], ids=["near", "far"])
def test_the_datum_is_the_place_of_the_origin_wherever_the_odometry_begins(start):
    odometry = [replace(m, pose=(*np.add(m.pose[:3], start).tolist(), *m.pose[3:])) for m in block.odometry(20)]
    run = Run(kitti.in_time_order(odometry, block.fixes(block.places(20))), odometry_jump_distance=0)
    assert block.error(run.mapper.snapshot()) < 0.1
    assert np.allclose(run.poses[0, :3], start if start[0] < 1e3 else 0, atol=0.5)
