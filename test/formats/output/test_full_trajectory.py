from dataclasses import replace

import numpy as np
import pytest
from mapping import robot

from risam_ros.formats import save_map
from risam_ros.mapping import Mapper, Odometry


@pytest.fixture
def saved(tmp_path):
    def saved(*streams):
        mapper = Mapper(keep_odometry=True)
        for stream in streams:
            for item in stream:
                mapper.add(item)
        save_map(tmp_path, mapper.snapshot())
        return [np.loadtxt(tmp_path / name) for name in ("trajectory.tum", "trajectory_full.tum")]

    return saved


def test_every_stamp_has_a_pose_on_a_smooth_path_through_the_keyframes(saved):
    odometry = robot.odometry()
    keyframes, full = saved(odometry, robot.true_loops())
    np.testing.assert_allclose(full[:, 0], [message.stamp_ns / 1e9 for message in odometry], rtol=0, atol=1e-9)
    assert len(keyframes) < len(full) / 3
    np.testing.assert_allclose(full[np.isin(full[:, 0], keyframes[:, 0]), 1:4], keyframes[:, 1:4], atol=1e-9)
    assert robot.worst_error((row[0] * 1e9, row[1:4]) for row in full) < robot.GOOD_M


def test_a_correction_is_spread_over_the_motion_and_not_over_a_halt(saved):
    places = np.concatenate([np.arange(15), np.full(50, 14), np.arange(15, 41)]) * 0.1
    odometry = [Odometry(robot.stamp(n), robot.flat(x)) for n, x in enumerate(places)]
    loop = replace(robot.loop(0, 90), pose=robot.flat(4.1), covariance=robot.LOOP_COVARIANCE / 100)
    _, full = saved(odometry, [loop])
    steps, stretch = np.diff(full[:, 1]), (full[-1, 1] - full[0, 1]) / 4
    assert stretch > 1.01
    np.testing.assert_allclose(steps[np.diff(places) == 0], 0, atol=1e-9)
    np.testing.assert_allclose(steps[np.diff(places) > 0], 0.1 * stretch, rtol=0.01)


def test_poses_after_a_restart_of_the_odometry_and_of_the_map_take_their_own_correction(saved):
    earlier_map = [replace(message, stamp_ns=message.stamp_ns + 10**12) for message in robot.odometry(50)]
    _, full = saved(earlier_map, robot.odometry(150), robot.odometry(first=150), robot.true_loops())
    assert len(full) == 2 * robot.LAP
    assert robot.worst_error((row[0] * 1e9, row[1:4]) for row in full) < robot.GOOD_M
