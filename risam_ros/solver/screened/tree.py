"""`gtsam.ISAM2` made safe: factors can be taken out again, and no indeterminate system gets past it."""

import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import gtsam
import numpy as np

from ..engine import Measurement
from ..variables import value_at

X = lambda n, d: float(os.environ.get(n, d))
_RELINEARIZE_THRESHOLD = X("THR", 0.1)
_LAST_RESORT_SIGMA = 10.0


def graph_of(factors: Iterable[Any]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


def prior_at(values: gtsam.Values, key: int, sigma: float) -> gtsam.LinearContainerFactor:
    """A prior that holds a variable of any type where `values` has it."""
    point = values.extract([key])
    dim = point.dim()
    linear = gtsam.JacobianFactor(key, np.eye(dim) / sigma, np.zeros(dim), gtsam.noiseModel.Unit.Create(dim))
    return gtsam.LinearContainerFactor(linear, point)


class Tree:
    """The Bayes tree over some measurements. It relinearises only when told to."""

    def __init__(self) -> None:
        self.measurements: dict[int, Measurement] = {}
        self._slots: dict[int, int] = {}
        self._factorization = "CHOLESKY"
        self._isam = self._empty()

    def __len__(self) -> int:
        return int(self._isam.getLinearizationPoint().size())

    def __contains__(self, key: int) -> bool:
        return bool(self._isam.valueExists(key))

    def update(
        self,
        add: Sequence[Measurement] = (),
        values: gtsam.Values | None = None,
        remove: Sequence[Measurement] = (),
        last: Sequence[int] = (),
        relinearize: bool = False,
    ) -> int:
        """Change the factors, with the keys in `last` nearest the root. Returns how many variables were relinearised."""
        for measurement in remove:
            del self.measurements[measurement.id]
        self.measurements.update((measurement.id, measurement) for measurement in add)
        slots = [self._slots.pop(m.id) for m in remove if m.id in self._slots]
        order = gtsam.KeyGroupMap()
        for key in last:
            order.insert2(key, 1)
        graph = graph_of(m.factor for m in add)
        try:
            result = self._isam.update(graph, values or gtsam.Values(), slots, order, None, None, relinearize)
            delta = self._isam.getDelta()
            if all(math.isfinite(delta.at(key).sum()) for key in last):
                self._slots.update(zip((m.id for m in add), result.getNewFactorsIndices(), strict=True))
                return int(result.getVariablesRelinearized())
        except RuntimeError:
            pass
        # An exception leaves ISAM2 half updated, but for its linearisation point.
        self._factorization = "QR"
        self.rebuild(gtsam.Values(self._isam.getLinearizationPoint()), last)
        return len(self)

    def rebuild(self, values: gtsam.Values, last: Sequence[int] = ()) -> None:
        """Start again from these values. Cholesky gives up on graphs that QR solves, and QR on singular ones."""
        order = gtsam.KeyGroupMap()
        for key in last:
            order.insert2(key, 1)
        usable = list(self.measurements.values())
        if self._build(usable, [], values, order):
            return
        if self._factorization != "QR":
            self._factorization = "QR"
            if self._build(usable, [], values, order):
                return
        usable = [m for m in usable if _is_finite(m, values)]
        damping = [prior_at(values, key, _LAST_RESORT_SIGMA) for key in values.keys()]  # noqa: SIM118
        if not self._build(usable, damping, values, order):
            self._build([], damping, values, order)

    def restart(self, measurements: Iterable[Measurement], values: gtsam.Values, last: Sequence[int]) -> None:
        """Hold other measurements from now on. They may be better conditioned, so Cholesky gets another try."""
        self.measurements = {m.id: m for m in measurements}
        self._factorization = "CHOLESKY"
        self.rebuild(values, last)

    def estimate(self) -> gtsam.Values:
        return self._isam.calculateEstimate()

    def estimate_at(self, key: int, kind: type) -> Any:
        if kind is gtsam.Pose2:
            return self._isam.calculateEstimatePose2(key)
        if kind is gtsam.Pose3:
            return self._isam.calculateEstimatePose3(key)
        delta = gtsam.VectorValues()
        delta.insert(key, self.delta(key))
        return value_at(self._isam.getLinearizationPoint().extract([key]).retract(delta), key)

    def delta(self, key: int) -> Any:
        """How far the estimate is from the linearisation point."""
        return np.array(self._isam.getDelta().at(key))

    def linearized(self, measurement: Measurement) -> tuple[Any, Any]:
        """A factor's whitened Jacobian, and its residual at the estimate as that linear model has it."""
        jacobian, target = measurement.factor.linearize(self._isam.getLinearizationPoint()).jacobian()
        return jacobian, jacobian.dot(np.concatenate([self.delta(key) for key in measurement.keys])) - target

    def covariance(self, keys: list[int]) -> Any:
        """Joint, in the order of `keys`. Cheap only for keys near the root. None if it cannot be computed."""
        try:
            covariance = self._isam.jointMarginalCovariance(keys).fullMatrix()
        except RuntimeError:
            return None
        return covariance if np.isfinite(covariance).all() else None

    def _empty(self) -> gtsam.ISAM2:
        params = gtsam.ISAM2Params()
        params.setFactorization(self._factorization)
        params.setRelinearizeThreshold(_RELINEARIZE_THRESHOLD)
        params.relinearizeSkip = 2**31 - 1
        params.findUnusedFactorSlots = False  # Finding one scans them all.
        return gtsam.ISAM2(params)

    def _build(self, usable: list[Measurement], extra: list[Any], values: gtsam.Values, order: Any) -> bool:
        self._isam = self._empty()
        self._slots = {m.id: slot for slot, m in enumerate(usable)}
        try:
            self._isam.update(graph_of([*(m.factor for m in usable), *extra]), values, [], order)
            return math.isfinite(self._isam.getDelta().squaredNorm())
        except RuntimeError:
            return False


def _is_finite(measurement: Measurement, values: gtsam.Values) -> bool:
    try:
        return bool(np.isfinite(measurement.factor.linearize(values).augmentedJacobian()).all())
    except RuntimeError:
        return False
