"""Laps of an uneven ring, as factors with known noise, in 2D or 3D."""

import math
from itertools import pairwise

import gtsam
import numpy as np
from solver.scenes import add, batch

from risam_ros import RiSAM

Sigmas = gtsam.noiseModel.Diagonal.Sigmas


class Laps:
    """Steps are about a metre. Each pair of sigmas is of translation and then rotation."""

    def __init__(self, seed=0, lap=60, laps=2, spatial=False, drift=(0.03, 0.005), loop_sigmas=(0.03, 0.01)):
        self.rng, self.lap, self.spatial = np.random.default_rng(seed), lap, spatial
        self.loop_sigmas = self.sigmas(*loop_sigmas)
        self.truth = [self._on_ring(2 * math.pi * key / lap) for key in range(round(lap * laps))]
        kind = gtsam.PriorFactorPose3 if spatial else gtsam.PriorFactorPose2
        self.prior = kind(0, self.truth[0], Sigmas(self.sigmas(0.01, 0.001)))
        self.steps = [self.measured(a, b, self.sigmas(*drift)) for a, b in pairwise(range(len(self.truth)))]

    def slipped(self, steps, share):
        """On these steps the odometry sees only that share of the way."""
        for index in steps:
            step = self.steps[index]
            pose = type(self.truth[0])(step.measured().rotation(), share * step.measured().translation())
            self.steps[index] = self.factor(*step.keys(), pose, step.noiseModel())
        return self

    def sigmas(self, translation, rotation):
        return np.array([rotation] * 3 + [translation] * 3 if self.spatial else [translation] * 2 + [rotation])

    def factor(self, a, b, pose, noise=None):
        kind = gtsam.BetweenFactorPose3 if self.spatial else gtsam.BetweenFactorPose2
        return kind(a, b, pose, noise or Sigmas(self.loop_sigmas))

    def measured(self, a, b, sigmas=None, times=1.0, seen_from=None):
        """Its real noise is `times` the stated. It is false if it was really `seen_from` another pose than `a`."""
        sigmas = self.loop_sigmas if sigmas is None else sigmas
        pose = self.truth[a if seen_from is None else seen_from].between(self.truth[b])
        return self.factor(a, b, pose.retract(self.rng.normal(0, sigmas * times)), Sigmas(sigmas))

    def revisits(self, every=3):
        """The ends of loops to within two steps of the same place on the first lap."""
        keys = range(self.lap + 2, len(self.truth), every)
        return [(max(key % self.lap + int(self.rng.integers(-2, 3)), 0), key) for key in keys]

    def true_loops(self, every=3, **options):
        return [self.measured(a, b, **options) for a, b in self.revisits(every)]

    def false_loops(self, count):
        """Each takes two places that are far apart for neighbours."""
        loops = []
        while len(loops) < count:
            a, b = sorted(self.rng.integers(0, len(self.truth), 2).tolist())
            if self.truth[a].range(self.truth[b].translation()) > self.lap / 8:
                loops.append(self.factor(a, b, type(self.truth[0])().retract(self.rng.normal(0, self.sigmas(1, 0.2)))))
        return loops

    def restated(self, loops, change=lambda pose: pose, noise=None):
        return [self.factor(*loop.keys(), change(loop.measured()), noise) for loop in loops]

    def optimum(self, loops):
        return batch([self.prior, *self.steps, *loops], dict(enumerate(self.truth)))

    def _on_ring(self, angle):
        radius = self.lap / (2 * math.pi) * (1 + 0.15 * math.cos(3 * angle))
        x, y, yaw = radius * math.cos(angle), radius * math.sin(angle), angle + math.pi / 2
        if self.spatial:
            return gtsam.Pose3(gtsam.Rot3.Ypr(yaw, 0.1 * math.cos(2 * angle), 0), [x, y, 0.5 * math.sin(2 * angle)])
        return gtsam.Pose2(x, y, yaw)


class Played:
    """A solver that is given the laps as they happen: each loop straight after its later pose."""

    def __init__(self, laps, loops, until=None, params=None):
        self.laps, self.loops, self.solver, self._ids, self._key = laps, loops, RiSAM(params), {}, 0
        add(self.solver, [laps.prior], {0: laps.truth[0]}, True)
        self.go_on(until)

    def go_on(self, until=None):
        for step in self.laps.steps[self._key : until]:
            start, self._key = step.keys()
            add(self.solver, [step], {self._key: self.solver.estimate(start).compose(step.measured())}, True)
            for loop in self.loops:
                if max(loop.keys()) == self._key:
                    (self._ids[loop],) = add(self.solver, [loop]).factor_ids
        return self

    def ids(self, loops):
        return sorted(self._ids[loop] for loop in loops if loop in self._ids)

    def reasons(self, loops):
        return {self.solver.verdict(number).reason for number in self.ids(loops)}

    def distance_from(self, values):
        return largest_distance(self.solver.estimate(), values)


def largest_distance(a, b):
    """Between the positions of one pose in two estimates."""
    keys = a.keys()
    extract = gtsam.utilities.extractPose3 if a.dim() == 6 * len(keys) else gtsam.utilities.extractPose2
    columns = slice(9, 12) if extract is gtsam.utilities.extractPose3 else slice(0, 2)
    return np.linalg.norm((extract(a) - extract(b))[:, columns], axis=1).max()
