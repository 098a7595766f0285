import gtsam
import numpy as np
import pytest

from risam_ros.evaluation.false_loops import add_false_loops
from risam_ros.evaluation.metrics import Score, ate, incremental, keyframes, positions, precision_recall, score
from risam_ros.evaluation.optimum import optima, optimum, plain_optimum
from risam_ros.evaluation.worlds import grid_world


@pytest.mark.parametrize("dim", [2, 3])
def test_ate_forgives_a_rigid_motion_but_not_a_mirror_image(dim):
    points = np.random.default_rng(0).normal(size=(50, dim))
    rotation = gtsam.Rot2(1.0).matrix() if dim == 2 else gtsam.Rot3.Ypr(1, 0.5, -2).matrix()
    assert ate(points @ rotation + 7, points) == pytest.approx(0, abs=1e-12)
    assert ate(points * ([-1] + [1] * (dim - 1)), points) > 0.5


def test_ate_is_a_root_mean_square_in_metres_and_infinite_for_a_broken_estimate():
    cross = np.array([[1.0, 0], [-1, 0], [0, 2], [0, -2]])
    assert ate(2 * cross, cross) == pytest.approx(np.sqrt(2.5))
    assert ate(np.nan * cross, cross) == np.inf


def test_precision_and_recall_count_accepted_true_loops():
    accepted, true = np.array([1, 1, 1, 0, 0, 0], bool), np.array([1, 1, 0, 1, 1, 0], bool)
    assert precision_recall(accepted, true) == pytest.approx((2 / 3, 1 / 2))
    assert precision_recall(np.zeros(6, bool), true) == (1, 0)


def test_later_keyframes_weigh_more():
    assert incremental([Score(0, 1, 3), Score(1, 1, 0)]) == Score(pytest.approx(2 / 3), 1, 1)


def test_each_keyframes_reference_is_the_optimum_of_the_graph_until_then():
    graph = grid_world(120, 1.0).graph
    stops = keyframes(graph)
    references = list(optima(graph, stops))
    assert [each.size() - 1 for each in references] == stops
    assert (len(stops), stops[-1]) == (20, 119)
    assert ate(positions(references[9]), positions(plain_optimum(graph.head(stops[9] + 1)))) < 1e-3


def test_the_optimum_scores_well_and_an_optimiser_that_believes_false_loops_does_not():
    world = add_false_loops(grid_world(120, 1.0), 0.3)
    best = optimum(world.true_graph)
    assert score(world, best, best) == Score(1, pytest.approx(1, abs=0.05), pytest.approx(0, abs=1e-9))
    assert score(world, plain_optimum(world.graph), best).ate > 0.5
