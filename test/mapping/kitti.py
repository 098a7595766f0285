"""The 3.7 km KITTI drive that ships in the gtsam wheel. Its positions are real; odometry and multipath are made up."""

import math

import gtsam
import numpy as np
import pymap3d

from risam_ros.mapping import Fix, Odometry
from risam_ros.mapping.model.geometry import from_gtsam

_ROWS = np.loadtxt(gtsam.findExampleDataFile("KittiGps_converted.txt"), delimiter=",", skiprows=1)
STAMPS = [round(time * 1e9) for time in _ROWS[:, 0]]
TRACK = _ROWS[:, 1:] - _ROWS[0, 1:]
"""East, north and up from the start, about once a second."""
KARLSRUHE = (49.0113, 8.4165, 112.8)
COVARIANCE = np.diag([0.5**2, 0.5**2, 1.0**2])

_EAST, _NORTH, _ = np.gradient(TRACK, axis=0).T
TRUTH = [gtsam.Pose3(gtsam.Rot3.Yaw(yaw), at) for yaw, at in zip(np.arctan2(_NORTH, _EAST), TRACK, strict=True)]


def odometry(count=None, first=0, heading=0.0, seed=0):
    """Drifts by tens of metres. It starts at its own origin, facing `heading`, and knows nothing of north."""
    rng, pose, messages = np.random.default_rng(seed), gtsam.Pose3(gtsam.Rot3.Yaw(heading), np.zeros(3)), []
    for index in range(first, count or len(TRUTH)):
        if messages:
            step = TRUTH[index - 1].between(TRUTH[index])
            error = rng.normal([0, 0, 1e-4, 2e-3, 0, 0], [2e-4, 2e-4, 1e-3, 0.02, 0.02, 0.01])
            pose = pose.compose(step).compose(gtsam.Pose3.Expmap(error * math.sqrt(np.linalg.norm(step.translation()))))
        messages.append(Odometry(STAMPS[index], from_gtsam(pose)))
    return messages


def multipath(count=None, seed=0, first=0):
    """Jumps of 5 to 50 m by index, for a fifth of the fixes, among them the `first` few."""
    rng, count = np.random.default_rng(seed), count or len(TRUTH)
    indices = [*range(first), *rng.choice(np.arange(first, count), count // 5 - first, replace=False).tolist()]
    jumps = rng.uniform(5, 50, len(indices)) * np.exp(2j * np.pi * rng.random(len(indices)))
    return {i: np.array([j.real, j.imag, rng.normal(0, 5)]) for i, j in zip(indices, jumps, strict=True)}


def fixes(count=None, jumps=None, antenna=(0.0, 0.0, 0.0), origin=KARLSRUHE, covariance=COVARIANCE, frame="", noise=0):
    """`noise` times the errors that COVARIANCE states are added, the same ones in every call."""
    messages, errors = [], np.random.default_rng(7).normal(0, np.sqrt(COVARIANCE.diagonal()), TRACK.shape)
    for index, pose in enumerate(TRUTH[:count]):
        position = pose.transformFrom(np.array(antenna)) + noise * errors[index] + (jumps or {}).get(index, 0)
        messages.append(Fix(STAMPS[index], *map(float, pymap3d.enu2geodetic(*position, *origin)), covariance, frame))
    return messages


def on_earth(snapshot, origin=KARLSRUHE):
    """The keyframes' positions, through the datum, as east, north and up of `origin`."""
    datum, positions = snapshot.datum, np.array([keyframe.pose[:3] for keyframe in snapshot.keyframes])
    altitude = origin[2] if math.isnan(datum.altitude) else datum.altitude
    earth = pymap3d.enu2ecef(*positions.T, datum.latitude, datum.longitude, altitude)
    return np.column_stack(pymap3d.ecef2enu(*earth, *origin))


def in_time_order(*streams):
    return sorted((message for stream in streams for message in stream), key=lambda message: message.stamp_ns)
