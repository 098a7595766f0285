"""Reading many poses at once, and the checks of hints and of old keys."""

import gtsam
import numpy as np
import pytest
from solver.scenes import add, between, corridor
from solver.screened.laps import Laps, Played

from risam_ros import InvalidParameterError, InvalidValueError, RiSAMParams, UnknownIdError
from risam_ros.solver import Hint, kinds


def assert_same_as_estimate(solver, keys):
    np.testing.assert_allclose(solver.pose_matrices(keys), [solver.estimate(key).matrix() for key in keys], atol=1e-9)


@pytest.mark.parametrize("params", [None, RiSAMParams.paper()], ids=["default", "paper"])
@pytest.mark.parametrize("spatial", [False, True])
def test_pose_matrices_are_the_estimates_in_the_order_asked(spatial, params):
    laps = Laps(lap=20, spatial=spatial)
    solver = Played(laps, laps.true_loops(every=6), params=params).solver
    add(solver, [], {500: laps.truth[7]})
    assert_same_as_estimate(solver, [500, 3, 3, *laps.rng.permutation(40).tolist()])
    assert len(solver.pose_matrices([])) == 0


def test_pose_matrices_include_poses_that_wait_behind_pending_work():
    solver = corridor()
    add(solver, [between(0, key, gtsam.Pose2(key + 0.1, 0, 0)) for key in range(2, 10)], budget_ms=0)
    add(solver, [between(9, 10)], {10: gtsam.Pose2(10, 0, 0)}, True, budget_ms=0)
    assert solver.pending
    assert_same_as_estimate(solver, range(11))


def test_pose_matrices_refuse_what_is_not_poses_of_one_kind():
    solver = corridor()
    add(solver, [], {20: gtsam.Pose3(), 21: np.zeros(2)})
    for keys in ([0, 20], [21]):
        with pytest.raises(InvalidValueError, match="all Pose2 or all Pose3"):
            solver.pose_matrices(keys)
    for key in (77, -1, 2**64, "x1"):
        with pytest.raises(UnknownIdError, match=str(key)):
            solver.pose_matrices([0, key])


@pytest.mark.parametrize(
    "hints",
    [
        [],
        [Hint(), Hint()],
        [None],
        Hint(),
        "a",
        [Hint(assumed=True)],
        [Hint(assumed=(True, True))],
        [Hint(up=(0, 1))],
        [Hint(up=(0, 0, np.nan))],
        [Hint(duration_s=np.nan)],
        [Hint(duration_s="1")],
        [Hint(sensors=(gtsam.Pose3(), gtsam.Pose3()))],
    ],
)
def test_bad_hints_are_refused_and_leave_the_solver_as_it_was(hints):
    solver, step = corridor(3), ([between(2, 3)], {3: gtsam.Pose2()}, True)
    with pytest.raises(InvalidParameterError, match=r"[Hh]int"):
        add(solver, *step, hints=hints)
    assert add(solver, *step, hints=[Hint()]).factor_ids == (3,)
    assert solver.estimate(3).equals(gtsam.Pose2(3, 0, 0), 1e-9)


@pytest.mark.parametrize("params", [None, RiSAMParams.paper()])
def test_old_variables_are_checked_as_new_ones_are(params, monkeypatch):
    monkeypatch.setattr(kinds, "_REMEMBERED", 4)
    solver = corridor(12, params=params)
    assert solver.pose_matrices([1, np.int64(2)])[:, 0, 2] == pytest.approx([1, 2])
    assert add(solver, [between(1, 2)]).verdicts[0].accepted
    with pytest.raises(InvalidValueError, match="already has a value"):
        add(solver, [], {1: gtsam.Pose2()})
    for key in (12, -1, 2**64, "x1"):
        with pytest.raises(UnknownIdError):
            solver.estimate(key)
