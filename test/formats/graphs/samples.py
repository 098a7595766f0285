"""Small graphs with known false loops, and helpers to compare graphs."""

import gtsam
import numpy as np

from risam_ros.formats import GraphEdge, PoseGraph

LAP = 24


def laps(planar=True, count=3, seed=0):
    """A robot that circles `count` times. Returns the graph, its false loops and the true poses."""
    rng = np.random.default_rng(seed)
    step = gtsam.Pose2(1.0, 0, 2 * np.pi / LAP)
    sigmas = np.array([0.02, 0.03, 0.01])
    if not planar:
        step = gtsam.Pose3(gtsam.Rot3.Yaw(step.theta()), [1.0, 0, 0.02])
        sigmas = np.array([0.004, 0.006, 0.01, 0.02, 0.03, 0.015])
    # Correlated and different on every axis, so that a swapped or transposed block shows.
    root = np.diag(sigmas) @ (np.eye(len(sigmas)) + 0.3 * np.tril(rng.uniform(-1, 1, (len(sigmas),) * 2), -1))
    information = np.linalg.inv(root @ root.T)
    information = (information + information.T) / 2
    truth = [type(step)()]
    for _ in range(LAP * count):
        truth.append(truth[-1].compose(step))

    def measured(a, b, odometry=False):
        noise = root @ rng.standard_normal(len(sigmas))
        return GraphEdge(a, b, truth[a].between(truth[b]).retract(noise), information, odometry)

    edges = [measured(key - 1, key, True) for key in range(1, len(truth))]
    edges += [measured(key - LAP, key) for key in range(LAP, len(truth), 2)]
    false = [GraphEdge(key - LAP - 7 - key % 5, key, step, information) for key in range(LAP + 13, len(truth), 7)]
    return PoseGraph.from_edges(edges + false), false, truth


def ends(edges):
    return sorted((edge.key_from, edge.key_to) for edge in edges)


def assert_same_graph(actual, expected, key=lambda key: key):
    def order(edge):
        return edge.newest, not edge.odometry, edge.key_from

    assert len(actual.edges) == len(expected.edges)
    for a, b in zip(sorted(actual.edges, key=order), sorted(expected.edges, key=order), strict=True):
        assert (a.key_from, a.key_to, a.odometry) == (key(b.key_from), key(b.key_to), b.odometry)
        assert a.pose.equals(b.pose, 1e-9)
        np.testing.assert_allclose(a.information, b.information, rtol=1e-8, atol=1e-6)


def optimum(graph, without=()):
    """The positions that batch optimisation gives once the edges `without` are removed."""
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(graph.prior())
    for edge in graph.edges:
        if edge not in without:
            factors.add(edge.factor())
    for key, pose in graph.dead_reckoning().items():
        values.insert(key, pose)
    best = gtsam.LevenbergMarquardtOptimizer(factors, values).optimize()
    if graph.planar:
        return np.c_[gtsam.utilities.extractPose2(best)[:, :2], np.zeros(best.size())]
    return gtsam.utilities.extractPose3(best)[:, 9:]
