"""`gtsam.ISAM2` as its users run it, with the one remedy that they would apply."""

from typing import Any

import gtsam

from risam_ros.solver import RisamError
from risam_ros.solver.gtsam_errors import GTSAM_ERRORS


class MethodFailedError(RisamError):
    """A method that is being measured could not go on."""


class StockISAM2:
    """Default settings. If Cholesky calls the graph indeterminate, as it does clean CSAIL, it starts again with QR."""

    def __init__(self, planar: bool, relinearize_skip: int | None = None) -> None:
        self._params = gtsam.ISAM2Params()
        if relinearize_skip is not None:
            self._params.relinearizeSkip = relinearize_skip
        self._isam = gtsam.ISAM2(self._params)
        self._read = gtsam.ISAM2.calculateEstimatePose2 if planar else gtsam.ISAM2.calculateEstimatePose3

    def update(self, factors: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
        try:
            self._isam.update(factors, values)
        except GTSAM_ERRORS as error:
            self._start_again(error)

    def estimate(self, key: int | None = None) -> Any:
        try:
            return self._isam.calculateEstimate() if key is None else self._read(self._isam, key)
        except GTSAM_ERRORS as error:
            self._start_again(error)
            return self.estimate(key)

    def _start_again(self, error: Exception) -> None:
        if self._params.getFactorization() == "QR":
            raise MethodFailedError("iSAM2 found the system indeterminate") from error
        # The tree is lost, but ISAM2 took the new factors and values before it began to eliminate.
        factors = gtsam.NonlinearFactorGraph(self._isam.getFactorsUnsafe())
        values = gtsam.Values(self._isam.getLinearizationPoint())
        self._params.setFactorization("QR")
        self._isam = gtsam.ISAM2(self._params)
        self.update(factors, values)
