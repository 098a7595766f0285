"""How well a keyframe's pose in the map frame is known."""

import numpy as np

from risam_ros.mapping.model.geometry import PLANAR_AXES, Matrix, swap_blocks
from risam_ros.solver import InvalidValueError, RiSAM


def pose_covariance(risam: RiSAM, keyframe: int, ground: int | None) -> Matrix | None:
    """In ROS order, in the keyframe's own frame. None while nothing determines the pose.

    `ground` is the variable of the map frame, if GNSS has placed the map. The solver gives no covariance between two
    variables, so the result is then a bound that holds however the two are correlated.
    """
    try:
        covariance = risam.marginal_covariance(keyframe)
        if ground is not None:
            carry = risam.estimate(keyframe).between(risam.estimate(ground)).AdjointMap()
            covariance = 2 * (covariance + carry @ risam.marginal_covariance(ground) @ carry.T)
    except InvalidValueError:
        return None
    if len(covariance) == 6:
        return swap_blocks(covariance)
    full = np.zeros((6, 6))
    full[PLANAR_AXES] = covariance
    return full
