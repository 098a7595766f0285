"""A robot that drives laps of a circle with drifting odometry, and ways to look at the map made of it."""

import math

import gtsam
import numpy as np

from risam_ros.mapping import IDENTITY, Edge, InitialPose, Loop, Mapper, Odometry, Settings, Status
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3

START_NS, STEP_NS = 1_000_000_000_000, 100_000_000
LAP = 200
RADIUS = 4.5
LOOP_COVARIANCE = np.diag([0.02**2] * 3 + [0.005**2] * 3)


def flat(x, y=0.0, yaw=0.0):
    return from_gtsam(gtsam.Pose2(x, y, yaw))


def stamp(index):
    return START_NS + round(index * STEP_NS)


def truth(index):
    angle = 2 * math.pi * index / LAP
    return to_pose3(flat(RADIUS * math.sin(angle), RADIUS * (1 - math.cos(angle)), angle))


def odometry(count=2 * LAP, first=0, drift=1.0, **fields):
    """Messages `first` to `count`, in an odom frame that begins at message `first`."""
    rng, pose, messages = np.random.default_rng(first), gtsam.Pose3(), []
    for index in range(first, count):
        messages.append(Odometry(stamp(index), from_gtsam(pose), **fields))
        error = to_pose3(flat(*drift * rng.normal([0, 0, 5e-4], [0.005, 0.005, 0.003])))
        pose = pose.compose(truth(index).between(truth(index + 1))).compose(error)
    return messages


def loop(a, b, covariance=LOOP_COVARIANCE):
    return Loop(stamp(a), stamp(b), from_gtsam(truth(a).between(truth(b))), covariance)


def guess(index, at=None):
    """As RViz sends it at the time of message `index`, for where the robot is at message `at`."""
    pose = from_gtsam(truth(index if at is None else at))
    return InitialPose(stamp(index), pose, np.diag([0.25, 0.25, 0, 0, 0, 0.0685]), "map")


def true_loops(covariance=LOOP_COVARIANCE):
    return [loop(index, index + LAP + 3, covariance) for index in range(1, LAP - 5, 13)]


def false_loops():
    return [Loop(stamp(a), stamp(b), IDENTITY, LOOP_COVARIANCE) for a, b in [(10, 290), (60, 350), (150, 260)]]


def edges(count, key=lambda index: index):
    """Odometry edges, each four messages long, between the keys that `key` makes of 0, 1, 2..."""
    poses = [to_pose3(message.pose) for message in odometry(4 * count)[::4]]
    return [
        Edge(key(i), key(i + 1), from_gtsam(poses[i].between(poses[i + 1])), stamp_ns=stamp(4 * i + 4))
        for i in range(count - 1)
    ]


def loop_edge(a, b, key=lambda index: index):
    return Edge(key(a), key(b), loop(4 * a, 4 * b).pose, LOOP_COVARIANCE, is_loop=True, stamp_ns=stamp(4 * b))


def worst_error(stamped_positions):
    """The farthest that any of these is from the truth."""
    return max(
        math.dist(position, truth((stamp_ns - START_NS) / STEP_NS).translation())
        for stamp_ns, position in stamped_positions
    )


class Run:
    """A mapper and everything that it has reported."""

    def __init__(self, *streams, **settings):
        self.mapper = Mapper(Settings(**settings))
        self.statuses, self.notices = [], []
        self.feed(*streams)

    def feed(self, *streams):
        for stream in streams:
            for item in stream:
                report = self.mapper.add(item)
                self.statuses += report.statuses
                self.notices += report.notices
        return self

    @property
    def keyframes(self):
        return self.mapper.snapshot().keyframes

    @property
    def poses(self):
        return np.array([keyframe.pose for keyframe in self.keyframes])

    @property
    def error(self):
        return worst_error((keyframe.stamp_ns, keyframe.pose[:3]) for keyframe in self.keyframes)

    @property
    def segments(self):
        return sum(keyframe.starts_segment for keyframe in self.keyframes)

    @property
    def verdicts(self):
        return [status.status for status in self.mapper.snapshot().loops]

    @property
    def all_accepted(self):
        return set(self.verdicts) == {Status.ACCEPTED}

    def said(self, fault):
        return [notice.text for notice in self.notices if notice.fault is fault]


GOOD_M = 0.45
"""A map that is right is this close to the truth. Odometry alone is more than twice as far off."""
