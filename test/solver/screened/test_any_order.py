"""Whatever is sent in whatever order, the default solver ends at the optimum of what it says that it accepted."""

from itertools import pairwise

import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import L
from solver.scenes import NOISE, SIGMAS, add, batch, between

from risam_ros import RiSAM
from risam_ros.solver.variables import factor_graph, unpack

POSES = 40


def shuffled_scene(rng):
    """Factors with whether each is trusted, and a rough value for each variable. Some odometry is late or reversed."""
    truth = [gtsam.Pose2()]
    for turn in rng.normal(0.2, 0.4, POSES - 1):
        truth.append(truth[-1].compose(gtsam.Pose2(1, 0, turn)))
    landmarks = rng.normal(0, 8, (3, 2))

    def edge(a, b, wrong=0):
        return between(a, b, truth[a].between(truth[b]).retract(rng.normal(0, SIGMAS) + wrong * rng.normal(0, 2, 3)))

    timed = [(0, gtsam.PriorFactorPose2(0, truth[0], NOISE), True)]
    for key in range(1, POSES):
        lateness = rng.exponential(10) if rng.random() < 0.15 else 0
        timed.append((key + lateness, edge(*(key - 1, key)[:: rng.choice([1, -1])]), True))
        timed.append((key + rng.normal(0, 3), edge(int(rng.integers(key)), key, rng.random() < 0.3), False))
        index, seen = rng.integers(3, size=2) if rng.random() < 0.3 else [rng.integers(3)] * 2
        pose, noise = truth[key], gtsam.noiseModel.Isotropic.Sigma(2, 0.05)
        bearing, distance = pose.bearing(landmarks[seen]), pose.range(landmarks[seen])
        timed.append((key + 0.5, gtsam.BearingRangeFactor2D(key, L(index), bearing, distance, noise), False))
    guesses = {key: pose.retract(rng.normal(0, 0.2, 3)) for key, pose in enumerate(truth)}
    guesses |= {L(index): point + 0.3 for index, point in enumerate(landmarks)}
    return [entry[1:] for entry in sorted(timed, key=lambda entry: entry[0])], guesses


@pytest.mark.parametrize("seed", range(10))
def test_the_map_is_the_optimum_of_the_accepted_factors(seed):
    rng, solver, heard = np.random.default_rng(seed), RiSAM(), []
    scene, guesses = shuffled_scene(rng)
    judged = [index for index, (_, trusted) in enumerate(scene) if not trusted]
    cuts = [0, *sorted(rng.choice(range(1, len(scene)), 60, replace=False)), len(scene)]
    for start, end in pairwise(cuts):
        factors, trusted = zip(*scene[start:end], strict=True)
        values = {key: guesses.pop(key) for factor in factors for key in factor.keys() if key in guesses}  # noqa: SIM118
        heard += add(solver, factors, values, np.flatnonzero(trusted), budget_ms=rng.choice([0, None])).verdicts
        if rng.random() < 0.1 and (index := rng.choice(judged)) < end:
            heard += solver.override(index, rng.choice([False, None]), budget_ms=0).verdicts
    heard += solver.update().verdicts

    assert {verdict.factor_id: verdict for verdict in heard} == {index: solver.verdict(index) for index in judged}
    inside = [factor for index, (factor, _) in enumerate(scene) if index not in solver.outliers()]
    graph, estimate = factor_graph(inside), solver.estimate()
    assert graph.error(estimate) < 1.05 * graph.error(batch(inside, unpack(estimate))) + 1
    assert graph.error(estimate) < 1.5 * len(inside)
