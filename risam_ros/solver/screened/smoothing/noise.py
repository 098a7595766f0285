"""Scales the assumed part of pose covariances, for translation, yaw and tilt apart."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from risam_ros.solver.arrays import Matrix


class Scales(NamedTuple):
    """The real sigmas over the given ones, for each group of axes whose noise is assumed."""

    translation: float = 1.0
    yaw: float = 1.0
    tilt: float = 1.0


AS_GIVEN = Scales()


def scaled(covariances: Matrix, assumed: NDArray[Any], up: NDArray[Any], scales: Scales) -> Matrix:
    """Each covariance with its sigmas times `scales`, on the axes that its row of `assumed` names."""
    translation, yaw, tilt = np.where(assumed, scales, 1.0).T[:, :, None, None]
    stretch = translation * np.eye(covariances.shape[1])
    if covariances.shape[1] == 3:
        stretch[:, 2:, 2:] = yaw
    else:
        stretch[:, :3, :3] = tilt * np.eye(3) + (yaw - tilt) * up[:, :, None] * up[:, None, :]
    return np.asarray(stretch @ covariances @ stretch)
