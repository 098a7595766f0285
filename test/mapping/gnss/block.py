"""A robot that drives round a flat block at 2 m/s, with odometry and a fix once a second."""

import math

import gtsam
import numpy as np
import pymap3d
from mapping import kitti
from mapping.robot import Run

from risam_ros.mapping import Fix, Odometry
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3

SIGMAS = np.array([0.5, 0.5, 1.0])
UPRIGHT, Z_DOWN = gtsam.Rot3(), gtsam.Rot3.Roll(math.pi)
_STEP_SIGMAS = np.array([0.02, 0.02, 0.01, 1e-5, 1e-5, 3e-3])
"""In ROS order. The odometry is inertial, and says so."""


def truth(count):
    poses = [gtsam.Pose3(gtsam.Rot3.Yaw(0.7), np.zeros(3))]
    for index in range(1, count):
        turn = math.pi / 4 * (index % 25 > 22)
        poses.append(poses[-1].compose(gtsam.Pose3(gtsam.Rot3.Yaw(turn), [2.0, 0, 0])))
    return poses


def places(count):
    return np.array([pose.translation() for pose in truth(count)])


def stamp(index):
    return (1000 + index) * 10**9


def odometry(count, mount=UPRIGHT):
    """Of a sensor that `mount` turns on the robot, in an odom frame that is where the sensor began."""
    rng, true, pose, messages = np.random.default_rng(0), truth(count + 1), gtsam.Pose3(), []
    sensor, turn = gtsam.Pose3(mount, np.zeros(3)), np.kron(np.eye(2), mount.matrix())
    covariance = turn.T @ np.diag(_STEP_SIGMAS**2) @ turn
    for index in range(count):
        messages.append(Odometry(stamp(index), from_gtsam(sensor.inverse() * pose * sensor), covariance=covariance))
        error = gtsam.Pose3.Expmap(np.roll(rng.normal(0, _STEP_SIGMAS), 3))
        pose = pose * true[index].between(true[index + 1]) * error
    return messages


def white(count, sigmas=SIGMAS, seed=1):
    return np.random.default_rng(seed).normal(0, sigmas, (count, 3))


def wandering(count, sigmas, seconds, seed=2):
    errors, kept = white(count, sigmas, seed), math.exp(-1 / seconds)
    for index in range(1, count):
        errors[index] = kept * errors[index - 1] + math.sqrt(1 - kept**2) * errors[index]
    return errors


def fixes(positions, sigmas=SIGMAS):
    geodetic = np.column_stack(pymap3d.enu2geodetic(*positions.T, *kitti.KARLSRUHE)).tolist()
    return [Fix(stamp(index), *place, np.diag(np.square(sigmas))) for index, place in enumerate(geodetic)]


def messages(positions, sigmas=SIGMAS, mount=UPRIGHT):
    return kitti.in_time_order(odometry(len(positions), mount), fixes(positions, sigmas))


def drive(positions, sigmas=SIGMAS, mount=UPRIGHT, **settings):
    return Run(messages(positions, sigmas, mount), odometry_covariance="step", odometry_jump_distance=0, **settings)


def error(snapshot, axes=3):
    """The RMS distance from the truth, on the Earth."""
    offsets = kitti.on_earth(snapshot) - places(len(snapshot.keyframes))
    return math.sqrt(np.square(offsets[:, :axes]).sum(axis=1).mean())


def worst_tilt(snapshot, mount=UPRIGHT):
    """In degrees."""
    ups = [(to_pose3(keyframe.pose).rotation() * mount.inverse()).matrix()[2, 2] for keyframe in snapshot.keyframes]
    return math.degrees(math.acos(min(*ups, 1.0)))
