"""What is known of one untrusted measurement."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..engine import Measurement
from ..variables import pack
from .calibration import Calibration, Innovation
from .loop import Loop
from .odometry import Matrix

_GENERAL_OUTLIER_LOG_VARIANCE = 9.2
"""Where geometry does not say how wrong a false measurement is, take it as about 100 sigmas."""


@dataclass(slots=True, eq=False)
class Case:
    measurement: Measurement
    loop: Loop | None
    """None unless it is a between factor on poses."""
    calibration: Calibration
    innovation: Innovation = Innovation(0.0, 0.0, 0.0)
    """From its last test."""
    misfit: float = 0.0
    """Its own chi-square at the estimate when it was last turned down."""
    group: Group | None = None
    forced: bool = False
    ghost: Measurement | None = None
    """With parking off, its down-weighted stand-in in the tree."""

    @property
    def id(self) -> int:
        return self.measurement.id

    def residual(self, at: dict[int, Any]) -> Matrix:
        """Whitened, at these values of its variables."""
        if self.loop:
            return self.loop.residual(at[self.loop.old.key], at[self.loop.new.key])
        return np.asarray(self.measurement.factor.whitenedError(pack(at)))

    @property
    def log_random(self) -> float:
        return self.loop.log_random if self.loop else self.calibration.dim * _GENERAL_OUTLIER_LOG_VARIANCE


@dataclass(slots=True, eq=False)
class Group:
    """Parked measurements that may be right together."""

    members: list[Case] = field(default_factory=list)
    appeals_at: int = 2
    """The size at which it is next worth hearing."""
