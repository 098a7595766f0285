"""Only the user's own rulings are said to be the user's."""

import gtsam
from solver.scenes import between

from risam_ros.mapping import Status
from risam_ros.mapping.solving.pose_solver import PoseSolver


def solver_with_loops(monkeypatch):
    """Also returns each change of status, as its id, status and reason."""
    solver, changes = PoseSolver(), []
    monkeypatch.setattr(
        solver.status_table, "change", lambda number, status, reason, chi2: changes.append((number, status, reason))
    )
    list(solver.add_pose(0, None, gtsam.Pose2(), None))
    for key in range(1, 10):
        list(solver.add_pose(key, key - 1, gtsam.Pose2(1, 0, 0), between(key - 1, key)))
    for number in range(2):
        list(solver.judge(number, between(number, 8 + number, gtsam.Pose2(8, 0, 0))))
    return solver, changes


def test_insisting_is_not_said_to_be_the_users_doing_and_leaves_what_the_user_has_set(monkeypatch):
    solver, changes = solver_with_loops(monkeypatch)
    list(solver.override(1, False))
    assert changes[-1] == (1, Status.REJECTED, "set by the user")
    changes.clear()
    list(solver.insist([0, 1]))
    assert changes and all(number == 0 and "user" not in reason for number, _, reason in changes)
