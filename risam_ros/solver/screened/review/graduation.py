"""Graduated non-convexity: with one measurement held in, it finds the others that must give way."""

from collections.abc import Generator

import numpy as np

from risam_ros.solver.arrays import Matrix

from .batch import Linearization

_STEPS = 5
_FITS = 3.0
"""A chi-square at a measurement's limit is about this many times the square of the default kernel's c."""


def graduate(
    point: Linearization, weights: Matrix, limits: Matrix, conflict: float, kernel_c: float
) -> Generator[None, None, tuple[Linearization, np.ndarray]]:
    """Returns the solution, and which factors fit it.

    Factors with an infinite limit keep their weight. `conflict` is the size of the disagreement, in limits.
    The Geman-McClure kernel starts as wide as the conflict, where it is convex, and narrows to the noise. Its height
    stays the same, so a loop gives way from the first step on if that is cheaper than bending the odometry.
    """
    judged, chi2 = np.isfinite(limits), point.chi2()
    for width in np.geomspace(max(_FITS * conflict, 1), 1, _STEPS):
        yield
        graduated = weights.copy()
        graduated[judged] *= width / (width + _FITS * (3 / kernel_c) ** 2 * chi2[judged] / limits[judged]) ** 2
        # After a long step the true residuals are mostly the error of linearisation, which the next step removes.
        step = point.posterior(graduated).step
        point, chi2 = point.moved(step), point.chi2(step)
    return point, chi2 <= limits
