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
_ROUNDED_UP = {dim: 1 + 1e-14 * np.eye(dim) for dim in (3, 6)}


@dataclass(slots=True, eq=False)
class Chain:
    """Poses of which each follows the one before by one trusted factor."""

    serial: int
    root: int
    """The key of the first pose, or for a branch that of the chain that it leaves."""
    stops: list[Stop] = field(default_factory=list)
    solved: int = 1
    """How many of the stops are in the smoother's hands. The rest are dead-reckoned."""
    tip: tuple[float, float, float] = (0.0, 0.0, 0.0)
    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(slots=True, eq=False)
class Stop:
    """One pose of a chain. Everything here is in the frame of the chain's first pose, and never changes."""

    key: int
    chain: Chain
    index: int
    reckoned: Pose
    drift: Matrix
    """The sum of the covariances of all the steps that lead here."""
    spread_m2: float = 0.0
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
        if len(values) == len(trusted) == 1 and trusted[0].covariance is not None:
            at, key = trusted[0].keys
            if key in values:  # The usual message, which needs no search.
                self._extend(at, key, trusted[0])
                return {}, []
        unplaced, loose, others = dict(values), {}, {m.id: m for m in trusted}
        ways: dict[int, list[tuple[int, Measurement]]] = {}
        for m in trusted:
            if m.covariance is not None:
                for key, other in (m.keys, m.keys[::-1]):
                    ways.setdefault(key, []).append((other, m))
        with_prior = [m.keys[0] for m in trusted if len(m.keys) == 1]
        for start in [*(key for key in ways if key not in values), *with_prior, *values]:
            if start in unplaced:
                loose[start] = unplaced.pop(start)
                if type(loose[start]) in POSES:
                    self.stops[start] = self._begin(start, start, loose[start])
            # Depth first, and nearest key first, which makes the longest chains.
            path = [start]
            while path and unplaced:
                at = path[-1]
                open_ways = [(abs(key - at), m.id, key) for key, m in ways.get(at, ()) if key in unplaced]
                if not open_ways:
                    path.pop()
                    continue
                _, step_id, key = min(open_ways)
                self._extend(at, key, others.pop(step_id))
                del unplaced[key]
                path.append(key)
        return loose, list(others.values())

    def _begin(self, key: int, root: int, like: Pose) -> Stop:
        chain = Chain(len(self.chains), root)
        chain.stops.append(Stop(key, chain, 0, type(like)(), np.zeros((like.dim(), like.dim()))))
        self.chains.append(chain)
        return chain.stops[0]

    def _extend(self, at: int, key: int, step: Measurement) -> None:
        """Add the pose at `key` after the one at `at`. `step` may point either way."""
        last = self.stops[at]
        if last is not last.chain.stops[-1]:
            last = self._begin(at, last.chain.root, last.reckoned)
        chain, measured, forward = last.chain, step.factor.measured(), step.keys[1] == key
        reckoned = last.reckoned.compose(measured if forward else measured.inverse())
        adjoint = (reckoned if forward else last.reckoned).AdjointMap()
        drift = adjoint.dot(step.covariance).dot(adjoint.T)
        drift += last.drift
        step.covariance = None  # It lives on in the sums.
        x, y, z = tip = reckoned.x(), reckoned.y(), reckoned.z() if len(drift) == 6 else 0.0
        (cx, cy, cz), share = chain.centre, 1 / (last.index + 2)
        spread = (1 - share) * (last.spread_m2 + share * math.dist(tip, chain.centre) ** 2)
        travelled = last.travelled_m + math.dist(tip, chain.tip)
        chain.tip, chain.centre = tip, (cx + share * (x - cx), cy + share * (y - cy), cz + share * (z - cz))
        stop = self.stops[key] = Stop(key, chain, last.index + 1, reckoned, drift, spread, travelled, step)
        chain.stops.append(stop)
