"""Steady errors in the user's terms: the parameters that state them, and the warnings that name them."""

import math
from collections.abc import Sequence

import gtsam
import numpy as np

from risam_ros.solver import Steady, SteadyError

from .notices import Fault, Notice
from .records import SteadySettings
from .settings import Settings, is_first_guess, numbers_in

_PARAMETERS = {
    Steady.VEER_PER_METRE: "odometry.veer_per_metre",
    Steady.VEER_PER_SECOND: "odometry.veer_per_second",
    Steady.TURN_EXCESS: "odometry.turn_factor",
    Steady.LOOP_DELAY: "loop.delay",
    Steady.LOOP_ROTATION: "loop.mount_rpy",
    Steady.LOOP_OFFSET: "loop.mount_xyz",
    Steady.FIX_DELAY: "gnss.delay",
    Steady.LEVER_ARM: "gnss.lever_arm",
}
_NAME_THE_FRAME = "publish that sensor's mount on TF, and name its frame in the loops' header"
_ADVICE = {
    Steady.VEER_PER_METRE: "check the wheels' radii",
    Steady.VEER_PER_SECOND: "calibrate the gyro's bias",
    Steady.TURN_EXCESS: "check the wheel separation, or the gyro's scale",
    Steady.LOOP_DELAY: "stamp the sensor's data with the time of capture, by the odometry's clock",
    Steady.LOOP_ROTATION: _NAME_THE_FRAME,
    Steady.LOOP_OFFSET: _NAME_THE_FRAME,
    Steady.FIX_DELAY: "stamp each fix with the time of its measurement, by the odometry's clock",
    Steady.LEVER_ARM: "publish the antenna's mount on TF, and name its frame in the fixes' header",
}
_AS_A_RIVAL = {
    Steady.VEER_PER_METRE: "a veer for each metre",
    Steady.VEER_PER_SECOND: "a veer for each second",
    Steady.TURN_EXCESS: "misread turns",
    Steady.LOOP_DELAY: "a delay in the loops' stamps",
    Steady.LOOP_ROTATION: "a turned mount",
    Steady.LOOP_OFFSET: "an offset of the sensor's mount",
    Steady.FIX_DELAY: "a delay in the fixes' stamps",
    Steady.LEVER_ARM: "a lever arm of the antenna",
}


def steady_settings(settings: Settings) -> SteadySettings:
    """What the solver must know of the settings."""
    stated = {}
    for kind, name in _PARAMETERS.items():
        value = getattr(settings, name.replace(".", "_"))
        numbers = numbers_in(value) if isinstance(value, str) else () if is_first_guess(value) else (value,)
        if numbers and kind is Steady.TURN_EXCESS:
            numbers = (1 - 1 / numbers[0],)
        elif numbers and kind is Steady.LOOP_ROTATION:
            numbers = tuple(gtsam.Rot3.Logmap(gtsam.Rot3.RzRyRx(*numbers)).tolist())
        stated[kind.value] = numbers
    return SteadySettings(settings.steady_errors, **stated)


def stated_in(settings: SteadySettings) -> dict[Steady, tuple[float, ...]]:
    return {kind: value for kind in Steady if (value := getattr(settings, kind.value))}


def parameter_for(error: SteadyError) -> tuple[str, float | str]:
    """The name and the value that would state it."""
    rounded = [round(value, _decimals(sigma)) + 0.0 for value, sigma in zip(*_as_stated(error), strict=True)]
    return _PARAMETERS[error.kind], rounded[0] if len(rounded) == 1 else " ".join(f"{each:g}" for each in rounded)


def warning_of(error: SteadyError, has_parameters: bool) -> Notice:
    """Its text is the finding, and after a semicolon what to do. A graph file has no times and no parameters."""
    text = f"{_finding(error, 'second' if has_parameters else 'step')}; the map allows for it"
    if error.rivals:
        rivals = " or ".join(_AS_A_RIVAL[rival] for rival in error.rivals)
        text += f", though on this route {rivals} would look the same"
    text += f": {_ADVICE[error.kind]}"
    if has_parameters:
        name, value = parameter_for(error)
        written = f"'{value}'" if isinstance(value, str) else np.format_float_positional(value, trim="0")
        text += f", or set {name} to {written}"
    return Notice(Fault.STEADY, text, error.kind.value, stands=True)


def _finding(error: SteadyError, unit_of_time: str) -> str:
    kind, (values, sigmas) = error.kind, _as_stated(error)
    value, sigma = values[0], sigmas[0]
    if kind in (Steady.VEER_PER_METRE, Steady.VEER_PER_SECOND):
        rate = _with_sigma(abs(math.degrees(value)), math.degrees(sigma))
        unit = "metre" if kind is Steady.VEER_PER_METRE else unit_of_time
        side = "left" if value > 0 else "right"
        return f"the odometry has a yaw bias: it veers to the {side} by {rate} degrees a {unit}"
    if kind is Steady.TURN_EXCESS:
        return f"the odometry has a bias in its turns: it reads {_with_sigma(value, sigma)} times what the robot turns"
    if kind in (Steady.LOOP_DELAY, Steady.FIX_DELAY):
        what = "loops" if kind is Steady.LOOP_DELAY else "fixes"
        text = f"the {what} are stamped {abs(value):.{max(_decimals(sigma), 2)}f} s {'late' if value > 0 else 'early'}"
        is_whole = round(value) and abs(value - round(value)) < min(max(3 * sigma, 0.02), 0.1)
        if is_whole and kind is Steady.FIX_DELAY:
            return f"{text} (+/- {sigma:.1g} s), which is whole seconds, as between GPS time, TAI and UTC"
        return f"{text} (+/- {sigma:.1g} s)"
    if kind is Steady.LOOP_ROTATION:
        angles = _by_axis(("roll", "pitch", "yaw"), np.degrees(values).tolist(), np.degrees(sigmas).tolist(), "degrees")
        return f"the loops are measured in a frame that is turned from the one that they name, by {angles}"
    offset = _by_axis("xyz", values, sigmas, "m")
    if kind is Steady.LOOP_OFFSET:
        return f"the loops are measured in a frame that is offset from the one that they name, by {offset}"
    return f"the antenna has a lever arm that TF does not give: {offset}"


def _as_stated(error: SteadyError) -> tuple[Sequence[float], Sequence[float]]:
    """The value and its sigmas, in the form of the parameter."""
    if error.kind is Steady.TURN_EXCESS:
        factor = 1 / (1 - error.value[0])
        return (factor,), (factor**2 * error.sigma[0],)
    if error.kind is Steady.LOOP_ROTATION:
        return gtsam.Rot3.Expmap(np.array(error.value)).rpy().tolist(), error.sigma
    return [value * math.isfinite(sigma) for value, sigma in zip(error.value, error.sigma, strict=True)], error.sigma


def _by_axis(names: Sequence[str], values: Sequence[float], sigmas: Sequence[float], unit: str) -> str:
    told, hidden = [], []
    for name, value, sigma in zip(names, values, sigmas, strict=True):
        if math.isfinite(sigma) or abs(value) > 45:  # Flat ground shows upside down, though not to the degree.
            told.append(f"{name} {_with_sigma(value, sigma)}")
        else:
            hidden.append(name)
    return f"{', '.join(told)} {unit}" + (f" (the route does not show {' or '.join(hidden)})" if hidden else "")


def _with_sigma(value: float, sigma: float) -> str:
    if not math.isfinite(sigma):
        return f"about {value:.0f}"
    decimals = _decimals(sigma)
    return f"{round(value, decimals) + 0.0:.{decimals}f} +/- {max(sigma, 10.0**-decimals):.{decimals}f}"


def _decimals(sigma: float) -> int:
    """So many that the sigma keeps one digit."""
    return min(max(-math.floor(math.log10(sigma)), 0), 6) if 0 < sigma < math.inf else 2
