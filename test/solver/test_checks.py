"""Bad input names its cause and leaves the solver as it was."""

import math
import subprocess
import sys

import gtsam
import numpy as np
import pytest
from solver.scenes import NOISE, add, between, corridor, farthest

from risam_ros import (
    InvalidFactorError,
    InvalidParameterError,
    InvalidValueError,
    RiSAMParams,
    UnknownIdError,
)

Diagonal = gtsam.noiseModel.Diagonal
ORIGIN, LOOP = gtsam.Pose2(), between(0, 9, gtsam.Pose2(9.1, 0, 0))


def raising(*_):
    raise ValueError("no calibration")


BAD_FACTORS = {
    "no initial value": (between(9, 77), InvalidValueError),
    "not finite": (between(0, 5, gtsam.Pose2(math.nan, 0, 0)), InvalidFactorError),
    "positive definite": (between(0, 5, noise=Diagonal.Sigmas([1, math.nan, 1])), InvalidFactorError),
    "sigma of zero": (between(0, 5, noise=Diagonal.Sigmas([1, 0, 1])), InvalidFactorError),
    "each named once": (between(5, 5), InvalidFactorError),
    "BetweenFactorPose3 on 0, 5": (
        gtsam.BetweenFactorPose3(0, 5, gtsam.Pose3(), Diagonal.Sigmas(np.ones(6))),
        InvalidFactorError,
    ),
    "no calibration": (gtsam.CustomFactor(NOISE, [3], raising), InvalidFactorError),
}
BAD_CALLS = {
    "already has a value": (lambda solver: add(solver, [LOOP], {3: ORIGIN}), InvalidValueError),
    "variable 10 is not finite": (lambda s: add(s, [LOOP], {10: gtsam.Pose2(math.inf, 0, 0)}), InvalidValueError),
    "no index into 1": (lambda solver: add(solver, [LOOP], trusted=[1]), InvalidParameterError),
    "budget_ms": (lambda solver: add(solver, [LOOP], budget_ms=-1), InvalidParameterError),
    "NonlinearFactorGraph, not list": (lambda solver: solver.update([LOOP]), InvalidFactorError),
    "no variable with key 10": (lambda solver: solver.estimate(10), UnknownIdError),
    "no factor with id 10": (lambda solver: solver.override(10, True), UnknownIdError),
    "known inlier": (lambda solver: solver.override(3, False), InvalidParameterError),
} | {
    cause: (lambda solver, factor=factor: add(solver, [LOOP, between(9, 10), factor], {10: ORIGIN}, [1]), error)
    for cause, (factor, error) in BAD_FACTORS.items()
}


@pytest.mark.parametrize("params", [RiSAMParams(), RiSAMParams.paper()], ids=["default", "paper"])
@pytest.mark.parametrize("cause", BAD_CALLS)
def test_bad_input_leaves_the_solver_as_it_was(cause, params):
    (call, error), solver, untouched = BAD_CALLS[cause], corridor(params=params), corridor(params=params)
    with pytest.raises(error, match=cause):
        call(solver)
    results = [add(each, [between(9, 10), LOOP], {10: gtsam.Pose2(10, 0, 0)}, [0]) for each in (solver, untouched)]
    assert results[0] == results[1]
    assert farthest(solver.estimate(), untouched.estimate()) < 1e-12


@pytest.mark.parametrize("setting", [{"kernel_c": 0}, {"alpha_min": math.nan}, {"alpha_max": 0.5}, {"step": "x"}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(InvalidParameterError, match=next(iter(setting))):
        RiSAMParams(**setting)


def test_the_solver_imports_no_ros():
    program = "import sys; from risam_ros import RiSAM; print('rclpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
