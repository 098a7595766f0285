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
_UNTESTED = Innovation(0.0, 0.0, 0.0)


@dataclass(slots=True, eq=False)
class Case:
    id: int
    measurement: Measurement
    loop: Loop | None
    """None unless it is a between factor on poses."""
    calibration: Calibration
    innovation: Innovation = _UNTESTED
    """From its last test."""
    misfit: float = 0.0
    """Its chi-square against its own noise alone, at its last test."""
    group: Group | None = None
    forced: bool = False

    @property
    def log_random(self) -> float:
        return self.loop.log_random if self.loop else self.calibration.dim * _GENERAL_OUTLIER_LOG_VARIANCE

    @property
    def limit(self) -> float:
        """The largest chi-square that fits. Without a loop's geometry, nothing within the stated noise is doubted."""
        return max(*self.calibration.limits, 0.0 if self.loop else self.calibration.stated_limit)

    def residual(self, at: dict[int, Any]) -> Matrix:
        """Whitened, at these values of its variables."""
        if self.loop:
            return self.loop.residual(at[self.loop.old.key], at[self.loop.new.key])
        return np.asarray(self.measurement.factor.whitenedError(pack(at)))


@dataclass(slots=True, eq=False)
class Group:
    """Parked measurements that may be right together."""

    members: list[Case] = field(default_factory=list)
    log_odds: float = 0.0
    """Of the best agreement between two of its loops, against chance."""
    appeals_at: int = 2
    """The size at which it is next worth hearing."""
    opponents: set[Case] = field(default_factory=set)
    """Accepted loops that contradict a member by themselves."""
