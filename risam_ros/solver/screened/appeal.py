"""Graduated non-convexity over a group of parked measurements and the accepted ones, on a copy of the estimate."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import gtsam
import numpy as np

from ..kernel import schedule, sig_weight
from .case import Case
from .odometry import Matrix
from .tree import GTSAM_ERRORS, graph_of

_LEAST_WEIGHT = 1e-12
_POLISHING_STEPS = 3


@dataclass(frozen=True, slots=True)
class Hearing:
    """The best account of the data in which the leader is true."""

    admitted: list[Case]
    evicted: list[Case]
    strain: float
    """The rise in the chi-square of all that is then in, in gates of the leader."""


def hear(
    trusted: list[gtsam.NonlinearFactor],
    accepted: list[Case],
    challengers: list[Case],
    values: gtsam.Values,
    kernel_c: float,
) -> Generator[None, None, Hearing | None]:
    """Run the paper's schedule, one step for each mu. None if the system has no solution.

    The last challenger leads and keeps its full weight. Otherwise two sides of about equal size would both give way.
    """
    cases = [*accepted, *challengers]
    graph = graph_of(trusted)
    ordering = graph_of([*trusted, *(case.measurement.factor for case in cases)]).orderingCOLAMD()
    gates = np.array([_gate(case) for case in cases])
    units = gates / np.array([case.calibration.stated_limit / 2 for case in cases])
    chi2 = _chi2(cases, values)
    before = 2 * graph.error(values) + chi2[: len(accepted)].sum()
    mus = [*schedule(), 1.0]
    for step in range(len(mus) + _POLISHING_STEPS):
        if step < len(mus):
            weights = sig_weight(chi2 / units, mus[step], kernel_c) / sig_weight(0.0, mus[step], kernel_c)
        else:
            weights = (chi2 <= gates).astype(float)
        weights[-1] = 1
        delta = _solve(_linearize(graph, cases, weights, values), ordering)
        if delta is None:
            return None
        values = values.retract(delta)
        chi2 = _chi2(cases, values)
        if step >= len(mus) - 1 and (chi2 > gates).sum() > 2 * len(challengers):
            break
        if step >= len(mus) and delta.norm() < 1e-2:
            break
        yield
    kept = chi2 <= gates
    return Hearing(
        admitted=[case for case, fits in zip(challengers, kept[len(accepted) :], strict=True) if fits],
        evicted=[case for case, fits in zip(accepted, kept, strict=False) if not fits],
        strain=float(2 * graph.error(values) + chi2[kept].sum() - before) / gates[-1],
    )


def _gate(case: Case) -> float:
    calibration = case.calibration
    return max(calibration.limits) if case.loop else max(*calibration.limits, calibration.stated_limit)


def _chi2(cases: list[Case], values: gtsam.Values) -> Matrix:
    return np.nan_to_num(2 * np.array([case.measurement.factor.error(values) for case in cases]), nan=1e300)


def _linearize(graph: gtsam.NonlinearFactorGraph, cases: list[Case], weights: Matrix, values: gtsam.Values) -> Any:
    """The weights go on the linear factors, since not every nonlinear one can be cloned with other noise."""
    linear = graph.linearize(values)
    for case, weight in zip(cases, weights.tolist(), strict=True):
        factor = case.measurement.factor.linearize(values)
        if weight < 0.95:
            factor = gtsam.JacobianFactor(factor)
            factor.setModel(False, np.full(factor.rows(), max(weight, _LEAST_WEIGHT) ** -0.5))
        linear.push_back(factor)
    return linear


def _solve(linear: gtsam.GaussianFactorGraph, ordering: gtsam.Ordering) -> gtsam.VectorValues | None:
    for elimination in ((), (gtsam.EliminateQR,)):
        try:
            delta = linear.optimize(ordering, *elimination)
        except GTSAM_ERRORS:
            continue
        if np.isfinite(delta.norm()):
            return delta
    return None
