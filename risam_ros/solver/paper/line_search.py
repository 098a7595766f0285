"""How far to step: the paper's Dog-Leg line search, and the RISE trust region that its ablation compares it with."""

import math
from collections.abc import Callable
from functools import cached_property

import gtsam

Cost = Callable[[gtsam.VectorValues], float]

GROWTH = 1.5
SUFFICIENT_DECREASE = 1e-4
_SMALLEST_RADIUS = 1e-5


class DogLeg:
    """Powell's arc on a linear system: from `start` down the gradient to its minimum, then to the system's solution.

    The system is asked for only if a point short of the solution is.
    """

    def __init__(
        self,
        start: gtsam.VectorValues,
        solution: gtsam.VectorValues,
        system: Callable[[], gtsam.GaussianFactorGraph],
    ) -> None:
        self.start, self.solution, self._make_system = start, solution, system
        self.length = math.sqrt(max(0.0, start.squaredNorm() + solution.squaredNorm() - 2 * start.dot(solution)))

    @cached_property
    def system(self) -> gtsam.GaussianFactorGraph:
        return self._make_system()

    def point(self, radius: float) -> gtsam.VectorValues:
        """ComputeDogLegPoint: where the arc is `radius` from its start, or its end."""
        if radius >= self.length:
            return self.solution
        descent, reach = self._first_leg
        if radius <= reach:
            origin, point = self.start, descent.scale(radius / reach)
        else:
            origin, onward, a, b = self._second_leg
            point = onward.scale((math.sqrt(b * b + a * (radius**2 - reach**2)) - b) / a)
        point.addInPlace(origin)
        return point

    @cached_property
    def _first_leg(self) -> tuple[gtsam.VectorValues, float]:
        """The gradient step and its length."""
        descent = self.system.gradient(self.start)
        slope = descent.norm()
        if slope == 0:
            return descent, 0.0
        # The system's error is quadratic, so one probe a unit downhill gives its curvature.
        descent.scaleInPlace(-1 / slope)
        curvature = 2 * (self.system.error(self.start.add(descent)) - self.system.error(self.start) + slope)
        reach = slope / curvature if curvature > 0 else 0.0
        descent.scaleInPlace(reach)
        return descent, reach

    @cached_property
    def _second_leg(self) -> tuple[gtsam.VectorValues, gtsam.VectorValues, float, float]:
        """The corner, the step from there to the solution, and that step's products with itself and the first."""
        descent, _ = self._first_leg
        corner = self.start.add(descent)
        onward = self.solution.subtract(corner)
        return corner, onward, onward.squaredNorm(), descent.dot(onward)


def dog_leg_line_search(arc: DogLeg, cost: Cost, alpha_min: float, alpha_max: float) -> gtsam.VectorValues:
    """Algorithm 3. The first step is taken whatever it costs; a longer one only if it meets the Wolfe conditions.

    The curvature condition is strict: the cost must have stopped falling. The usual, lenient one holds as soon as
    the arc turns its corner, and steps that short do not close a loop after two metres of drift.
    """
    alpha, alpha_final = min(alpha_min, arc.length), min(alpha_max, arc.length)
    if alpha >= alpha_final:
        return arc.point(alpha)
    start = cost(arc.start)
    # Most searches run to the end, and each trial costs a pass over the whole graph, so look there first.
    longest = arc.point(alpha_final)
    value = cost(longest)
    if value < start - SUFFICIENT_DECREASE * alpha_final and (
        alpha_final == arc.length or value < cost(arc.point(alpha_final / GROWTH))
    ):
        return longest
    delta = arc.point(alpha)
    lowest, decreased = cost(delta), False
    while alpha < alpha_final:
        alpha = min(GROWTH * alpha, alpha_final)
        test = arc.point(alpha)
        value = cost(test)
        if value < min(lowest, start - SUFFICIENT_DECREASE * alpha):
            delta, lowest, decreased = test, value, True
        elif decreased:
            break
    return delta


class Rise:
    """The trust region of Rosen, Kaess and Leonard's RISE. Its radius carries over from one step to the next."""

    def __init__(self, radius: float) -> None:
        self.radius = radius

    def __call__(self, arc: DogLeg, cost: Cost) -> gtsam.VectorValues:
        start, modelled = cost(arc.start), arc.system.error(arc.start)
        while True:
            test, length = arc.point(self.radius), min(self.radius, arc.length)
            predicted = modelled - arc.system.error(test)
            if length < _SMALLEST_RADIUS or not predicted > 0:
                return test
            gain = (start - cost(test)) / predicted
            if gain >= 0.75:
                self.radius = max(self.radius, 3 * length)
            elif not gain >= 0.25:
                self.radius = max(length / 2, _SMALLEST_RADIUS)
            if gain > 0:
                return test
            if self.radius <= _SMALLEST_RADIUS:
                return arc.start
