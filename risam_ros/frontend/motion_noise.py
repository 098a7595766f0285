"""How far the first guess at a step is off, learnt from what the scans make of it."""

import numpy as np

from risam_ros.mapping.model.geometry import Matrix

from .rigid import log, size_of

_MEMORY_M = 30.0
_CREEP_M_PER_S = 0.01
"""A robot whose odometry stands still may yet be moved."""
_LEAST_SIGMAS = np.repeat([0.005, 0.0003], 3)
_LARGEST_SURPRISE = 25.0
"""In variances. One slip must not discredit the odometry for long."""


class MotionNoise:
    """A random walk, with a variance for each axis. A radian of turning counts as a metre of travel."""

    def __init__(self, position_sigma: float, rotation_sigma: float) -> None:
        self._variances = np.repeat([position_sigma, rotation_sigma], 3) ** 2
        self._travelled = 0.0

    @property
    def position_sigma(self) -> float:
        return float(self._variances[:3].max() ** 0.5)

    def covariance(self, step: Matrix, elapsed_s: float) -> Matrix:
        return np.diag(self._variances * _motion(step, elapsed_s))

    def learn(self, step: Matrix, elapsed_s: float, error: Matrix, uncertainty: Matrix) -> None:
        """One step of EM. `uncertainty` is the covariance of `error`, so an axis that was not seen stays as it is."""
        motion = _motion(step, elapsed_s)
        seen = np.minimum((log(error) ** 2 + uncertainty.diagonal()) / motion, _LARGEST_SURPRISE * self._variances)
        self._travelled = min(self._travelled + motion, _MEMORY_M)
        self._variances += (seen - self._variances) * motion / (self._travelled + motion + 1)
        self._variances = np.maximum(self._variances, _LEAST_SIGMAS**2)


def _motion(step: Matrix, elapsed_s: float) -> float:
    return sum(size_of(step)) + _CREEP_M_PER_S * min(elapsed_s, 5.0) + 0.01
