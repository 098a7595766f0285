"""A robot that tours a rectangular hall with odometry of known noise, which can be made to slip."""

import math
from itertools import pairwise

import gtsam
import numpy as np
from mapping.robot import START_NS, Run
from mapping.world import as_they_happen

from risam_ros.evaluation.metrics import ate
from risam_ros.mapping import Loop, Odometry, Status
from risam_ros.mapping.model.geometry import from_gtsam

STEP_M, STEP_NS = 0.6, 500_000_000
_AHEAD, _TURN = gtsam.Pose2(STEP_M, 0, 0), gtsam.Pose2(STEP_M, 0, math.pi / 8)
_LAP = ([_AHEAD] * 32 + [_TURN] * 4 + [_AHEAD] * 10 + [_TURN] * 4) * 2
LAP = len(_LAP)
"""Poses. Each lap begins with the 32 steps of a long side, and the other begins at 50."""


def stamp(index):
    return START_NS + index * STEP_NS


class Tour:
    """Sigmas are of translation, yaw and tilt; those of the odometry are per root metre.

    With `parked`, the robot stands still for so many poses, 20 steps into its second lap.
    """

    def __init__(self, seed=0, laps=3, drift=(0.02, 0.003, 0.003), loop_sigmas=(0.03, 0.005, 0.005), parked=0):
        self.rng, self._loop_sigmas = np.random.default_rng(seed), loop_sigmas
        moves = (_LAP * math.ceil(laps))[: round(laps * LAP)]
        moves[LAP + 20 : LAP + 20] = [gtsam.Pose2()] * parked
        self.truth, self.steps, self._places, self._false = [gtsam.Pose3()], [], [0], set()
        for move in moves:
            self.truth.append(self.truth[-1].compose(gtsam.Pose3(move)))
            self.steps.append(self._noisy(gtsam.Pose3(move), np.multiply(drift, math.sqrt(move.x()))))
            self._places.append(self._places[-1] + (move.x() > 0))

    def slip(self, first, end, scale=1.0, turn=0.0):
        """From pose `first` to `end`, the odometry sees `scale` of the motion, and `turn` radians too much in all."""
        extra = gtsam.Rot3.Yaw(turn / (end - first))
        for index, step in enumerate(self.steps[first:end], first):
            self.steps[index] = gtsam.Pose3(step.rotation().compose(extra), step.translation() * scale)
        return self

    def odometry(self):
        poses = [gtsam.Pose3()]
        for step in self.steps:
            poses.append(poses[-1].compose(step))
        return [Odometry(stamp(index), from_gtsam(pose)) for index, pose in enumerate(poses)]

    def loop(self, start, end, stated=True, seen_from=None):
        """It is false if it was really `seen_from` another pose than `start`."""
        if seen_from is not None:
            self._false.add((stamp(start), stamp(end)))
        seen = self.truth[start if seen_from is None else seen_from].between(self.truth[end])
        translation, yaw, tilt = self._loop_sigmas
        covariance = np.diag(np.square([translation] * 3 + [tilt, tilt, yaw])) if stated else None
        return Loop(stamp(start), stamp(end), from_gtsam(self._noisy(seen, self._loop_sigmas)), covariance)

    def true_loops(self, every=4, stated=True, unseen=()):
        """To within a step of the same place on the first lap."""
        moved = ((index, new) for index, (old, new) in enumerate(pairwise(self._places), 1) if new > old)
        return [
            self.loop(max(place % LAP + int(self.rng.integers(-1, 2)), 0), index, stated)
            for index, place in moved
            if place > LAP and place % every == 0 and index not in unseen
        ]

    def false_loops(self, count, stated=True):
        """Each takes two places that are far apart for neighbours."""
        loops = []
        while len(loops) < count:
            start, end = sorted(self.rng.integers(3, len(self.truth), 2).tolist())
            if self.truth[start].range(self.truth[end]) > 5:
                loops.append(self.loop(start, end, stated, seen_from=end - int(self.rng.integers(0, 3))))
        return loops

    def stream(self, loops):
        return as_they_happen(self.odometry(), loops)

    def mapped(self, loops, **settings):
        return Run(self.stream(loops), **settings).mapper.snapshot()

    def misjudged(self, snapshot):
        """How many true loops are out, and how many false ones in."""
        verdicts = [(s.status, (s.from_stamp_ns, s.to_stamp_ns) in self._false) for s in snapshot.loops]
        assert {status for status, _ in verdicts} <= {Status.ACCEPTED, Status.REJECTED}
        return verdicts.count((Status.REJECTED, False)), verdicts.count((Status.ACCEPTED, True))

    def error(self, snapshot):
        """The root mean square distance from the truth, after the best rigid fit."""
        truth = [self.truth[(k.stamp_ns - START_NS) // STEP_NS].translation() for k in snapshot.keyframes]
        return ate(np.array([keyframe.pose[:3] for keyframe in snapshot.keyframes]), np.array(truth))

    def _noisy(self, pose, sigmas):
        translation, yaw, tilt = sigmas
        return pose.retract(self.rng.normal(0, [tilt, tilt, yaw] + [translation] * 3))
