import sys
from dataclasses import replace
from functools import cache

import gtsam
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from risam_ros.evaluation.baselines.kernels import NULL_SIGMA, NULL_WEIGHT, max_mixture
from risam_ros.evaluation.baselines.pcm import PairwiseConsistency
from risam_ros.evaluation.baselines.switchable import switched_factor
from risam_ros.evaluation.false_loops import add_false_loops
from risam_ros.evaluation.methods import METHODS, ORACLE
from risam_ros.evaluation.metrics import ate, positions, score
from risam_ros.evaluation.optimum import optimum
from risam_ros.evaluation.trial import replay
from risam_ros.evaluation.worlds import World, grid_world, sphere_world
from risam_ros.formats import GraphEdge, PoseGraph
from risam_ros.solver.variables import pack

BASELINES = ["gnc", "pcm", "gm", "maxmix", "huber", "switchable", "dcs"]


@cache
def clean(make):
    """Its noise is well within what it states, so that no method has a reason to doubt a loop."""
    world = make(100 if make is grid_world else 36, 0.2)
    edges = tuple(replace(edge, information=edge.information / 400) for edge in world.graph.edges)
    return World(PoseGraph(edges, world.graph.origin))


def final_score(method, world):
    estimates, _ = replay(METHODS[method].make(world.graph), world.graph)
    return score(world, estimates[-1], optimum(world.true_graph))


@pytest.mark.parametrize("make", [grid_world, sphere_world])
@pytest.mark.parametrize("method", [*BASELINES, ORACLE])
def test_every_baseline_gets_a_clean_graph_right(method, make):
    world = clean(make)
    drift = ate(positions(pack(world.graph.dead_reckoning())), positions(optimum(world.graph)))
    result = final_score(method, world)
    assert result.recall == 1
    assert result.ate < 0.1 * drift


@pytest.mark.parametrize("method", [method for method in BASELINES if method != "huber"])
def test_every_baseline_that_can_let_go_of_a_loop_survives_gross_false_ones(method):
    result = final_score(method, add_false_loops(grid_world(80, 0.1), 0.2))
    assert result.precision == 1
    assert result.ate < 0.1


def test_max_mixtures_switches_where_the_null_hypothesis_becomes_likelier():
    edge = grid_world(10).graph.edges[0]
    loop = multivariate_normal(cov=np.linalg.inv(edge.information))
    null = multivariate_normal(cov=np.eye(3) * NULL_SIGMA**2)
    weights = []
    for sigmas in np.arange(0.1, 20, 0.1):
        error = [0.01 * sigmas, 0, 0]
        weights.append(max_mixture(edge).weight(sigmas))
        assert weights[-1] == (loop.logpdf(error) > null.logpdf(error) + np.log(NULL_WEIGHT))
    assert (weights[0], weights[-1]) == (1, 0)


@pytest.mark.xfail(sys.version_info < (3, 11), reason="in GTSAM 4.3a1 a between factor's own are approximate")
def test_the_switched_factors_jacobians_match_numerical_ones():
    world = sphere_world(20)
    edge = world.graph.loops()[0]
    values = pack({key: world.poses[key] for key in (edge.key_from, edge.key_to)} | {99: np.array([0.6])})
    factor, columns = switched_factor(edge, 99), []
    for key in factor.keys():  # noqa: SIM118
        for nudge in 1e-7 * np.eye(values.zeroVectors().dim(key)):
            delta = gtsam.VectorValues()
            delta.insert(key, nudge)
            columns.append((factor.whitenedError(values.retract(delta)) - factor.whitenedError(values)) / 1e-7)
    np.testing.assert_allclose(factor.linearize(values).jacobian()[0], np.transpose(columns), atol=1e-3)


@pytest.mark.parametrize("size", [3, 50])
def test_pcm_keeps_the_larger_of_two_groups_that_odometry_alone_allows(size):
    tight, pcm = np.eye(3) * 1e6, PairwiseConsistency(0, planar=True)
    for key in range(2 * size + 1):
        pcm.add(GraphEdge(key, key + 1, gtsam.Pose2(1, 0, 0), np.eye(3) if key == size else tight, odometry=True))
    for slip, count in ((-1, size - 1), (1, size), (30, size + 1)):
        for key in range(count):
            loop = GraphEdge(key, key + size + 1, gtsam.Pose2(size + 1 + slip, 0, 0), tight)
            pcm.add(loop.reversed() if key % 2 else loop)
    assert pcm.largest_consistent_set() == list(range(size - 1, 2 * size - 1))


def test_stock_isam2_goes_on_with_qr_where_cholesky_gives_up():
    edges = list(clean(grid_world).graph.edges)
    stiff = next(index for index, edge in enumerate(edges) if index > 20 and edge.odometry)
    edges[stiff] = replace(edges[stiff], information=np.diag([1e18, 1e2, 1e2]))
    graph = PoseGraph.from_edges(edges)
    estimates, _ = replay(METHODS[ORACLE].make(graph), graph)
    assert ate(positions(estimates[-1]), positions(optimum(clean(grid_world).graph))) < 0.02
