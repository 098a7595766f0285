"""Small scenes for the default solver, and the batch optimum to hold it to."""

from itertools import pairwise

import gtsam
import numpy as np

from risam_ros import RiSAM
from risam_ros.evaluation.metrics import ate, positions
from risam_ros.evaluation.optimum import optimum
from risam_ros.solver.variables import factor_graph, pack

SIGMAS = np.array([0.05, 0.05, 0.01])
NOISE = gtsam.noiseModel.Diagonal.Sigmas(SIGMAS)
STEP = gtsam.Pose2(1, 0, 0)


def between(a, b, pose=STEP, noise=NOISE):
    return gtsam.BetweenFactorPose2(a, b, pose, noise)


def add(solver, factors, values=None, trusted=False, **options):
    return solver.update(factor_graph(factors), pack(values or {}), trusted, **options)


def drive(solver, keys, start=None, step=STEP):
    """Odometry from the first key, which is new if it has a `start`."""
    if start is not None:
        add(solver, [], {keys[0]: start})
    for a, b in pairwise(keys):
        add(solver, [between(a, b, step)], {b: solver.estimate(a).compose(step)}, True)


def corridor(poses=10, step=STEP, params=None):
    solver = RiSAM(params)
    add(solver, [gtsam.PriorFactorPose2(0, gtsam.Pose2(), NOISE)], {0: gtsam.Pose2()}, True)
    drive(solver, range(poses), step=step)
    return solver


def play(world, params=None, **options):
    """The solver after the whole world, an edge at a time, and the ids of the false loops."""
    solver, false_ids, guesses = RiSAM(params), [], world.graph.dead_reckoning()
    add(solver, [world.graph.prior()], {0: world.graph.origin}, True)
    for edge in world.graph.edges:
        guess = {edge.key_to: guesses[edge.key_to]} if edge.odometry else {}
        result = add(solver, [edge.factor()], guess, edge.odometry, **options)
        false_ids += result.factor_ids if edge in world.false_loops else ()
    return solver, false_ids


def distance_from_optimum(world, solver):
    return ate(positions(solver.estimate()), positions(optimum(world.true_graph)))


def batch(factors, values):
    return gtsam.LevenbergMarquardtOptimizer(factor_graph(factors), pack(values)).optimize()


def farthest(a, b):
    """The largest difference between two estimates, in any coordinate."""
    return np.abs(a.localCoordinates(b).vector()).max()


def gap(solver, a, b):
    return solver.estimate(a).range(solver.estimate(b).translation())
