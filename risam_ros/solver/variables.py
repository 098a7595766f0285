"""Into and out of GTSAM's containers. Its Python wrapper reads each type of variable by a method of its own."""

from collections.abc import Iterable
from typing import Any

import gtsam

from .errors import InvalidValueError

# A failed read costs an exception, so the type that was read last is tried first.
_readers = [gtsam.Values.atPose2, gtsam.Values.atPose3, gtsam.Values.atVector]
_readers += [getattr(gtsam.Values, name) for name in dir(gtsam.Values) if name.startswith("at")]


def name_of(key: int) -> str:
    """A key as GTSAM prints it: `x3` for a symbol, the number otherwise."""
    return str(gtsam.DefaultKeyFormatter(key))


def unpack(values: gtsam.Values) -> dict[int, Any]:
    return {key: value_at(values, key) for key in values.keys()}  # noqa: SIM118


def pack(variables: dict[int, Any]) -> gtsam.Values:
    values = gtsam.Values()
    for key, value in variables.items():
        values.insert(key, value)
    return values


def factor_graph(factors: Iterable[gtsam.NonlinearFactor]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph


def value_at(values: gtsam.Values, key: int) -> Any:
    for index, read in enumerate(_readers):
        try:
            value = read(values, key)
        except RuntimeError:
            continue
        if index:
            _readers.insert(0, _readers.pop(index))
        return value
    raise InvalidValueError(f"variable {name_of(key)} is of a type that GTSAM's Python wrapper cannot read")
