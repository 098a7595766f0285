"""What `RiSAM` asks of the two algorithms behind it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import gtsam

from .arrays import Matrix
from .hints import NO_HINT, Hint
from .results import Doubt, LearntNoise, Note, Slip, Verdict
from .steady import Steady, SteadyError


@dataclass(slots=True)
class Measurement:
    """A factor that has passed the input checks."""

    id: int
    factor: Any
    keys: list[int]
    trusted: bool
    covariance: Any = None
    """Given for a between factor that ties one pose to another in every direction."""
    hint: Hint = NO_HINT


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

    def reject(self, factor_ids: Sequence[int]) -> Iterator[None]:
        """Force these out together."""
        for factor_id in factor_ids:
            yield from self.override(factor_id, False)

    def estimate(self) -> gtsam.Values:
        """A copy of every variable."""

    def estimate_at(self, key: int) -> Any:
        """One variable."""

    def kind_of(self, key: int) -> type | None:
        """None if there is no such variable."""

    def marginal_covariance(self, key: int) -> Matrix | None:
        """None if the measurements do not determine the variable."""

    def pose_matrices(self, keys: Sequence[int]) -> Matrix | None:
        """None unless the engine has a quicker way than `estimate_at` for these keys, which are not checked."""
        return None

    def doubts(self) -> list[Doubt]:
        return []

    def notes(self) -> list[Note]:
        return []

    def slips(self) -> list[Slip]:
        return []

    def steady_errors(self) -> list[SteadyError]:
        return []

    def state(self, stated: Mapping[Steady, tuple[float, ...]], estimates_others: bool) -> Iterator[None]:
        """Take these steady errors off all measurements, past and to come."""
        return iter(())

    def learnt_noise(self) -> LearntNoise | None:
        return None
