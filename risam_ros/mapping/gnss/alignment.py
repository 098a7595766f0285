"""A guess at where a stretch of odometry lies on the ground, from fixes of which any may be false."""

from dataclasses import dataclass

import gtsam
import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

LEAST_FIXES = 8
"""How many fixes must agree. They must also be most of those tried, so that bad ones cannot agree by chance."""
_MOST_TRIED, _TRIMS = 24, 4
_DRIFT = 0.05
"""Odometry error over distance that the fit tolerates."""
_LEAST_SPREAD_SIGMAS = 3.0
"""How far the fixes must spread, in sigmas. A receiver's error changes slowly, so more fixes cannot replace that."""


@dataclass(frozen=True, slots=True, eq=False)
class Alignment:
    ground_from_track: gtsam.Pose2
    agreeing: NDArray[np.intp]
    """Indices of the fixes that it rests on, the best fitting first."""


def align(track: Matrix, ground: Matrix, sigmas: Matrix) -> Alignment | None:
    """The turn and shift that take rows of x, y in `track` to those in `ground`. None while that is in doubt.

    All the rows are tried first, then ever fewer of the newest: the old ones may be from indoors, or have drifted.
    """
    source, target = track @ (1, 1j), ground @ (1, 1j)
    size = len(track)
    while size >= LEAST_FIXES:
        tried = np.linspace(len(track) - size, len(track) - 1, min(size, _MOST_TRIED)).round().astype(np.intp)
        agreeing = tried[_agreeing(source[tried], target[tried], sigmas[tried])]
        if len(agreeing) >= max(LEAST_FIXES, 0.55 * len(tried)):
            spread = min(source[agreeing].std(), target[agreeing].std())
            if spread >= _LEAST_SPREAD_SIGMAS * np.median(sigmas[agreeing]):
                turn, shift = _trimmed_fit(source[agreeing], target[agreeing])
                return Alignment(gtsam.Pose2(shift.real, shift.imag, np.angle(turn)), agreeing)
        size //= 2
    return None


def last_is_in_line(track: Matrix, ground: Matrix, sigmas: Matrix) -> bool:
    """Whether the last row agrees with most of the others."""
    agreeing = _agreeing(track @ (1, 1j), ground @ (1, 1j), sigmas)
    return len(track) - 1 in agreeing and 2 * len(agreeing) >= len(track)


def _agreeing(source: NDArray, target: NDArray, sigmas: Matrix) -> NDArray[np.intp]:
    rough = np.flatnonzero(_consensus(source, target, sigmas))
    return rough[_closest(source[rough], target[rough], sigmas[rough])] if len(rough) else rough


def _consensus(source: NDArray, target: NDArray, sigmas: Matrix) -> NDArray[np.bool_]:
    """RANSAC over every pair, so that a journal replays to the same answer. Points are complex numbers."""
    a, b = np.triu_indices(len(source), 1)
    turns = np.exp(1j * np.angle((target[b] - target[a]) * (source[b] - source[a]).conj()))
    from_middle = source - (source[a] + source[b])[:, None] / 2
    errors = np.abs(turns[:, None] * from_middle + (target[a] + target[b])[:, None] / 2 - target)
    misfit = errors / (3.5 * sigmas + _DRIFT * source.std())
    return np.asarray(misfit[(np.minimum(misfit, 1) ** 2).sum(axis=1).argmin()] < 1)


def _closest(source: NDArray, target: NDArray, sigmas: Matrix) -> NDArray[np.intp]:
    """Indices from the best fit down, without those far worse than the rest: small jumps that passed for drift."""
    turn, shift = _fit(source, target)
    errors = np.abs(turn * source + shift - target)
    order = errors.argsort(kind="stable")
    return order[(errors < np.maximum(3 * sigmas, 2.5 * np.median(errors)))[order]]


def _trimmed_fit(source: NDArray, target: NDArray) -> tuple[complex, complex]:
    """Fit again without the worst points, since a large stated sigma lets jumps through and this fit is final."""
    turn, shift = _fit(source, target)
    for _ in range(_TRIMS):
        errors = np.abs(turn * source + shift - target)
        near = errors <= 2 * np.median(errors)
        turn, shift = _fit(source[near], target[near])
    return turn, shift


def _fit(source: NDArray, target: NDArray) -> tuple[complex, complex]:
    turn = np.exp(1j * np.angle(np.vdot(source - source.mean(), target - target.mean())))
    return turn, (target - turn * source).mean()
