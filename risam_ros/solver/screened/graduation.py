"""Graduated non-convexity over some parked measurements and the accepted ones, on a copy of the estimate."""

from collections.abc import Container, Generator
from dataclasses import dataclass

import gtsam
import numpy as np

from ..gtsam_errors import GTSAM_ERRORS
from ..kernel import MU_FINAL, schedule, sig_weight
from ..variables import factor_graph
from .case import Case
from .odometry import Matrix
from .tree import reweighted

_POLISHING_STEPS = 3
_CONVERGED = 1e-2


@dataclass(frozen=True, slots=True)
class Hearing:
    admitted: list[Case]
    evicted: list[Case]
    strain: float
    """The rise in the chi-square of all that would be in."""


def hear(
    trusted: list[gtsam.NonlinearFactor],
    accepted: list[Case],
    challengers: list[Case],
    opponents: Container[Case],
    values: gtsam.Values,
    kernel_c: float,
) -> Generator[None, None, Hearing | None]:
    """Run the paper's schedule, one step for each mu, then least squares on what fits. None if there is no solution.

    The last of several challengers keeps its full weight, or two sides of about equal size would both give way.
    `opponents` get none: where odometry is softer than loops, it would bend and leave both sides looking right.
    """
    cases, graph = [*accepted, *challengers], factor_graph(trusted)
    ordering = factor_graph([*trusted, *(case.measurement.factor for case in cases)]).orderingCOLAMD()
    limits = np.array([case.limit for case in cases])
    variances = np.array([case.calibration.variance_at(case.limit) for case in cases])
    opposed = [index for index, case in enumerate(accepted) if case in opponents]
    chi2 = _chi2(cases, values)
    before = 2 * graph.error(values) + chi2[: len(accepted)].sum()
    mus = [*schedule(), MU_FINAL]
    for step in range(len(mus) + _POLISHING_STEPS):
        if step < len(mus):
            weights = sig_weight(chi2 / variances, mus[step], kernel_c) / sig_weight(0.0, mus[step], kernel_c)
        else:
            weights = (chi2 <= limits).astype(float)
        weights[opposed] = 0
        if len(challengers) > 1:
            weights[-1] = 1
        linear = graph.linearize(values)
        for case, weight in zip(cases, weights.tolist(), strict=True):
            linear.push_back(reweighted(case.measurement, values, weight))
        delta = _solve(linear, ordering)
        if delta is None:
            return None
        values = values.retract(delta)
        chi2 = _chi2(cases, values)
        hopeless = np.count_nonzero(chi2 > limits) > 2 * len(challengers)
        if step >= len(mus) - 1 and (hopeless or delta.norm() < _CONVERGED):
            break
        yield
    fits = chi2 <= limits
    return Hearing(
        admitted=[case for case, fit in zip(challengers, fits[len(accepted) :], strict=True) if fit],
        evicted=[case for case, fit in zip(accepted, fits, strict=False) if not fit],
        strain=float(2 * graph.error(values) + chi2[fits].sum() - before),
    )


def _chi2(cases: list[Case], values: gtsam.Values) -> Matrix:
    chi2 = 2 * np.array([case.measurement.factor.error(values) for case in cases])
    return np.asarray(np.fmin(chi2, 1e100))


def _solve(linear: gtsam.GaussianFactorGraph, ordering: gtsam.Ordering) -> gtsam.VectorValues | None:
    for elimination in ((), (gtsam.EliminateQR,)):
        try:
            delta = linear.optimize(ordering, *elimination)
        except GTSAM_ERRORS:
            continue
        if np.isfinite(delta.norm()):
            return delta
    return None
