"""Input checks. They all run before anything is changed, so bad input leaves the solver as it was."""

import math
from collections.abc import Callable, Container, Iterable
from numbers import Integral, Real
from typing import Any

import gtsam
import numpy as np

from .engine import Measurement
from .errors import InvalidFactorError, InvalidParameterError, InvalidValueError
from .variables import name_of, pack, unpack

_LARGEST = 1e200
"""Of the squared, whitened residuals and derivatives. Beyond it, the products that elimination forms may overflow."""


def checked_budget(budget_ms: float | None) -> float:
    """The budget in seconds."""
    if budget_ms is None:
        return math.inf
    if not (isinstance(budget_ms, Real) and budget_ms >= 0):
        raise InvalidParameterError(f"budget_ms must be None or a number that is not negative, not {budget_ms!r}")
    return budget_ms / 1e3


def checked_values(values: gtsam.Values | None, known: Container[int]) -> dict[int, Any]:
    if values is None:
        return {}
    if not isinstance(values, gtsam.Values):
        raise InvalidValueError(f"values must be a gtsam.Values, not {type(values).__name__}")
    variables = unpack(values)
    for key in variables:
        if key in known:
            raise InvalidValueError(f"variable {name_of(key)} already has a value: give each variable's only once")
    if variables and not _is_finite(values):
        key = next(key for key in variables if not _is_finite(values.extract([key])))
        raise InvalidValueError(f"the initial value of variable {name_of(key)} is not finite")
    return variables


def checked_factors(
    factors: gtsam.NonlinearFactorGraph | None,
    known_inliers: bool | Iterable[int],
    first_id: int,
    value_of: Callable[[int], Any],
) -> list[Measurement]:
    """`value_of` gives a variable's value, or None if it has none."""
    if factors is None:
        return []
    if not isinstance(factors, gtsam.NonlinearFactorGraph):
        raise InvalidFactorError(f"factors must be a gtsam.NonlinearFactorGraph, not {type(factors).__name__}")
    trusted = _trusted_indices(known_inliers, factors.size())
    return [_checked(factors.at(i), i, first_id + i, i in trusted, value_of) for i in range(factors.size())]


def _is_finite(values: gtsam.Values) -> bool:
    return math.isfinite(values.localCoordinates(values).squaredNorm())


def _trusted_indices(known_inliers: bool | Iterable[int], size: int) -> Container[int]:
    if isinstance(known_inliers, bool | np.bool_):
        return range(size if known_inliers else 0)
    if not isinstance(known_inliers, Iterable):
        raise InvalidParameterError(f"known_inliers must be a bool or indices into factors, not {known_inliers!r}")
    indices = list(known_inliers)
    for index in indices:
        if isinstance(index, bool) or not isinstance(index, Integral) or not 0 <= int(index) < size:
            raise InvalidParameterError(f"known_inliers holds {index!r}, which is no index into {size} factors")
    return set(indices)


def _checked(factor: Any, index: int, factor_id: int, trusted: bool, value_of: Callable[[int], Any]) -> Measurement:
    if factor is None:
        raise InvalidFactorError(f"factor {index} is an empty slot")
    keys = factor.keys()

    def refuse(cause: str) -> InvalidFactorError:
        names = ", ".join(map(name_of, keys))
        return InvalidFactorError(f"factor {index} ({type(factor).__name__} on {names or 'nothing'}) {cause}")

    variables = {key: value_of(key) for key in keys}
    if not keys or len(variables) < len(keys):
        raise refuse("must be on one or more variables, each named once")
    for key, value in variables.items():
        if value is None:
            raise InvalidValueError(f"factor {index} is on variable {name_of(key)}, which has no initial value")
    if not trusted:
        if not isinstance(factor, gtsam.NoiseModelFactor):
            raise refuse("has no noise model to be judged by: pass it as a known inlier")
        factor = _without_kernel(factor)
        if isinstance(factor.noiseModel(), gtsam.noiseModel.Constrained):
            raise refuse("has a sigma of zero, so it cannot be judged: give it noise, or pass it as a known inlier")
    try:
        linear = factor.linearize(pack(variables))
        rows = linear.augmentedJacobian()
    except Exception as error:  # A CustomFactor can raise anything.
        raise refuse(f"cannot be evaluated: {' '.join(str(error).split())}") from error
    if not np.vdot(rows, rows) < _LARGEST:
        raise refuse("is not finite: check its measurement, and that its covariance is positive definite")
    if isinstance(factor, gtsam.CustomFactor) and rows.shape[1] != pack(variables).dim() + 1:
        raise refuse("has Jacobians whose columns do not match its variables' dimensions")
    return Measurement(factor_id, factor, keys, trusted)


def _without_kernel(factor: gtsam.NoiseModelFactor) -> gtsam.NoiseModelFactor:
    """A robust kernel would hide the residual that the factor is judged by, and ours takes its place."""
    noise = factor.noiseModel()
    if not isinstance(noise, gtsam.noiseModel.Robust):
        return factor
    try:
        return factor.cloneWithNewNoiseModel(noise.noise())
    except RuntimeError:  # Not every factor can be cloned; a CustomFactor cannot.
        keys = factor.keys()

    def error(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[Any] | None) -> Any:
        residual = factor.unwhitenedError(values)
        if jacobians is not None:
            shrink = math.sqrt(noise.robust().weight(math.sqrt(noise.noise().squaredMahalanobisDistance(residual))))
            rows = np.linalg.solve(noise.noise().R(), factor.linearize(values).getA()) / max(shrink, 1e-12)
            ends = np.cumsum([values.extract([key]).dim() for key in keys])
            for index, block in enumerate(np.split(rows, ends[:-1], axis=1)):
                jacobians[index] = block
        return residual

    return gtsam.CustomFactor(noise.noise(), keys, error)
