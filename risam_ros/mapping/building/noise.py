"""The covariance policy: which stated covariances are believed, and what stands in for the rest."""

import numpy as np

from risam_ros.mapping.model.geometry import PLANAR_AXES, Matrix, swap_blocks
from risam_ros.mapping.model.notices import Fault, Notices
from risam_ros.mapping.model.records import NoiseSettings
from risam_ros.mapping.model.settings import Settings, is_first_guess

from .lost_flag import LOST_VARIANCE, position_variance

# Variances outside these bounds say nothing more, and ruin the conditioning of the solve.
_LEAST_VARIANCE, _GREATEST_VARIANCE = 1e-12, 1e6
_PLACEHOLDER_VARIANCE = 1e-6
_OFF_THE_PLANE = slice(2, 5)
_DRIFT_PER_ROOT_SECOND = np.repeat([1e-3, 2e-4], 3)
_STEP_FLOOR = np.repeat([1e-3, 2e-4], 3)


def usable(
    stated: Matrix | None, default: Matrix, planar: bool = False, free_axes: bool = False
) -> tuple[Matrix, str | None]:
    """A positive definite covariance, and what was wrong with the stated one if `default` had to stand in.

    An axis with zero variance is unknown and takes the default's. Only x, y and yaw are read with `planar`, or if
    height, roll and pitch all have the huge variance that 2D front ends give them. With `free_axes`, as for a
    loop, any other huge variance is kept and leaves its axis free, unless no axis would be left.
    """
    if stated is None:
        return default, "zero"
    variances = (stated[PLANAR_AXES] if planar else stated).diagonal()
    free_axes = free_axes and bool(((variances > 0) & (variances < LOST_VARIANCE / 10)).any())
    if position_variance(stated) >= LOST_VARIANCE and not free_axes:
        return default, "huge"
    # Were those three left free, the map could buckle out of the plane to make up for drift within it.
    if planar or (stated.diagonal()[_OFF_THE_PLANE] >= LOST_VARIANCE / 10).all():
        read, stated = stated[PLANAR_AXES], np.zeros((6, 6))
        stated[PLANAR_AXES] = read
    if not np.isfinite(stated).all():
        return default, "not finite"
    if not stated.any():
        return default, "zero"
    covariance = stated / 2 + stated.T / 2
    covariance += np.diag(np.where(covariance.diagonal() == 0, default.diagonal(), 0))
    if covariance.diagonal().min() <= 0:
        return default, "not positive definite"
    sigmas = np.sqrt(covariance.diagonal())
    with np.errstate(all="ignore"):
        correlation = covariance / sigmas / sigmas[:, None]
    if not np.abs(correlation).max() < 1 + 1e-9 or np.linalg.eigvalsh(correlation)[0] < 1e-12:
        return default, "not positive definite"
    sigmas = sigmas.clip(_LEAST_VARIANCE**0.5, _GREATEST_VARIANCE**0.5)
    return correlation * np.outer(sigmas, sigmas), None


def noise_settings(settings: Settings) -> NoiseSettings:
    """What the solver must know of the settings. A sigma for rotation that the user set holds for all its axes."""
    s = settings
    yaw, loop_yaw = (
        is_first_guess(s.odometry_rotation_sigma) and is_first_guess(s.odometry_turn_sigma),
        is_first_guess(s.loop_rotation_sigma),
    )
    return NoiseSettings(
        s.odometry_gravity,
        (is_first_guess(s.odometry_translation_sigma), yaw, yaw and not s.odometry_tilt_sigma),
        (is_first_guess(s.loop_translation_sigma), loop_yaw, loop_yaw and not s.loop_tilt_sigma),
        s.odometry_tilt_sigma / s.odometry_rotation_sigma if s.odometry_tilt_sigma * s.odometry_rotation_sigma else 1.0,
        s.loop_tilt_sigma / s.loop_rotation_sigma or 1.0,
    )


class NoisePolicy:
    def __init__(self, settings: Settings, notices: Notices) -> None:
        self._settings = settings
        self._notices = notices
        self._per_metre = np.repeat([settings.odometry_translation_sigma, settings.odometry_rotation_sigma], 3) ** 2
        self._per_radian = np.repeat([0.0, settings.odometry_turn_sigma], 3) ** 2
        self._loop = np.diag(np.repeat([settings.loop_translation_sigma, settings.loop_rotation_sigma], 3) ** 2)

    def of_motion(self, distance: float, angle: float, duration_s: float = 0.0) -> Matrix:
        """A random walk: variance in proportion to the motion, so that keyframe spacing does not change the drift."""
        variances = self._per_metre * distance + self._per_radian * angle + _DRIFT_PER_ROOT_SECOND**2 * duration_s
        return np.diag(variances + _STEP_FLOOR**2)

    def of_doubt(self, metres: float, radians: float) -> Matrix:
        return np.diag(np.repeat([metres, radians], 3) ** 2)

    def of_step(self, stated: Matrix | None, derived: Matrix, topic: str) -> tuple[Matrix, bool]:
        """A covariance, and whether it is only assumed. So for `of_edge` and `of_loop` too."""
        return self._step_noise(*usable(stated, derived, self._settings.planar), topic)

    def of_edge(self, stated: Matrix | None, distance: float, angle: float) -> tuple[Matrix, bool]:
        """Odometry that claims a millimetre or less has a placeholder for a covariance, and would outvote any loop."""
        derived = self.of_motion(distance, angle)
        if stated is not None and 0 < max(stated[0, 0], stated[1, 1]) <= _PLACEHOLDER_VARIANCE:
            return self._step_noise(derived, "too small to believe", "edge")
        return self.of_step(stated, derived, "edge")

    def of_loop(self, stated: Matrix | None, topic: str, in_body_frame: bool) -> tuple[Matrix, bool]:
        settings = self._settings
        if settings.loop_covariance == "ignore":
            return self._loop, True
        if stated is not None and settings.loop_covariance == "rotation_first":
            stated = swap_blocks(stated)
        covariance, flaw = usable(stated, self._loop, settings.planar and in_body_frame, free_axes=True)
        if flaw:
            assumed = f"{settings.loop_translation_sigma:g} m and {settings.loop_rotation_sigma:g} rad"
            text = f"{topic}: a loop's covariance is {flaw}; assuming {assumed} for such loops"
            self._notices.say_once(Fault.COVARIANCE, text, f"{topic} loop {flaw}", expected=flaw == "zero")
        return covariance, flaw is not None

    def explain_ignoring(self, stated: Matrix | None) -> None:
        flaw = usable(stated, self._loop)[1] or "ignored, since most front ends send a constant or a cumulative one"
        text = (
            f"odom: the covariance is {flaw}; assuming step noise derived from distance, angle and time "
            "(set odometry.covariance to 'step' if it is the noise of one step)"
        )
        self._notices.say_once(Fault.COVARIANCE, text, "odom", expected=True)

    def _step_noise(self, covariance: Matrix, flaw: str | None, topic: str) -> tuple[Matrix, bool]:
        if flaw:
            text = f"{topic}: a step's covariance is {flaw}; assuming noise derived from the motion for such steps"
            self._notices.say_once(Fault.COVARIANCE, text, f"{topic} step {flaw}", expected=flaw == "zero")
        return covariance, flaw is not None
