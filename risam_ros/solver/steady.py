"""Steady errors: the same mistake in every measurement of a kind. Each enters the model only if the data pay for it."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from .arrays import Matrix

PRICE = 6.0
"""Minus the log prior of one more steady error, in nats. Its unknown size costs about as much again."""
_PER_MEASUREMENT, _PER_LOOP = 0.03, 0.4
"""Nats more. Real noise is never quite the model's, so among many measurements any unknown finds a little to explain.
An error of the loops themselves shows in each of them, where a veer shows only in the long cycles."""


class Steady(Enum):
    """A kind of steady error. Turns are about the vertical, and positive to the left."""

    VEER_PER_METRE = "veer_per_metre"
    """Radians that the odometry turns too far for each metre ahead."""
    VEER_PER_SECOND = "veer_per_second"
    """The same for each second, or for each step if no step has a duration."""
    TURN_EXCESS = "turn_excess"
    """The share of each of the odometry's turns that the robot did not make."""
    LOOP_DELAY = "loop_delay"
    """Seconds by which the loops' times are late."""
    LOOP_ROTATION = "loop_rotation"
    """The rotation vector of the frame in which loops are measured, seen from the one in which they are taken to be."""
    LOOP_OFFSET = "loop_offset"
    """That frame's x, y and z."""
    FIX_DELAY = "fix_delay"
    """Seconds by which the GNSS fixes' times are late."""
    LEVER_ARM = "lever_arm"
    """The antenna's x, y and z on the body, from where it is taken to be."""


OF_ODOMETRY = Steady.VEER_PER_METRE, Steady.VEER_PER_SECOND, Steady.TURN_EXCESS
OF_LOOPS = Steady.LOOP_DELAY, Steady.LOOP_ROTATION, Steady.LOOP_OFFSET


class _Prior(NamedTuple):
    components: int
    usual: float
    """The sigma of each before any data, given that a robot has this error."""
    least: float
    """Every robot has a smaller one, and nobody could mend that. So it is left to the noise."""


_PRIORS = {
    Steady.VEER_PER_METRE: _Prior(1, 0.05, 5e-4),
    Steady.VEER_PER_SECOND: _Prior(1, 0.01, 2e-4),
    Steady.TURN_EXCESS: _Prior(1, 0.1, 0.005),
    Steady.LOOP_DELAY: _Prior(1, 1.0, 0.02),
    Steady.LOOP_ROTATION: _Prior(3, 2.0, 0.035),
    Steady.LOOP_OFFSET: _Prior(3, 1.0, 0.05),
    Steady.FIX_DELAY: _Prior(1, 1.0, 0.02),
    Steady.LEVER_ARM: _Prior(3, 1.0, 0.05),
}
_ENDS = list(itertools.accumulate(prior.components for prior in _PRIORS.values()))
SPANS = {kind: slice(end - _PRIORS[kind].components, end) for kind, end in zip(_PRIORS, _ENDS, strict=True)}
"""Where each kind is in a vector of all of them."""
SIZES: Matrix = np.array([prior.usual for prior in _PRIORS.values() for _ in range(prior.components)])
_SHOWN, _PLAIN_SIGMAS = 0.15, 5.0
"""The route shows a component once its sigma is below this share of its usual size, or it is so far from zero."""


@dataclass(frozen=True, slots=True)
class SteadyError:
    """One that the map allows for. A component that the route does not show has an infinite sigma."""

    kind: Steady
    value: tuple[float, ...]
    sigma: tuple[float, ...]
    rivals: tuple[Steady, ...] = ()
    """Other kinds that would explain the data about as well."""


def vector_of(values: Mapping[Steady, tuple[float, ...]]) -> Matrix:
    vector = np.zeros(len(SIZES))
    for kind, value in values.items():
        vector[SPANS[kind]] = value
    return vector


def mask_of(kinds: Collection[Steady]) -> np.ndarray:
    return np.asarray(vector_of(dict.fromkeys(kinds, (1.0,))) > 0)


class Fit(NamedTuple):
    kinds: frozenset[Steady]
    values: Matrix
    sigmas: Matrix
    gain: float
    """The nats by which the measurements fit better than at the values that the evidence was taken at."""
    cost: float
    """The nats that these unknowns cost: their price, their prior, and what integrating them out takes off."""

    @property
    def score(self) -> float:
        return self.gain - self.cost

    @property
    def is_shown(self) -> np.ndarray:
        return np.asarray(self.sigmas < np.maximum(_SHOWN * SIZES, np.abs(self.values) / _PLAIN_SIGMAS))

    def is_notable(self, kind: Steady) -> bool:
        """Whether the part of it that the route shows is large enough to count."""
        span = SPANS[kind]
        return bool(np.linalg.norm(self.values[span][self.is_shown[span]]) > _PRIORS[kind].least)


@dataclass(frozen=True)
class Evidence:
    """Minus the log likelihood as a quadratic in the steady errors about `values`, with the map integrated out."""

    values: Matrix
    gradient: Matrix
    information: Matrix
    open: tuple[Steady, ...]
    """The kinds that may be estimated. The others keep their values."""
    measurements: int = 0
    """How many it rests on."""
    centres: Matrix | None = None
    """Of the prior, if they are not zero."""
    sizes: Matrix | None = None
    """Its sigmas, if they are not the usual ones."""

    def price(self, kind: Steady) -> float:
        return PRICE + self.measurements * (_PER_LOOP if kind in OF_LOOPS else _PER_MEASUREMENT)

    def fit(self, kinds: Collection[Steady]) -> Fit:
        """With these free, and the other open ones at zero."""
        free, sigmas = mask_of(kinds), np.zeros(len(SIZES))
        sizes = (SIZES if self.sizes is None else self.sizes)[free]
        centres = np.zeros(len(sizes)) if self.centres is None else self.centres[free]
        values = np.where(mask_of(self.open), 0.0, self.values)
        values[free] = centres
        # In units of the prior's sigmas.
        pull = sizes * (self.gradient + self.information @ (values - self.values))[free]
        covariance = np.linalg.inv(np.eye(len(sizes)) + np.outer(sizes, sizes) * self.information[free][:, free])
        found = -covariance @ pull
        values[free] += sizes * found
        sigmas[free], step = sizes * np.sqrt(covariance.diagonal()), values - self.values
        cost = math.fsum(map(self.price, kinds)) + (found @ found - np.linalg.slogdet(covariance)[1]) / 2
        gain = -step @ (self.gradient + self.information @ step / 2)
        return Fit(frozenset(kinds), values, sigmas, float(gain), float(cost))

    def best(self, kept: Collection[Steady] = ()) -> Fit:
        """The likeliest set of kinds that includes `kept`."""
        others = [kind for kind in self.open if kind not in kept]
        subsets = (each for size in range(len(others) + 1) for each in itertools.combinations(others, size))
        fits = sorted((self.fit([*kept, *subset]) for subset in subsets), key=lambda fit: -fit.score)
        return next(fit for fit in fits if all(self.counts(fit, kind) for kind in fit.kinds.difference(kept)))

    def counts(self, fit: Fit, kind: Steady) -> bool:
        """Whether that error of the fit is notable. A veer must be so as any kind of veer that it could be."""
        veers = ((other, rival) for other, rival in self._rivals(fit, kind) if {kind, other} <= {*OF_ODOMETRY})
        slight = (rival.is_shown[SPANS[other]].all() and not rival.is_notable(other) for other, rival in veers)
        return fit.is_notable(kind) and not any(slight)

    def errors(self, kinds: Collection[Steady]) -> Iterator[SteadyError]:
        """These, at the values that the evidence was taken at."""
        fit = self.fit(kinds)
        sigmas = np.where(fit.is_shown, fit.sigmas, np.inf)
        for kind in (kind for kind in self.open if kind in kinds):
            value, sigma = (tuple(each[SPANS[kind]].tolist()) for each in (self.values, sigmas))
            yield SteadyError(kind, value, sigma, tuple(other for other, _ in self._rivals(fit, kind)))

    def _rivals(self, fit: Fit, kind: Steady) -> Iterator[tuple[Steady, Fit]]:
        """The kinds that would do about as well in its place."""
        swaps = ((other, self.fit(fit.kinds ^ {kind, other})) for other in self.open if other not in fit.kinds)
        return (swap for swap in swaps if swap[1].gain > fit.gain - PRICE / 2)
