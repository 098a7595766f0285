"""What is known of one untrusted measurement."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.model.model import Kind
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.screened.smoothing.noise import AS_GIVEN, Scales, scaled
from risam_ros.solver.screened.smoothing.odometry import Chains
from risam_ros.solver.screened.smoothing.skeleton import BETWEEN
from risam_ros.solver.variables import pack

from .loop import Loop, given_covariance, with_whitening

OUTLIER_SPREAD = 100.0**2
"""Where geometry does not say how wrong a false measurement is, it is taken to be off by up to 100 sigmas."""


@dataclass(slots=True, eq=False)
class Candidate:
    id: int
    given: Measurement
    """With the steady errors taken off."""
    measurement: Measurement
    """With the noise that has been learnt, if its own was only assumed."""
    loop: Loop | None
    """None unless it is a between factor on poses."""
    kind: Kind
    scales: Scales = AS_GIVEN
    """Those that `measurement` and `loop` have."""
    chi2: float = 0.0
    """Of its innovation, at its last test."""
    weight: float = 1.0
    """On its information, while it is in."""
    run: list[Candidate] | None = None
    """While it is out: the rejected neighbours that it agrees with, and itself."""
    forced: bool = False
    landmarks: tuple[int, ...] = ()
    """Those of its variables that only judged measurements place."""
    sent: Measurement | None = None
    """A loop as the caller gave it. It is not kept once the loop is folded."""

    @classmethod
    def of(cls, measurement: Measurement, odometry: Chains) -> Candidate:
        factor = measurement.factor
        loop = Loop(measurement, odometry) if type(factor) in BETWEEN.values() else None
        return cls(measurement.id, measurement, measurement, loop, (type(factor), factor.dim()))

    @property
    def is_assumed(self) -> bool:
        return self.loop is not None and True in self.given.hint.assumed

    def residual(self, at: dict[int, Any]) -> Matrix:
        """At these values of its variables. It is whitened unless this is a loop."""
        if self.loop:
            return self.loop.residual(at[self.loop.old.key], at[self.loop.new.key])
        return np.asarray(self.measurement.factor.whitenedError(pack(at)))

    def weighted(self) -> Measurement:
        """As it goes into the map."""
        if self.weight == 1:
            return self.measurement
        return with_whitening(self.measurement, math.sqrt(self.weight) * self.measurement.factor.noiseModel().R())

    def restate(self, measured: Matrix, new_from_old: Matrix, odometry: Chains) -> None:
        """With another pose, and any noise that was stated carried to another frame. It is then as it was scaled."""
        assert self.sent
        whiten, covariance, scales = self.sent.factor.noiseModel().R(), self.sent.covariance, self.scales
        if not self.is_assumed:
            whiten = whiten @ lie.adjoint(lie.inverse(new_from_old[None]))[0]
            covariance = None if covariance is None else lie.transformed(covariance[None], new_from_old[None])[0]
        self.given = self.measurement = with_whitening(self.sent, whiten, lie.to_pose(measured))
        self.given.covariance = covariance
        self.loop, self.scales = Loop(self.given, odometry), AS_GIVEN
        self.rescale(scales, odometry)

    def rescale(self, scales: Scales, odometry: Chains) -> None:
        if scales == self.scales or not self.is_assumed:
            return
        hint, self.scales = self.given.hint, scales
        (covariance,) = scaled(
            given_covariance(self.given)[None], np.array([hint.assumed]), np.array([hint.up]), scales
        )
        self.measurement = with_whitening(self.given, np.linalg.cholesky(np.linalg.inv(covariance)).T)
        self.measurement.covariance = covariance
        self.loop = Loop(self.measurement, odometry)
