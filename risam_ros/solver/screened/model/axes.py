"""Which axes of a pose's tangent can tell a true loop from a false one."""

import numpy as np
from numpy.typing import NDArray

from risam_ros.solver.arrays import Indices, Matrix

_PLANES = [np.array(axes) for axes in ([2, 3, 4], [1, 3, 5], [0, 4, 5])]
_OFF_PLANES = np.array([np.setdiff1d(np.arange(6), plane) for plane in _PLANES])
_EXACT = 1e-6
"""Metres or radians."""
_FREE_RAD, _FREE_M = 9.0, 50.0
"""A loop with a greater sigma on an axis says nothing of it."""
IS_ANGLE: dict[int, NDArray[np.bool_]] = {3: np.arange(3) == 2, 6: np.arange(6) < 3}


def free_part(covariances: Matrix, is_angle: NDArray[np.bool_]) -> Matrix:
    """Of loops' covariances, that on the axes which they leave free. It is no noise, so no scale applies to it."""
    is_free = (covariances.diagonal(0, -2, -1) > np.where(is_angle, _FREE_RAD, _FREE_M) ** 2) & is_angle.any()
    free = np.zeros(covariances.shape)
    if (rows := is_free.any(axis=-1)).any():
        # Their covariance given the other axes. What is left is then a covariance too, however it is scaled.
        own, is_known = covariances[rows], ~is_free[rows]
        known = np.linalg.pinv(own * (is_known[:, :, None] & is_known[:, None]), hermitian=True)
        free[rows] = (own - own @ known @ own) * (is_free[rows][:, :, None] & is_free[rows][:, None])
    return free


def telling_axes(twists: Matrix) -> Indices:
    """All, unless these 3D motions are exactly flat. False loops are then as exact off the plane as true ones are."""
    if twists.shape[1] == 6:
        is_flat = (np.abs(twists).max(axis=0, initial=0) < _EXACT)[_OFF_PLANES].all(axis=1)
        if is_flat.any():
            return _PLANES[int(is_flat.argmax())]
    return np.arange(twists.shape[1])
