"""The solver's settings. The defaults need no tuning; the switches exist for experiments."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Literal

from .errors import InvalidParameterError

SHORTCUTS = ("defer", "screen", "park", "graduate", "calibrate")


@dataclass(frozen=True, kw_only=True)
class RiSAMParams:
    """With any shortcut on, the screened path runs. With all five off, the paper's algorithm runs alone."""

    defer: bool = True
    """Keep odometry out of the Bayes tree until a loop needs it, share updates, and fold a well-trodden map."""
    screen: bool = True
    """Accept a measurement that agrees with the map without graduating it."""
    park: bool = True
    """Keep rejected measurements outside the Bayes tree."""
    graduate: bool = True
    """Try rival explanations of rejected measurements: that accepted ones were false, or that the odometry slipped."""
    calibrate: bool = True
    """Estimate from the data how wrong the stated noise is, and judge with that; also weigh heavy tails."""

    kernel_c: float = 3.0
    """The SIG kernel's shape parameter, in standard deviations."""
    step: Literal["line_search", "rise"] = "line_search"
    """How the paper's algorithm steps: its Dog-Leg line search, or the RISE trust region it is compared with."""
    alpha_min: float = 1.0
    """The line search's first radius."""
    alpha_max: float = 100.0
    """The line search's largest radius: about the size of the robot's world, in metres."""
    adjust_mu_init: bool = True
    """Let the paper's algorithm start each factor's schedule from what the evidence so far says of it."""

    def __post_init__(self) -> None:
        for name in ("kernel_c", "alpha_min", "alpha_max"):
            value = getattr(self, name)
            if not (isinstance(value, int | float) and 0 < value < math.inf):
                raise InvalidParameterError(f"{name} must be a positive, finite number, not {value!r}")
        if self.alpha_max < self.alpha_min:
            raise InvalidParameterError(f"alpha_max ({self.alpha_max}) must be at least alpha_min ({self.alpha_min})")
        if self.step not in ("line_search", "rise"):
            raise InvalidParameterError(f"step must be 'line_search' or 'rise', not {self.step!r}")

    @classmethod
    def paper(cls, **settings: Any) -> RiSAMParams:
        """The paper's algorithm and nothing else."""
        return cls(**{**dict.fromkeys(SHORTCUTS, False), **settings})

    @property
    def is_paper(self) -> bool:
        return not any(getattr(self, name) for name in SHORTCUTS)
