"""riSAM on GTSAM: factors in, estimates and verdicts out. Knows nothing of ROS, stamps or files."""

from .errors import InvalidFactorError, InvalidParameterError, InvalidValueError, RisamError, UnknownIdError
from .params import RiSAMParams
from .results import Reason, UpdateResult, Verdict
from .risam import RiSAM

__all__ = [
    "InvalidFactorError",
    "InvalidParameterError",
    "InvalidValueError",
    "Reason",
    "RiSAM",
    "RiSAMParams",
    "RisamError",
    "UnknownIdError",
    "UpdateResult",
    "Verdict",
]
