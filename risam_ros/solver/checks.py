"""Input checks. They all run before anything is changed, so bad input leaves the solver as it was."""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import gtsam
import numpy as np

from .compat import can_remove_kernels, extract
from .engine import Measurement
from .errors import InvalidFactorError, InvalidParameterError, InvalidValueError
from .hints import NO_HINT, Hint
from .kinds import Kinds
from .steady import OF_LOOPS, OF_ODOMETRY, SIZES, SPANS, Steady
from .variables import name_of, pack, unpack

_BETWEENS = {gtsam.BetweenFactorPose2: (gtsam.Pose2, 3), gtsam.BetweenFactorPose3: (gtsam.Pose3, 6)}
_GAUSSIANS = {gtsam.noiseModel.Gaussian, gtsam.noiseModel.Diagonal, gtsam.noiseModel.Isotropic, gtsam.noiseModel.Unit}
_IDENTITIES = {gtsam.Pose2: gtsam.Pose2(), gtsam.Pose3: gtsam.Pose3()}
_FARTHEST = 1e24
_BOOLS = (bool, np.bool_)
_LARGEST = 1e200
"""Of the squared, whitened residuals and derivatives. Beyond it, the products that elimination forms may overflow."""


def checked_budget(budget_ms: float | None) -> float:
    """The budget in seconds."""
    if budget_ms is None:
        return math.inf
    if not (isinstance(budget_ms, Real) and budget_ms >= 0):
        raise InvalidParameterError(f"budget_ms must be None or a number that is not negative, not {budget_ms!r}")
    return budget_ms / 1e3


def checked_values(values: gtsam.Values | None, kinds: Kinds) -> dict[int, Any]:
    if values is None:
        return {}
    if not isinstance(values, gtsam.Values):
        raise InvalidValueError(f"values must be a gtsam.Values, not {type(values).__name__}")
    variables = unpack(values)
    for key in variables:
        if kinds[key]:
            raise InvalidValueError(f"variable {name_of(key)} already has a value: give each variable's only once")
    if not all(map(_is_ordinary_pose, variables.values())) and not _is_finite(values):
        key = next(key for key in variables if not _is_finite(extract(values, [key])))
        raise InvalidValueError(f"the initial value of variable {name_of(key)} is not finite")
    return variables


def checked_factors(
    factors: gtsam.NonlinearFactorGraph | None,
    known_inliers: bool | Iterable[int],
    first_id: int,
    kinds: Kinds,
    variables: dict[int, Any],
    estimate: Callable[[int], Any],
    hints: Sequence[Hint] | None = None,
) -> list[Measurement]:
    """`kinds` has the types of the known variables, and `estimate` their values. `variables` are the new ones."""
    if factors is None:
        return []
    if not isinstance(factors, gtsam.NonlinearFactorGraph):
        raise InvalidFactorError(f"factors must be a gtsam.NonlinearFactorGraph, not {type(factors).__name__}")
    size, batch = factors.size(), []
    trusted = _trusted_indices(known_inliers, size)
    if hints is not None and not (isinstance(hints, Sequence) and [type(hint) for hint in hints] == [Hint] * size):
        raise InvalidParameterError(f"hints must be None, or a Hint for each of the {size} factors")
    for index in range(size):
        factor = factors.at(index)
        if factor is None:
            raise InvalidFactorError(f"factor {index} is an empty slot")
        keys, types = factor.keys(), []
        for key in keys:
            if not (kind := type(variables[key]) if key in variables else kinds[key]):
                raise InvalidValueError(f"factor {index} is on variable {name_of(key)}, which has no initial value")
            types.append(kind)
        covariance = _covariance_of_sound_between(factor, keys, types)
        if covariance is None:
            at = {key: variables[key] if key in variables else estimate(key) for key in keys}
            factor = _checked(factor, index, index in trusted, at)
            covariance = _covariance_of_sound_between(factor, keys, types)
        hint = _checked_hint(hints[index], index, types) if hints else NO_HINT
        batch.append(Measurement(first_id + index, factor, keys, index in trusted, covariance, hint))
    return batch


def _covariance_of_sound_between(factor: Any, keys: list[int], types: list[type]) -> Any:
    """Nearly all factors are betweens on poses, which can be seen to be sound without evaluating them."""
    pose, dim = _BETWEENS.get(type(factor), (None, 0))
    if types != [pose, pose] or keys[0] == keys[1] or type(noise := factor.noiseModel()) not in _GAUSSIANS:
        return None
    covariance = noise.covariance()
    if len(covariance) != dim or not _is_ordinary_pose(factor.measured()):
        return None
    variances = covariance.diagonal().tolist()
    return covariance if sum(variances) < 1e30 and min(variances) > 1e-30 else None


def checked_steady_errors(stated: Any) -> dict[Steady, tuple[float, ...]]:
    if not isinstance(stated, Mapping):
        raise InvalidParameterError(f"the steady errors must be a mapping from Steady, not {type(stated).__name__}")
    checked = {}
    for kind, value in stated.items():
        if kind not in (*OF_ODOMETRY, *OF_LOOPS):
            raise InvalidParameterError(f"{kind!r} is no steady error of odometry or loops")
        size = len(SIZES[SPANS[kind]])
        try:
            numbers = np.array(value, float).reshape(size)
        except (TypeError, ValueError):
            numbers = np.full(1, np.nan)
        if not np.isfinite(numbers).all() or (kind is Steady.TURN_EXCESS and numbers[0] >= 1):
            bound = " below 1" * (kind is Steady.TURN_EXCESS)
            raise InvalidParameterError(
                f"{kind.name} must be {size} finite number{'s' * (size > 1)}{bound}, not {value!r}"
            )
        checked[kind] = tuple(numbers.tolist())
    return checked


def _is_ordinary_pose(value: Any) -> bool:
    """Whether it is a pose, finite and not huge. This is the quickest way that the wrapper has to tell."""
    return type(value) in _IDENTITIES and bool(value.equals(_IDENTITIES[type(value)], _FARTHEST))


def _checked_hint(hint: Hint, index: int, types: list[type]) -> Hint:
    try:
        is_sound = len(hint.assumed) == len(hint.up) == 3 and abs(math.hypot(*hint.up) - 1) < 1e-3
        is_sound &= 0 <= hint.duration_s < math.inf and (hint.sensors is None or [*map(type, hint.sensors)] == types)
        is_sound &= hint.timing is None or (len(hint.timing.ages_s) == 2 and math.isfinite(sum(hint.timing.ages_s)))
        is_sound &= hint.position is None or len(hint.position.gains) == len(types) - 2 > 0
    except (TypeError, AttributeError):
        is_sound = False
    if not is_sound:
        raise InvalidParameterError(
            f"the hint for factor {index} must have three flags in `assumed`, a unit vector in `up`, a finite "
            "`duration_s` that is not negative, in `sensors` None or two poses of the factor's kind, and a `timing` "
            "and a `position` that are None or fit the factor"
        )
    return hint


def _is_finite(values: gtsam.Values) -> bool:
    return math.isfinite(values.localCoordinates(values).squaredNorm())


def _trusted_indices(known_inliers: bool | Iterable[int], size: int) -> Container[int]:
    if isinstance(known_inliers, _BOOLS):
        return range(size if known_inliers else 0)
    if not isinstance(known_inliers, Iterable):
        raise InvalidParameterError(f"known_inliers must be a bool or indices into factors, not {known_inliers!r}")
    indices = list(known_inliers)
    for index in indices:
        if isinstance(index, bool) or not isinstance(index, Integral) or not 0 <= int(index) < size:
            raise InvalidParameterError(f"known_inliers holds {index!r}, which is no index into {size} factors")
    return set(indices)


def _checked(factor: Any, index: int, trusted: bool, variables: dict[int, Any]) -> Any:
    keys = factor.keys()

    def refuse(cause: str) -> InvalidFactorError:
        names = ", ".join(map(name_of, keys))
        return InvalidFactorError(f"factor {index} ({type(factor).__name__} on {names or 'nothing'}) {cause}")

    if not keys or len(variables) < len(keys):
        raise refuse("must be on one or more variables, each named once")
    if not trusted:
        if not isinstance(factor, gtsam.NoiseModelFactor):
            raise refuse("has no noise model to be judged by: pass it as a known inlier")
        if isinstance(factor.noiseModel(), gtsam.noiseModel.Robust) and not can_remove_kernels():
            raise refuse("has a robust kernel, which this old GTSAM cannot take off: give it a plain noise model")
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
    return factor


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
            rows = np.linalg.solve(noise.noise().R(), factor.linearize(values).jacobian()[0]) / max(shrink, 1e-12)
            ends = np.cumsum([extract(values, [key]).dim() for key in keys])
            for index, block in enumerate(np.split(rows, ends[:-1], axis=1)):
                jacobians[index] = np.asfortranarray(block)
        return residual

    return gtsam.CustomFactor(noise.noise(), keys, error)
