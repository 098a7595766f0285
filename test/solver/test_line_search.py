import gtsam
import numpy as np
import pytest

from risam_ros.solver.paper.line_search import DogLeg, Rise, dog_leg_line_search

MATRIX, SOLUTION, START = np.diag([10.0, 1.0]), np.array([3.0, 40.0]), np.array([-1.0, 2.0])


def vector(numbers):
    values = gtsam.VectorValues()
    values.insert(0, np.array(numbers))
    return values


def arc_to(solution):
    system = gtsam.GaussianFactorGraph()
    system.add(0, MATRIX, MATRIX @ solution, gtsam.noiseModel.Unit.Create(2))
    return DogLeg(vector(START), vector(solution), lambda: system)


def length(step):
    return np.linalg.norm(step.at(0) - START)


@pytest.mark.parametrize("radius", [0.5, 3.0, 10.0, 38.0])
def test_a_dog_leg_point_lies_at_its_radius(radius):
    assert length(arc_to(SOLUTION).point(radius)) == pytest.approx(radius)


def test_the_arc_turns_at_the_minimum_along_the_gradient_and_ends_at_the_solution():
    downhill = MATRIX.T @ MATRIX @ (SOLUTION - START)
    cauchy = downhill * (downhill @ downhill) / np.sum((MATRIX @ downhill) ** 2)
    arc, corner = arc_to(SOLUTION), START + cauchy
    np.testing.assert_allclose(arc.point(np.linalg.norm(cauchy)).at(0), corner)
    halfway = (corner + SOLUTION) / 2
    np.testing.assert_allclose(arc.point(np.linalg.norm(halfway - START)).at(0), halfway)
    np.testing.assert_allclose(arc.point(1000).at(0), SOLUTION)


def test_the_search_goes_to_the_solution_of_a_linear_problem_but_never_past_alpha_max():
    arc = arc_to(SOLUTION)
    np.testing.assert_allclose(dog_leg_line_search(arc, arc.system.error, 1, 100).at(0), SOLUTION)
    assert length(dog_leg_line_search(arc, arc.system.error, 1, 20)) == pytest.approx(20)


def test_the_search_stops_where_the_cost_stops_falling():
    step = dog_leg_line_search(arc_to(SOLUTION), lambda point: (length(point) - 5) ** 2, 1, 100)
    assert length(step) == pytest.approx(1.5**4)


def test_the_first_step_is_taken_even_if_it_costs_more():
    assert length(dog_leg_line_search(arc_to(SOLUTION), length, 1, 100)) == pytest.approx(1)


def test_at_the_solution_neither_rule_moves():
    arc = arc_to(START)
    assert length(dog_leg_line_search(arc, arc.system.error, 1, 100)) == 0
    assert length(Rise(1.0)(arc, arc.system.error)) == 0


def test_rise_widens_its_region_where_the_model_holds_and_refuses_a_step_that_costs_more():
    arc, rise = arc_to(SOLUTION), Rise(1.0)
    assert [length(rise(arc, arc.system.error)) for _ in range(3)] == pytest.approx([1, 3, 9])
    assert length(rise(arc, length)) == 0
    assert rise.radius < 1e-3
