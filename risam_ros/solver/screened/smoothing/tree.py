"""`gtsam.ISAM2` made safe: factors can be taken out again, and no indeterminate system gets past it."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import gtsam
import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.compat import extract, joint_covariance, stacked
from risam_ros.solver.engine import Measurement
from risam_ros.solver.gtsam_errors import GTSAM_ERRORS
from risam_ros.solver.variables import value_at

from .isam import Isam, Order, Settings

_LAST_RESORT_SIGMA = 10.0
_LEAST_WEIGHT = 1e-12
_WORN_AT, _WORN_PER_VARIABLE = 15_000, 20
"""Variables eliminated since the tree was built. That bounds the calls that `Isam` keeps, and the time to unpickle."""


class Tree:
    """The Bayes tree over some measurements. It relinearises only when told to."""

    def __init__(self) -> None:
        self.measurements: dict[int, Measurement] = {}
        self.eliminated = 0
        """How many variables the last update eliminated again."""
        self._slots: dict[int, int] = {}
        self._size = self._failures = 0
        self._qr_left = 0  # In variables eliminated. Below zero, it says how long Cholesky has held.
        self.own_ids = itertools.count(-1, -1)
        """For the factors that the solver makes itself."""
        self.last: Sequence[int] = ()
        """The variables that were last put at the root."""
        self._settings, self._isam = Settings(), Isam()

    def __len__(self) -> int:
        return self._size

    def __contains__(self, key: int) -> bool:
        return bool(self._isam.native.valueExists(key))

    @property
    def is_worn(self) -> bool:
        """Whether it is time to start it again."""
        return self._isam.eliminated > _WORN_AT + _WORN_PER_VARIABLE * self._size

    def tolerate(self, unpropagated: float, unrelinearized: float) -> None:
        """Set ISAM2's wildfire and relinearisation thresholds."""
        self._settings = Settings(unpropagated, unrelinearized, self._settings.factorization)

    def prior_at(self, values: gtsam.Values, key: int, sigma: float) -> Measurement:
        """A prior that would hold a variable of any type where `values` has it."""
        point = extract(values, [key])
        dim = point.dim()
        linear = gtsam.JacobianFactor(key, np.eye(dim) / sigma, np.zeros(dim), gtsam.noiseModel.Unit.Create(dim))
        return Measurement(next(self.own_ids), gtsam.LinearContainerFactor(linear, point), [key], True)

    def stand_in(self, measurement: Measurement, values: gtsam.Values, weight: float) -> Measurement:
        """Linearised, with its information times `weight`. Not every factor can be cloned with other noise."""
        linear = gtsam.JacobianFactor(measurement.factor.linearize(values))
        linear.setModel(False, np.full(linear.rows(), max(weight, _LEAST_WEIGHT) ** -0.5))
        return Measurement(next(self.own_ids), gtsam.LinearContainerFactor(linear, values), measurement.keys, True)

    def update(
        self,
        add: Sequence[Measurement],
        values: gtsam.Values,
        remove: Sequence[Measurement],
        last: Order,
        relinearize: bool,
    ) -> bool:
        """Change the factors. Says whether any variable was relinearised."""
        self.last = last[-1]
        self._size += values.size()
        for measurement in remove:
            del self.measurements[measurement.id]
        slots = [self._slots.pop(m.id) for m in remove if m.id in self._slots]
        for measurement in add:
            self.measurements[measurement.id] = measurement
        was_qr, self._qr_left = self._qr_left > 0, self._qr_left - self.eliminated
        if was_qr and self._qr_left <= 0:
            self._factorize_by("CHOLESKY")
        try:
            result = self._isam.update(self._settings, [m.factor for m in add], values, slots, last, relinearize)
            if math.isfinite(self._isam.native.getDelta().at(last[-1][-1])[0]):
                self._slots.update(zip([m.id for m in add], result.getNewFactorsIndices(), strict=True))
                self.eliminated = result.getVariablesReeliminated()
                return bool(result.getVariablesRelinearized())
        except (*GTSAM_ERRORS, ValueError):  # The last is for an ordering that CCOLAMD refuses.
            pass
        # An exception leaves ISAM2 half updated, but for its linearisation point.
        self._fall_back()
        self.rebuild(gtsam.Values(self._isam.native.getLinearizationPoint()), last[-1])
        return True

    def rebuild(self, values: gtsam.Values, last: Sequence[int]) -> None:
        """Start again from these values. Cholesky gives up on graphs that QR solves, and QR on singular ones."""
        everything = list(self.measurements.values())
        if self._qr_left <= 0 and self._build(everything, values, last):
            return
        self._fall_back()
        if self._build(everything, values, last):
            return
        damping = [self.prior_at(values, key, _LAST_RESORT_SIGMA) for key in values.keys()]  # noqa: SIM118
        if not self._build([*(m for m in everything if _is_finite(m, values)), *damping], values, last):
            self._build(damping, values, last)

    def restart(self, measurements: Iterable[Measurement], values: gtsam.Values, last: Sequence[int]) -> None:
        """Hold other measurements from now on."""
        self.measurements, self.last = {m.id: m for m in measurements}, [key for key in last if values.exists(key)]
        self.rebuild(values, self.last)

    def estimate(self) -> gtsam.Values:
        return self._isam.native.calculateEstimate()

    def estimate_at(self, key: int, kind: type) -> Any:
        if kind is gtsam.Pose2:
            return self._isam.native.calculateEstimatePose2(key)
        if kind is gtsam.Pose3:
            return self._isam.native.calculateEstimatePose3(key)
        delta = gtsam.VectorValues()
        delta.insert(key, self._isam.native.getDelta().at(key))
        return value_at(extract(self._isam.native.getLinearizationPoint(), [key]).retract(delta), key)

    def linearized(self, number: int) -> tuple[Matrix, Matrix]:
        """A factor's whitened Jacobian, and its residual at the estimate as that linear model has it."""
        measurement = self.measurements[number]
        jacobian, target = measurement.factor.linearize(self._isam.native.getLinearizationPoint()).jacobian()
        return jacobian, jacobian.dot(stacked(self._isam.native.getDelta(), measurement.keys)) - target

    def strain(self, number: int, before: gtsam.Values) -> float:
        """The chi-square of the innovation of a factor that has just gone in, from its variables as they were."""
        target = self.measurements[number].factor.linearize(before).jacobian()[1]
        return abs(float(target.dot(self.linearized(number)[1])))

    def covariance(self, number: int) -> Matrix | None:
        """Joint, of a factor's variables."""
        return self.joint_covariance(self.measurements[number].keys)

    def joint_covariance(self, keys: list[int]) -> Matrix | None:
        """In the order of `keys`. Cheap only near the root. None if it cannot be computed."""
        try:
            covariance = joint_covariance(self._isam.native, keys)
        except GTSAM_ERRORS:
            return None
        return covariance if np.isfinite(covariance).all() else None

    def _fall_back(self) -> None:
        """QR is up to four times slower, and Cholesky's trouble often passes. So it gets another try, and
        later each time that it fails sooner than QR was left."""
        if self._qr_left <= 0:
            spell = 100 + len(self.measurements) // 16
            self._failures = self._failures + 1 if -self._qr_left < 2**self._failures * spell else 1
            self._qr_left = 2**self._failures * spell
            self._factorize_by("QR")

    def _factorize_by(self, method: str) -> None:
        self._settings = self._settings._replace(factorization=method)

    def _build(self, measurements: list[Measurement], values: gtsam.Values, last: Sequence[int]) -> bool:
        self._isam, self._size = Isam(), values.size()
        self._slots = {m.id: slot for slot, m in enumerate(measurements)}
        try:
            self._isam.update(self._settings, [m.factor for m in measurements], values, [], [last], False)
            return math.isfinite(self._isam.native.getDelta().squaredNorm())
        except GTSAM_ERRORS:
            return False


def _is_finite(measurement: Measurement, values: gtsam.Values) -> bool:
    try:
        return bool(np.isfinite(measurement.factor.linearize(values).augmentedJacobian()).all())
    except GTSAM_ERRORS:
        return False
