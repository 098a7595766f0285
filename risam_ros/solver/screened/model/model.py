"""Everything that a review learns, and that the steps until the next one rely on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.screened.smoothing.odometry import Chain

from .errors import Errors

Kind = tuple[type, int]
"""Judged measurements with the same type of factor and the same number of rows err alike."""
STATED, TRANSLATION, YAW, TILT = range(4)
"""The places in a row of scales."""
WIDER = 1.5
"""A scale that has grown by this may have grown to let false loops in."""


class Stretch(NamedTuple):
    """The steps from one pose of a chain to a later one, over which the odometry slipped."""

    chain: Chain
    start: int
    end: int
    sigmas: tuple[float, ...]
    """Of the slip, on each axis."""
    rarity: float
    """What its size adds to its price."""


@dataclass(frozen=True)
class Model:
    odometry: Matrix = field(default_factory=lambda: np.ones(4))
    """The real sigmas over the given ones: for stated noise, and for assumed translation, yaw and tilt."""
    slips: tuple[Stretch, ...] = ()
    kinds: dict[Kind, Errors] = field(default_factory=dict)

    @property
    def is_wider(self) -> bool:
        """Whether any noise has been found to be clearly wider than was given."""
        return any(
            scales.max() > WIDER for scales in (self.odometry, *(errors.scales for errors in self.kinds.values()))
        )

    def errors(self, kind: Kind) -> Errors:
        return self.kinds.get(kind) or _FIRST_GUESS


_FIRST_GUESS = Errors()
