"""One GNSS fix as a factor, and the factors that hold the map upright."""

import math

import gtsam
import numpy as np

from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.inputs import Fix
from risam_ros.solver.compat import point_jacobians
from risam_ros.solver.recipes import recipe

DEFAULT_SIGMAS_M = (2.0, 2.0, 4.0)
"""East, north and up, for a fix that states no usable covariance: a receiver without corrections."""
_HIGHEST_M = 1e5


def flaw_of_fix(fix: Fix) -> str | None:
    """Why this is no position, or None if it is one. An altitude of NaN only means that it is unknown."""
    if not fix.has_fix:
        return "the receiver reports no fix"
    if not (abs(fix.latitude) <= 90 and abs(fix.longitude) <= 360):
        return f"latitude {fix.latitude} and longitude {fix.longitude} are no place on Earth"
    if abs(fix.altitude) > _HIGHEST_M:
        return f"an altitude of {fix.altitude} m is no place on Earth"
    return None


def stated_covariance(fix: Fix, size: int) -> Matrix | None:
    """The covariance of east and north, and with `size` 3 of up too, if the fix states a usable one."""
    if fix.covariance is None:
        return None
    block = fix.covariance[:size, :size]
    if not (np.abs(block) < math.inf).all():
        return None
    block = block / 2 + block.T / 2
    return block if np.linalg.eigvalsh(block)[0] > 1e-12 else None


def covariance_of(fix: Fix, size: int) -> Matrix:
    """What the fix states, as far as that is usable, and the default for the rest."""
    covariance = np.diag(np.square(DEFAULT_SIGMAS_M[:size]))
    for part in (2, size):
        if (stated := stated_covariance(fix, part)) is not None:
            covariance[:part, :part] = stated
    return covariance


@recipe
def fix_factor(
    ground_key: int, body_key: int, antenna: Matrix, measured: Matrix, covariance: Matrix, wander: dict[int, Matrix]
) -> gtsam.CustomFactor:
    """The point `antenna` on the body is at `measured` in the ground frame, but for the receiver's slow error.

    That error is the sum of the vectors at the keys of `wander`, each times its matrix. GTSAM's own GPS factors take
    the ground frame as known, and are for Pose3 alone. An `antenna` of two numbers means Pose2 variables. A `measured`
    of two numbers leaves the height open.
    """
    pose_at = gtsam.Values.atPose2 if len(antenna) == 2 else gtsam.Values.atPose3
    rows = len(measured)

    def error(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[Matrix] | None) -> Matrix:
        ground, body = pose_at(values, ground_key), pose_at(values, body_key)
        corrected = measured - sum(gain @ values.atVector(key) for key, gain in wander.items())
        if jacobians is None:
            return np.asarray(ground.transformTo(body.transformFrom(antenna))[:rows] - corrected)
        predicted, by_ground, by_body = point_jacobians(ground, body, antenna)
        for index, block in enumerate([by_ground[:rows], by_body[:rows], *wander.values()]):
            jacobians[index] = block
        return np.asarray(predicted[:rows] - corrected)

    noise = gtsam.noiseModel.Gaussian.Covariance(covariance)
    return gtsam.CustomFactor(noise, [ground_key, body_key, *wander], error)


@recipe
def level_factor(ground_key: int, up: Matrix, noise: gtsam.noiseModel.Base) -> gtsam.CustomFactor:
    """The direction `up` of the solver's frame is vertical. The error is the tilt about two axes, in radians."""

    def error(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[Matrix] | None) -> Matrix:
        x, y, z = values.atPose3(ground_key).rotation().unrotate(up)
        if jacobians is not None:
            jacobians[0] = np.array([[0, -z, y, 0, 0, 0], [z, 0, -x, 0, 0, 0]], float)
        return np.array([x, y])

    return gtsam.CustomFactor(noise, [ground_key], error)


@recipe
def roll_factor(ground_key: int, body_key: int, sideways: Matrix, sigma: float) -> gtsam.CustomFactor:
    """The unit vector `sideways` on the body is horizontal."""

    def error(_: gtsam.CustomFactor, values: gtsam.Values, jacobians: list[Matrix] | None) -> Matrix:
        rotation = values.atPose3(ground_key).rotation().between(values.atPose3(body_key).rotation()).matrix()
        x, y, z = rotation @ sideways
        if jacobians is not None:
            jacobians[0] = np.array([[-y, x, 0, 0, 0, 0]], float)
            jacobians[1] = np.array([[*np.cross(sideways, rotation[2]), 0, 0, 0]], float)
        return np.array([z])

    return gtsam.CustomFactor(gtsam.noiseModel.Isotropic.Sigma(1, sigma), [ground_key, body_key], error)
