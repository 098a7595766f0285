"""A robot on routes of straights and bends, with any steady error, and how far its map ends from the truth."""

import math

import gtsam
import numpy as np
import pymap3d
from gtsam import Pose3, Rot3
from mapping import kitti
from mapping.robot import Run
from mapping.world import as_they_happen

from risam_ros.evaluation.metrics import ate
from risam_ros.mapping import Fault, Fix, Loop, Odometry
from risam_ros.mapping.model.geometry import from_gtsam

START_NS, STEP_S = 5_000 * 10**9, 0.2
YARD = [(14, 90), (8, 90), (5, 90), (3, -90), (7, 90), (3, 90)]
"""Metres ahead and then degrees to the left. It ends where it began."""
AND_AWAY = [*YARD, *YARD, (3, -90), (30, 0)]
THERE_AND_BACK = [*YARD, (2, 180), (3, -90), (7, 90), (3, -90), (5, -90), (8, -90), (30, 0)]
ROAD = [(25, 70), (18, -100), (22, 60), (15, 90), (20, -45), (15, 80), (12, 0)]
LOOP_SIGMAS, RTK = np.repeat([0.004, 0.02], 3), np.array([0.03, 0.03, 0.06])


def route(legs, speed=lambda metres: 1.25):
    """A pose every `STEP_S`. Bends have a radius of 1 m."""
    ends = np.cumsum([each for metres, degrees in legs for each in (metres, abs(math.radians(degrees)))])
    turned = np.cumsum([each for _, degrees in legs for each in (0, math.radians(degrees))])
    poses, metres = [Pose3()], 0.0
    while (further := metres + STEP_S * speed(metres)) < ends[-1]:
        pose, fine = poses[-1], np.linspace(metres, further, 4)
        for turn in np.diff(np.interp(fine, ends, turned)):
            pose = pose * Pose3.Expmap(np.array([0, 0, turn, fine[1] - fine[0], 0, 0]))
        poses, metres = [*poses, pose], further
    return poses


def stamp(index):
    return START_NS + round(index * STEP_S * 1e9)


class Drive:
    def __init__(self, truth, seed=0):
        self.truth, self.rng = truth, np.random.default_rng(seed)

    def odometry(self, per_metre=0.0, per_second=0.0, turn_factor=1.0):
        poses = [Pose3()]
        for before, after in zip(self.truth, self.truth[1:], strict=False):
            step = before.between(after)
            metres, turn = np.linalg.norm(step.translation()), step.rotation().yaw()
            drift = per_second(len(poses)) if callable(per_second) else per_second
            half = Pose3(Rot3.Yaw((per_metre * metres + drift * STEP_S + (turn_factor - 1) * turn) / 2), np.zeros(3))
            noise = self.rng.normal(0, np.array([3e-4, 3e-4, 2e-3, 8e-3, 8e-3, 2e-3]) * metres**0.5)
            poses.append(poses[-1] * half * step * half * Pose3.Expmap(noise))
        return [Odometry(stamp(index), from_gtsam(pose)) for index, pose in enumerate(poses)]

    def loops(self, late_steps=0, mount=None, every=7):
        """To a pose near the same place on the first visit. Every fifth is false."""
        places, mount, loops = np.array([pose.translation() for pose in self.truth]), mount or Pose3(), []
        travelled = np.r_[0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum()]
        for b in range(20, len(places) - 10, every):
            distances = np.linalg.norm(places[10 : travelled.searchsorted(travelled[b] - 12)][:600] - places[b], axis=1)
            if travelled[b] > 20 and distances.min() < 2.2:
                a = 10 + int(np.flatnonzero(distances < distances.min() + 0.3)[0] + self.rng.integers(-3, 4))
                seen = (self.truth[a] * mount).between(self.truth[b] * mount)
                a = a if len(loops) % 5 != 4 else int(self.rng.integers(10, b - 20))
                seen = seen * Pose3.Expmap(self.rng.normal(0, LOOP_SIGMAS))
                covariance = np.diag(np.roll(LOOP_SIGMAS, 3) ** 2)
                loops.append(Loop(stamp(a + late_steps), stamp(b + late_steps), from_gtsam(seen), covariance))
        return loops

    def fixes(self, late_s=0.0, antenna=(0, 0, 0), sigmas=RTK, every=4):
        fixes = []
        for index in range(0, len(self.truth), every):
            place = self.truth[index].transformFrom(np.array(antenna, float)) + self.rng.normal(0, sigmas)
            geodetic = map(float, pymap3d.enu2geodetic(*place, *kitti.KARLSRUHE))
            fixes.append(Fix(stamp(index) + round(late_s * 1e9), *geodetic, np.diag(np.square(sigmas))))
        return [fix for fix in fixes if stamp(0) <= fix.stamp_ns <= stamp(len(self.truth) - 1)]

    def solved(self, odometry=None, loops=(), fixes=(), **settings):
        return Solved(self, as_they_happen([*(odometry or self.odometry()), *fixes], loops), **settings)


class Solved(Run):
    def __init__(self, drive, inputs, **settings):
        super().__init__(inputs, **settings)
        self.snapshot = self.mapper.snapshot()
        true = [
            drive.truth[round((k.stamp_ns - START_NS) / 1e9 / STEP_S)].translation() for k in self.snapshot.keyframes
        ]
        self.metres = ate(self.poses[:, :3], np.array(true))
        self.found = {note.cause: note.text for note in self.snapshot.notes if note.fault is Fault.STEADY}

    def value(self, parameter):
        value = self.snapshot.learnt[parameter]
        return np.array(value.split(), float) if isinstance(value, str) else value


def mount_of(roll, pitch, yaw, *xyz):
    return Pose3(gtsam.Rot3.RzRyRx(*np.radians([roll, pitch, yaw])), np.array(xyz or (0, 0, 0), float))
