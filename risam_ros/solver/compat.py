"""Stand-ins for what ROS 2 Humble lacks. It has Python 3.10, whose latest GTSAM wheel is 4.3a1."""

import enum
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

from .variables import pack, value_at

_OLD_GTSAM = not hasattr(gtsam.Values, "extract")

if sys.version_info >= (3, 11):
    StrEnum = enum.StrEnum
    OWN_PROCESS_GROUP: dict[str, Any] = {"process_group": 0}
    """Arguments for `subprocess.Popen`."""
else:

    class StrEnum(str, enum.Enum):
        __str__ = str.__str__

    OWN_PROCESS_GROUP = {"start_new_session": True}

# Python 3.10 gives only the text of an SQLite error.
_SQLITE_ERRORS = {
    "disk is full": "SQLITE_FULL",
    "disk I/O error": "SQLITE_IOERR",
    "is locked": "SQLITE_BUSY",
    "readonly database": "SQLITE_READONLY",
    "unable to open": "SQLITE_CANTOPEN",
    "permission denied": "SQLITE_PERM",
}


def sqlite_error_name(error: Exception) -> str:
    if sys.version_info >= (3, 11):
        return getattr(error, "sqlite_errorname", "")
    return next((name for text, name in _SQLITE_ERRORS.items() if text in str(error)), "")


def run_module(name: str) -> tuple[str, ...]:
    """Python's arguments for running a module without the working directory on its path."""
    if sys.version_info >= (3, 11):
        return "-P", "-m", name
    return "-c", f"import sys; del sys.path[0]; import runpy; runpy.run_module({name!r}, None, '__main__', True)"


def extract(values: gtsam.Values, keys: Sequence[int]) -> gtsam.Values:
    """`Values.extract`."""
    return pack({key: value_at(values, key) for key in keys}) if _OLD_GTSAM else values.extract(keys)


def dims(values: gtsam.Values) -> dict[int, int]:
    """`Values.dims`."""
    if not _OLD_GTSAM:
        return dict(values.dims())
    zeros = values.zeroVectors()
    return {key: zeros.dim(key) for key in values.keys()}  # noqa: SIM118


def stacked(vectors: gtsam.VectorValues, keys: Sequence[int]) -> NDArray[np.float64]:
    """`VectorValues.vector(keys)`."""
    return np.concatenate([np.empty(0), *map(vectors.at, keys)]) if _OLD_GTSAM else np.asarray(vectors.vector(keys))


def key_list(keys: Iterable[int] = ()) -> gtsam.KeyList:
    """For `ISAM2.update`, which in 4.3a1 does not take None for an empty one."""
    listed = gtsam.KeyList()
    for key in keys:
        listed.push_back(key)
    return listed


def joint_covariance(isam: gtsam.ISAM2, keys: Sequence[int]) -> NDArray[np.float64]:
    """`ISAM2.jointMarginalCovariance`, in the order of `keys`. The stand-in eliminates the whole graph again."""
    if not _OLD_GTSAM:
        return np.asarray(isam.jointMarginalCovariance(keys).fullMatrix())
    linear = isam.getFactorsUnsafe().linearize(isam.getLinearizationPoint())
    joint = gtsam.Marginals(linear, isam.getDelta()).jointMarginalCovariance(keys)
    return np.block([[joint.at(a, b) for b in keys] for a in keys])


def top_of_tree(isam: gtsam.ISAM2, keys: Iterable[int]) -> set[int]:
    """The variables in the cliques of `keys` and in all their ancestors."""
    if not _OLD_GTSAM:
        params = gtsam.ISAM2UpdateParams()
        params.extraReelimKeys = key_list(keys)
        return set(isam.predictUpdateInfo(gtsam.NonlinearFactorGraph(), gtsam.Values(), params)[0])
    # Only the drawing shows the tree. A clique is labelled "frontals : separator", and the separator leads upwards.
    clique_of = {}
    for label in re.findall(r'label="([^"]*)"', isam.dot(str)):
        clique_of.update(dict.fromkeys(label.partition(" : ")[0].split(", "), label))
    top, due = set(), set(map(str, keys))
    while due:
        top |= due
        due = set(re.findall(r"\d+", " ".join({clique_of[key] for key in due}))) - top
    return set(map(int, top))


def truncated_least_squares(limit: float) -> Any:
    """`mEstimator.TruncatedLeastSquares`."""
    kernels = gtsam.noiseModel.mEstimator
    if not _OLD_GTSAM:
        return kernels.TruncatedLeastSquares.Create(limit)
    weight, loss = (lambda r: float(abs(r) <= limit)), (lambda r: min(abs(r), limit) ** 2 / 2)
    return kernels.Custom.Create(weight, loss, kernels.Base.ReweightScheme.Block, "truncated")


def can_remove_kernels() -> bool:
    """4.3a1 does not show the noise model inside a `noiseModel.Robust`."""
    return not _OLD_GTSAM


def point_jacobians(frame: Any, body: Any, point: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    """A point on `body` as seen from `frame`, and its Jacobians by `frame` and by `body`. 4.3a1 has none in 2D."""
    if len(point) == 2:
        seen, turn = frame.transformTo(body.transformFrom(point)), frame.between(body).rotation().matrix()
        return seen, np.array([[-1, 0, seen[1]], [0, -1, -seen[0]]]), turn @ [[1, 0, -point[1]], [0, 1, point[0]]]
    by_frame, by_body, by_world, by_point = (np.zeros((3, width), order="F") for width in (6, 6, 3, 3))
    seen = frame.transformTo(body.transformFrom(point, by_body, by_point), by_frame, by_world)
    return seen, by_frame, by_world @ by_body
