import numpy as np
import pytest

from risam_ros.evaluation.worlds import grid_world, sphere_world, town_world
from risam_ros.solver.variables import pack

WORLDS = [grid_world, sphere_world, town_world]


@pytest.mark.parametrize("make", WORLDS)
def test_a_world_has_loops_and_the_noise_that_it_states(make):
    world = make(500, 2.0, seed=1)
    truth = pack(dict(world.poses))
    assert world.graph.keys() == list(range(500))
    assert len(world.graph.loops()) >= 10
    per_freedom = [2 * edge.factor().error(truth) / len(edge.information) for edge in world.graph.edges]
    assert np.mean(per_freedom) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("make", WORLDS)
def test_a_seed_gives_one_world_and_another_seed_another(make):
    first, again, other = (pack(make(60, 1.0, seed).graph.dead_reckoning()) for seed in (3, 3, 4))
    assert first.equals(again, 1e-15)
    assert not first.equals(other, 1e-3)
