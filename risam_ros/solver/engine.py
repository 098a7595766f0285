"""What `RiSAM` asks of the two algorithms behind it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import gtsam

from .results import Verdict


@dataclass(slots=True)
class Measurement:
    """A factor that has passed the input checks."""

    id: int
    factor: Any
    keys: list[int]
    trusted: bool
    covariance: Any = None
    """Given for a between factor that ties one pose to another in every direction."""


class Engine(Protocol):
    """An algorithm whose work comes in steps, so that a caller can stop between any two.

    The caller exhausts one iterator before it starts the next. At every `yield`, the estimate is fit to publish.
    """

    verdicts: dict[int, Verdict]
    """The standing verdict on each untrusted factor judged so far."""
    news: list[Verdict]
    """The verdicts reached or changed since the caller last emptied this list."""

    @property
    def noise_scale(self) -> float:
        """Real over stated standard deviation; 1 where it is not estimated."""

    def absorb(self, measurements: list[Measurement], values: dict[int, Any]) -> Iterator[None]:
        """Take new factors and the initial values of new variables. The values are in before the first `yield`."""

    def override(self, factor_id: int, inlier: bool | None) -> Iterator[None]:
        """Force an untrusted factor in or out, or with None hand it back to be judged."""

    def estimate(self) -> gtsam.Values:
        """A copy of every variable."""

    def estimate_at(self, key: int) -> Any:
        """One variable."""
