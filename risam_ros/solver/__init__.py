"""riSAM on GTSAM: factors in, estimates and verdicts out. Knows nothing of ROS, stamps or files."""

from .errors import InvalidFactorError, InvalidParameterError, InvalidValueError, RisamError, UnknownIdError
from .hints import Hint
from .params import RiSAMParams
from .results import Concern, Doubt, LearntNoise, Note, Reason, Slip, UpdateResult, Verdict
from .risam import RiSAM
from .steady import Steady, SteadyError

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
