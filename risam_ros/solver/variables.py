"""Typed access to variables: GTSAM's Python wrapper has a method for each type and none for any type."""

from typing import Any

import gtsam

from .errors import InvalidValueError

_NAMES = ["Pose2", "Pose3"] + [
    name[2:] for name in dir(gtsam.Values) if name.startswith("at") and name not in ("at", "atPose2", "atPose3")
]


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


def value_at(values: gtsam.Values, key: int) -> Any:
    for name in _NAMES:
        try:
            return getattr(values, "at" + name)(key)
        except RuntimeError:
            continue
    raise InvalidValueError(f"variable {name_of(key)} is of a type that GTSAM's Python wrapper cannot read")
