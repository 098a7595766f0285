"""A SLAM back end that survives false loop closures. Importing this package imports no ROS."""

import pkgutil

# Imported from a checkout, the generated msg/ and srv/ live in the installed copy.
__path__ = pkgutil.extend_path(__path__, __name__)

from risam_ros._version import __version__ as __version__
from risam_ros.solver import (
    Concern,
    Doubt,
    Hint,
    InvalidFactorError,
    InvalidParameterError,
    InvalidValueError,
    LearntNoise,
    Note,
    Reason,
    RiSAM,
    RisamError,
    RiSAMParams,
    Slip,
    Steady,
    SteadyError,
    UnknownIdError,
    UpdateResult,
    Verdict,
)

__all__ = [
    "Concern",
    "Doubt",
    "Hint",
    "InvalidFactorError",
    "InvalidParameterError",
    "InvalidValueError",
    "LearntNoise",
    "Note",
    "Reason",
    "RiSAM",
    "RiSAMParams",
    "RisamError",
    "Slip",
    "Steady",
    "SteadyError",
    "UnknownIdError",
    "UpdateResult",
    "Verdict",
]
