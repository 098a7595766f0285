"""The prior on which measurements are false: what the front end's record says of its errors, alone and in runs.

An *event* is a lone loop, or a run of neighbouring loops that agree. A run is true or false as a whole.
"""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.chi2 import chi2_quantile

MARGIN = math.log(5)
"""Log odds nearer to even than this settle nothing."""
FAR_SHARE = 0.1
"""Of the map's radius. A loop that moves it by more moves it far."""
LONG_STREAK = 8
"""When so many that are no loops have been rejected in a row, the odometry may have slipped."""
_FIRST_TRUE, _FIRST_FALSE_ALONE, _FIRST_FALSE_RUNS = 1.0, 0.5, 0.05
"""Events that are counted before any is seen."""
_PRICE_PER_PLACE = 0.5
"""Nats for each further place along a false run. Two places look alike only so far, so in the end a slip is likelier.
But each false run shows that this front end confuses places, so the runs share the price."""


@dataclass(frozen=True)
class Record:
    """Counts of the verdicts as they stand."""

    true_alone: int = 0
    true_runs: int = 0
    true_followers: int = 0
    """The members of runs, but for the first of each."""
    false_alone: int = 0
    false_runs: int = 0
    false_followers: int = 0
    false_places: int = 0
    """The false followers that were made at another place than the loop before."""

    @classmethod
    def of(cls, events: NDArray[np.int64], is_true: NDArray[np.bool_], places: NDArray[np.int64]) -> Record:
        """From the event, the verdict and the place of each measurement."""
        true, false = (np.unique(events[each], return_counts=True)[1] for each in (is_true, ~is_true))
        counts = [(int((each == 1).sum()), int((each > 1).sum()), int((each - 1).sum())) for each in (true, false)]
        return cls(*counts[0], *counts[1], len(np.unique((events * 2**32 + places)[~is_true])) - len(false))

    def plus(self, other: Record) -> Record:
        return Record(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    def recounted(self, true: int, false: int) -> Record:
        true_followers = max(true - self.true_alone - self.true_runs, 0)
        false_alone = max(false - self.false_runs - self.false_followers, 0)
        return replace(self, true_followers=true_followers, false_alone=false_alone)

    @property
    def follower_odds(self) -> float:
        """The log odds that a measurement beside an accepted one is true. They also hold for any that is no loop."""
        true = self.true_alone + self.true_runs + self.true_followers
        return math.log((true + 2 * _FIRST_TRUE) / (self.false_alone + self.false_runs + _FIRST_FALSE_ALONE))

    def event_odds(self, size: int) -> float:
        """The log odds that an event of this many loops is true."""
        if size < 2:
            return math.log((self.true_alone + _FIRST_TRUE) / (self.false_alone + _FIRST_FALSE_ALONE))
        beyond, runs = self.false_followers - self.false_runs, self.false_runs
        so_long = betaln(beyond + size - 1, runs + 2) - betaln(beyond + 1, runs + 2)
        return math.log((self.true_runs + _FIRST_TRUE) / (runs + _FIRST_FALSE_RUNS)) - float(so_long)

    @property
    def log_prior(self) -> float:
        """Of these verdicts, with the front end's rates integrated out."""
        counts = np.array([self.true_alone, self.true_runs, self.false_alone, self.false_runs], float)
        counts += _FIRST_TRUE, _FIRST_TRUE, _FIRST_FALSE_ALONE, _FIRST_FALSE_RUNS
        events = sum(map(math.lgamma, counts)) - math.lgamma(counts.sum())
        followers = betaln(self.true_followers + self.false_followers + 1, counts.sum())
        lengths = betaln(self.false_followers - self.false_runs + 1, self.false_runs + 2)
        return float(events + followers + lengths) - _PRICE_PER_PLACE * self.false_places / max(self.false_runs, 1)


def leap_margin(drift: Matrix, spreads: Matrix) -> Matrix:
    """What is asked of a lone loop beyond even odds, by the variance of the map's position across it.

    To let in a false one that moves the map far does more harm than to make a true one wait for a second.
    """
    return np.asarray((drift > FAR_SHARE**2 * spreads) * (MARGIN + np.log1p(drift / spreads)))


@cache
def agreement_limit(dim: int) -> float:
    """The chi-square up to which the cycle through two neighbouring loops counts as closed. It allows for tails."""
    return 2 * chi2_quantile(0.999, dim)
