"""What the solver reports."""

from dataclasses import dataclass
from enum import Enum


class Reason(Enum):
    """Why a factor is in or out. The value is a phrase for people."""

    CONSISTENT = "agrees with the map"
    CONFIRMED = "confirmed by other measurements"
    UNTESTED = "nothing to test it against yet"
    INCONSISTENT = "disagrees with the map"
    UNCONFIRMED = "plausible, but waits for another measurement that agrees"
    OUTWEIGHED = "outweighed by other measurements"
    FORCED = "set by the user"


@dataclass(frozen=True, slots=True)
class Verdict:
    """The standing of one untrusted factor. `chi2` is its squared, whitened residual when it was judged."""

    factor_id: int
    accepted: bool
    chi2: float
    reason: Reason


@dataclass(frozen=True, slots=True)
class UpdateResult:
    """The ids given to a call's factors, in their order, and each verdict that the call reached or changed."""

    factor_ids: tuple[int, ...] = ()
    verdicts: tuple[Verdict, ...] = ()
