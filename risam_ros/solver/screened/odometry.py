"""Chains of trusted odometry, with running sums that give the drift between any two poses in constant time."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[np.float64]
Pose = Any
"""A `gtsam.Pose2` or a `gtsam.Pose3`."""

_BETWEEN = (gtsam.BetweenFactorPose2, gtsam.BetweenFactorPose3)
_ROUNDING = 1e-14


def covariance_of_between(factor: Any) -> Matrix | None:
    """The covariance of a factor that ties one pose to another in every direction. None for any other factor."""
    if type(factor) not in _BETWEEN:
        return None
    noise = factor.noiseModel()
    if not isinstance(noise, gtsam.noiseModel.Gaussian) or noise.isConstrained():
        return None
    covariance: Matrix = noise.covariance()
    return covariance if 0 < covariance.trace() < 1e30 else None


@dataclass(slots=True, eq=False)
class Chain:
    """Poses of which each follows the one before by one trusted factor."""

    serial: int
    stops: list[Stop] = field(default_factory=list)
    solved: int = 1
    """How many of the stops are in the smoother's hands. The rest are dead-reckoned."""
    sums: Matrix = field(default_factory=lambda: np.zeros(3))
    squares: float = 0.0


@dataclass(slots=True, eq=False)
class Stop:
    """One pose of a chain. Everything here is in the frame of the chain's first pose, and never changes."""

    key: int
    chain: Chain
    index: int
    reckoned: Pose
    drift: Matrix
    """The sum of the covariances of all the steps that lead here."""
    spread_m2: float
    """The mean squared distance of the stops so far from their centre."""
    step: Any = None
    """The measurement that leads here."""

    def drift_to(self, other: Stop) -> Matrix:
        late, early = (self, other) if self.index > other.index else (other, self)
        # Far from the first pose the sums dwarf their difference; rounding must not make it indefinite.
        return late.drift - early.drift + _ROUNDING * np.diag(late.drift.diagonal())


class Odometry:
    def __init__(self) -> None:
        self.stops: dict[int, Stop] = {}
        self.chains: list[Chain] = []

    def begin(self, key: int, like: Pose) -> Stop:
        """Start a chain at a new pose, or a branch at a known one."""
        chain = Chain(len(self.chains))
        chain.sums = np.zeros_like(like.translation())
        stop = Stop(key, chain, 0, type(like)(), np.zeros((like.dim(), like.dim())), 0.0)
        chain.stops.append(stop)
        self.chains.append(chain)
        self.stops.setdefault(key, stop)
        return stop

    def extend(self, last: Stop, key: int, step: Any, covariance: Matrix) -> Stop:
        """Add the pose at `key` after `last`, the end of its chain. `step` may point either way."""
        chain, measured, forward = last.chain, step.factor.measured(), step.keys[1] == key
        reckoned = last.reckoned.compose(measured if forward else measured.inverse())
        adjoint = (reckoned if forward else last.reckoned).AdjointMap()
        position, count = reckoned.translation(), last.index + 2
        chain.sums += position
        chain.squares += position.dot(position)
        spread = float(chain.squares / count - chain.sums.dot(chain.sums) / count**2)
        drift = last.drift + adjoint.dot(covariance).dot(adjoint.T)
        stop = self.stops[key] = Stop(key, chain, last.index + 1, reckoned, drift, spread, step)
        chain.stops.append(stop)
        return stop
