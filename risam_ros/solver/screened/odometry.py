"""Chains of trusted odometry, with running sums that give the drift between any two poses in constant time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

from ..engine import Measurement

Matrix = NDArray[np.float64]
Pose = Any
"""A `gtsam.Pose2` or a `gtsam.Pose3`."""

POSES = (gtsam.Pose2, gtsam.Pose3)
_BETWEEN = (gtsam.BetweenFactorPose2, gtsam.BetweenFactorPose3)
_ROUNDED_UP = {dim: 1 + 1e-14 * np.eye(dim) for dim in (3, 6)}


def covariance_of_between(factor: Any) -> Matrix | None:
    """The covariance of a factor that ties one pose to another in every direction. None for any other factor."""
    if type(factor) not in _BETWEEN:
        return None
    noise = factor.noiseModel()
    if not isinstance(noise, gtsam.noiseModel.Gaussian) or noise.isConstrained():
        return None
    covariance: Matrix = noise.covariance()
    return covariance if 0 < sum(covariance.diagonal().tolist()) < 1e30 else None


@dataclass(slots=True, eq=False)
class Chain:
    """Poses of which each follows the one before by one trusted factor."""

    serial: int
    stops: list[Stop] = field(default_factory=list)
    solved: int = 1
    """How many of the stops are in the smoother's hands. The rest are dead-reckoned."""
    sums: list[float] = field(default_factory=lambda: [0.0, 0.0, 0.0])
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
    travelled_m: float = 0.0
    step: Any = None
    """The measurement that leads here."""

    @property
    def rank(self) -> tuple[int, int]:
        """Higher is newer."""
        return self.chain.serial, self.index

    def drift_to(self, other: Stop) -> Matrix:
        late, early = (self, other) if self.index > other.index else (other, self)
        # Far from the first pose the sums dwarf their difference; rounding must not make it indefinite.
        return late.drift * _ROUNDED_UP[len(late.drift)] - early.drift


class Odometry:
    def __init__(self) -> None:
        self.stops: dict[int, Stop] = {}
        self.chains: list[Chain] = []

    def place(self, values: dict[int, Any], trusted: list[Measurement]) -> tuple[dict[int, Any], list[Measurement]]:
        """Chain the new poses that these factors lead to. Returns the variables and the factors that are left over."""
        unplaced, loose, others = dict(values), {}, {m.id: m for m in trusted}
        ways: dict[int, list[tuple[int, Measurement, Matrix]]] = {}
        for m in trusted:
            if not values.keys().isdisjoint(m.keys) and (covariance := covariance_of_between(m.factor)) is not None:
                for key, other in (m.keys, m.keys[::-1]):
                    ways.setdefault(key, []).append((other, m, covariance))
        with_prior = [m.keys[0] for m in trusted if len(m.keys) == 1]
        for start in [*(key for key in ways if key not in values), *with_prior, *values]:
            if not unplaced:
                break
            if start in unplaced:
                loose[start] = unplaced.pop(start)
                if type(loose[start]) in POSES:
                    self._begin(start, loose[start])
            # Depth first, and nearest key first, which makes the longest chains.
            path = [start]
            while path and unplaced:
                at = path[-1]
                open_ways = [way for way in ways.get(at, ()) if way[0] in unplaced]
                if not open_ways:
                    path.pop()
                    continue
                key, step, covariance = min(open_ways, key=lambda way: abs(way[0] - at))
                stop = self.stops[at]
                self._extend(stop if stop is stop.chain.stops[-1] else self._begin(at, stop.reckoned), key, step, covariance)
                del unplaced[key], others[step.id]
                path.append(key)
        return loose, list(others.values())

    def _begin(self, key: int, like: Pose) -> Stop:
        """Start a chain at a new pose, or a branch at a known one."""
        chain = Chain(len(self.chains))
        stop = Stop(key, chain, 0, type(like)(), np.zeros((like.dim(), like.dim())), 0.0)
        chain.stops.append(stop)
        self.chains.append(chain)
        self.stops.setdefault(key, stop)
        return stop

    def _extend(self, last: Stop, key: int, step: Measurement, covariance: Matrix) -> None:
        """Add the pose at `key` after `last`, the end of its chain. `step` may point either way."""
        chain, measured, forward = last.chain, step.factor.measured(), step.keys[1] == key
        reckoned = last.reckoned.compose(measured if forward else measured.inverse())
        adjoint = (reckoned if forward else last.reckoned).AdjointMap()
        position, count = reckoned.translation().tolist(), last.index + 2
        chain.sums = [total + value for total, value in zip(chain.sums, position, strict=False)]
        chain.squares += math.hypot(*position) ** 2
        spread = max(chain.squares / count - (math.hypot(*chain.sums) / count) ** 2, 0)
        travelled = last.travelled_m + math.hypot(*measured.translation().tolist())
        drift = last.drift + adjoint.dot(covariance).dot(adjoint.T)
        stop = self.stops[key] = Stop(key, chain, last.index + 1, reckoned, drift, spread, travelled, step)
        chain.stops.append(stop)
