"""What is known of one untrusted measurement."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.engine import Measurement
from risam_ros.solver.hints import Axes
from risam_ros.solver.screened.smoothing.noise import scaled
from risam_ros.solver.screened.smoothing.odometry import Chains
from risam_ros.solver.variables import pack

from .calibration import Calibration, Innovation
from .loop import LoopGeometry, with_whitening

_GENERAL_OUTLIER_LOG_VARIANCE = 9.2
"""Where geometry does not say how wrong a false measurement is, take it as about 100 sigmas."""
_UNTESTED = Innovation(0.0, 0.0, 0.0)


@dataclass(slots=True, eq=False)
class Candidate:
    id: int
    given: Measurement
    measurement: Measurement
    """With the noise that has been learnt, if its own was only assumed."""
    loop: LoopGeometry | None
    """None unless it is a between factor on poses."""
    calibration: Calibration
    innovation: Innovation = _UNTESTED
    """From its last test."""
    misfit: float = 0.0
    """Its chi-square against its own noise alone, at its last test."""
    weight: float = 1.0
    """On its information, while it is in."""
    run: Run | None = None
    forced: bool = False

    @property
    def log_random(self) -> float:
        return self.loop.log_random if self.loop else self.calibration.dim * _GENERAL_OUTLIER_LOG_VARIANCE

    @property
    def limit(self) -> float:
        """The largest chi-square that fits. Without a loop's geometry, nothing within the stated noise is doubted."""
        calibration = self.calibration
        return max(calibration.own.limit, calibration.drift.limit, 0.0 if self.loop else calibration.stated_limit)

    @property
    def might_fit(self) -> bool:
        """Whether its last test, if it failed, left open that this is a true loop which only lacks support."""
        return self.loop is not None and self.innovation.chi2 <= self.calibration.limit(self.innovation)

    @property
    def is_assumed(self) -> bool:
        return self.loop is not None and self.given.covariance is not None and any(self.given.hint.assumed)

    def residual(self, at: dict[int, Any]) -> Matrix:
        """Whitened, at these values of its variables."""
        if self.loop:
            return self.loop.residual(at[self.loop.old.key], at[self.loop.new.key])
        return np.asarray(self.measurement.factor.whitenedError(pack(at)))

    def weighted(self) -> Measurement:
        """As it goes into the map."""
        if self.weight == 1:
            return self.measurement
        return with_whitening(self.measurement, math.sqrt(self.weight) * self.measurement.factor.noiseModel().R())

    def rescale(self, scales: Axes, odometry: Chains) -> None:
        hint = self.given.hint
        (covariance,) = scaled(self.given.covariance[None], np.array([hint.assumed]), np.array([hint.up]), scales)
        self.measurement = with_whitening(self.given, np.linalg.cholesky(np.linalg.inv(covariance)).T)
        self.measurement.covariance = covariance
        self.loop = LoopGeometry(self.measurement, odometry)


@dataclass(slots=True, eq=False)
class Run:
    """Rejected measurements that agree with each other, so that they are right or wrong together."""

    members: list[Candidate] = field(default_factory=list)
    review_at: int = 2
    """The size at which it is next worth a review."""
