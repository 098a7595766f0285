"""Noisy runs over several routes, with loops as a place recogniser would find them, a share of them false."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import gtsam
import numpy as np

from risam_ros.evaluation.metrics import ate
from risam_ros.mapping import IDENTITY, Edge, Loop, Odometry
from risam_ros.mapping.model.geometry import from_gtsam

START_NS = 1_700_000_000_000_000_000


@dataclass(frozen=True)
class Route:
    """Two laps of a closed curve. Each pair of sigmas is of rotation and then translation."""

    curve: Callable
    lap_s: float
    rate_hz: float
    drift: tuple[float, float]
    """Per root metre."""
    yaw_bias: float
    """Per metre."""
    loop_sigmas: tuple[float, float]
    flat: bool = True


def _corridors(a):
    return 12 * math.tanh(2 * math.sin(a)), 7 * math.tanh(2 * math.cos(a)), 0


def _eight(a):
    return 9 * math.sin(a), 4 * math.sin(2 * a), 0


def _flight(a):
    return 10 * math.sin(a), 6 * math.cos(a), 2 * math.sin(3 * a)


def _streets(a):
    return 90 * math.sin(a), 50 * math.cos(a) + 15 * math.cos(3 * a), math.sin(a)


ROUTES = {
    "corridors": Route(_corridors, 70, 10, (0.01, 0.03), 0.002, (0.01, 0.05)),
    "figure eight": Route(_eight, 60, 20, (0.015, 0.04), 0.003, (0.02, 0.1)),
    "drone": Route(_flight, 25, 30, (0.004, 0.02), 0.002, (0.005, 0.05), flat=False),
    "car": Route(_streets, 40, 5, (0.001, 0.02), 0.0002, (0.003, 0.15), flat=False),
}


class World:
    """Poses are named by their index. Keyword arguments change the route."""

    def __init__(self, route, seed=0, loops=30, false_share=0.3, **changes):
        self.route, self.rng = replace(ROUTES[route], **changes), np.random.default_rng(seed)
        self.lap = round(self.route.lap_s * self.route.rate_hz)
        self.size = 2 * self.lap
        poses = [self._on_curve(2 * math.pi * index / self.lap) for index in range(self.size)]
        self.truth = [poses[0].between(pose) for pose in poses]
        self.steps = [self._drifted(a.between(b)) for a, b in pairwise(poses)]
        self.loop_covariance = np.diag(np.repeat(self.route.loop_sigmas[::-1], 3) ** 2)
        self.true, self.false = {}, {}
        for to in np.linspace(self.lap + 6, self.size - 6, loops).astype(int).tolist():
            start = to - self.lap + int(self.rng.integers(-4, 5))
            self.true[start, to] = self._noisy(self.truth[start].between(self.truth[to]), self.route.loop_sigmas)
        while len(self.false) < false_share * (loops + len(self.false)):
            start, to = sorted(self.rng.integers(0, self.size, 2).tolist())
            if self.truth[start].range(self.truth[to]) > 5:
                self.false[start, to] = self._noisy(gtsam.Pose3(), (0.2, 0.5))

    def stamp(self, index):
        return START_NS + round(index * 1e9 / self.route.rate_hz)

    def index(self, stamp_ns):
        return round((stamp_ns - START_NS) * self.route.rate_hz / 1e9)

    def odometry(self, first=0, end=None, start=None, **fields):
        """Messages `first` to `end`, from a front end that is at `start`, or else at its origin, at `first`."""
        pose, messages = start or gtsam.Pose3(), []
        for index in range(first, end or self.size):
            pose = pose.compose(self.steps[index - 1]) if messages else pose
            messages.append(Odometry(self.stamp(index), from_gtsam(pose), **fields))
        return messages

    def loops(self, covariance=None, unseen=()):
        """All but those with an end in `unseen`."""
        return [
            Loop(self.stamp(a), self.stamp(b), from_gtsam(seen), covariance)
            for (a, b), seen in sorted({**self.true, **self.false}.items(), key=lambda loop: loop[0][1])
            if a not in unseen and b not in unseen
        ]

    def edges(self, key=lambda index: index):
        """The whole run from a front end that numbers its poses and states no covariance."""
        steps = {(index, index + 1): step for index, step in enumerate(self.steps)}
        edges = [
            Edge(key(a), key(b), from_gtsam(seen), None, measurements is not steps, self.stamp(b))
            for measurements in (steps, self.true, self.false)
            for (a, b), seen in measurements.items()
        ]
        return sorted(edges, key=lambda edge: edge.stamp_ns)

    def is_true(self, status):
        start, to = self.index(status.from_stamp_ns), self.index(status.to_stamp_ns)
        return (start, to) not in self.false

    def error(self, stamps_ns, positions):
        """The root mean square distance from the truth, after the best rigid fit."""
        truth = [self.truth[self.index(stamp_ns)].translation() for stamp_ns in stamps_ns]
        return ate(np.asarray(positions), np.array(truth))

    def _on_curve(self, angle):
        here, ahead = np.array(self.route.curve(angle), float), np.array(self.route.curve(angle + 1e-4), float)
        x, y, z = ahead - here
        return gtsam.Pose3(gtsam.Rot3.Ypr(math.atan2(y, x), -math.atan2(z, math.hypot(x, y)), 0), here)

    def _drifted(self, step):
        metres = np.linalg.norm(step.translation())
        step = step.compose(gtsam.Pose3(gtsam.Pose2(0, 0, self.route.yaw_bias * metres)))
        return self._noisy(step, np.multiply(self.route.drift, math.sqrt(metres)))

    def _noisy(self, pose, sigmas):
        axes = [0, 0, 1, 1, 1, 0] if self.route.flat else 1
        return pose.compose(gtsam.Pose3.Expmap(self.rng.normal(0, np.repeat(sigmas, 3)) * axes))


def as_they_happen(odometry, loops):
    return sorted([*odometry, *loops], key=lambda m: m.to_stamp_ns if isinstance(m, Loop) else m.stamp_ns)


def front_ends(world):
    """The run as each of these would send it."""
    messages, loops, at = world.odometry(), world.loops(), round(0.7 * world.lap)
    lost, flag = range(at, at + 10), np.eye(6) * 9999

    def sent(odometry, loops=loops):
        return as_they_happen(odometry, loops)

    def stating(covariance, odometry=messages):
        return [replace(m, covariance=covariance(index)) for index, m in enumerate(odometry)]

    def named(odom_frame, body_frame):
        return world.odometry(odom_frame=odom_frame, body_frame=body_frame, covariance=np.zeros((6, 6)))

    set_pose = messages[:at] + world.odometry(at, start=gtsam.Pose3(gtsam.Pose2(30, -12, 2.0)))
    rtabmap = [
        replace(messages[0], covariance=flag),
        *world.odometry(0, at, covariance=np.eye(6) * 1e-4)[1:],
        *(Odometry(world.stamp(index), (0,) * 7, flag) for index in lost),
        Odometry(world.stamp(lost.stop), IDENTITY, flag),
        *world.odometry(lost.stop, covariance=np.eye(6) * 1e-4)[1:],
    ]
    return {
        "KISS-ICP": sent(stating(lambda _: np.eye(6) * 0.1), world.loops(np.eye(6) * 0.1)),
        "FAST-LIO2": sent(stating(lambda index: np.diag([1e-7] * 3 + [1e-4] * 3) * index)),
        "LIO-SAM": sent(stating(lambda index: np.diag([index // 40 % 2, 0, 0, 0, 0, 0.0]))),
        "RTAB-Map": sent(rtabmap, world.loops(world.loop_covariance, unseen=lost)),
        "VINS": sent(named("world", "world")),
        "robot_localization": sent(stating(lambda index: np.eye(6) * 0.01 * index, set_pose)),
        "SC-PGO": sent(named("/camera_init", "/aft_mapped"), [replace(m, frame="/aft_mapped") for m in loops]),
        "Kimera": [edge for edge in world.edges(lambda index: ord("a") << 56 | index) for _ in range(1 + edge.is_loop)],
        "Swarm-SLAM": world.edges(),
    }
