"""The stand-ins for old versions give what the new versions' own calls give."""

import os
import sqlite3
import subprocess
import sys
from types import SimpleNamespace

import gtsam
import numpy as np
import pytest

from risam_ros.solver import compat


@pytest.fixture
def python_3_10(monkeypatch):
    monkeypatch.setattr(compat, "sys", SimpleNamespace(version_info=(3, 10)))


@pytest.mark.parametrize("old", {True, compat._OLD_GTSAM})
def test_values_of_mixed_types_are_picked_measured_and_stacked(monkeypatch, old):
    monkeypatch.setattr(compat, "_OLD_GTSAM", old)
    values = gtsam.Values()
    for key, value in ((5, gtsam.Pose3()), (2, gtsam.Pose2(1, 2, 3)), (9, np.ones(2))):
        values.insert(key, value)
    picked = compat.extract(values, [9, 2])
    assert compat.dims(picked) == {2: 3, 9: 2} and picked.atPose2(2).equals(gtsam.Pose2(1, 2, 3), 1e-12)
    vectors = gtsam.VectorValues()
    vectors.insert(1, np.array([1.0, 2.0]))
    vectors.insert(4, np.array([3.0]))
    assert compat.stacked(vectors, [4, 1]).tolist() == [3, 1, 2]


@pytest.mark.skipif(compat._OLD_GTSAM, reason="there is nothing to compare with")
def test_the_top_of_a_forest_and_a_joint_covariance_are_gtsams_own(monkeypatch):
    rng, noise = np.random.default_rng(0), gtsam.noiseModel.Unit.Create(3)
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for first in (0, gtsam.symbol("b", 0)):
        graph.add(gtsam.PriorFactorPose2(first, gtsam.Pose2(), noise))
        for i in range(60):
            values.insert(first + i, gtsam.Pose2())
            for j in {i - 1, int(rng.integers(i)) if i % 7 == 6 else i - 1} - {-1}:
                graph.add(gtsam.BetweenFactorPose2(first + j, first + i, gtsam.Pose2(), noise))
    isam = gtsam.ISAM2()
    isam.update(graph, values)
    predicted = [compat.top_of_tree(isam, [key]) for key in values.keys()]  # noqa: SIM118
    covariance = compat.joint_covariance(isam, [40, 7])
    monkeypatch.setattr(compat, "_OLD_GTSAM", True)
    np.testing.assert_allclose(compat.joint_covariance(isam, [40, 7]), covariance, atol=1e-9)
    assert [compat.top_of_tree(isam, [key]) for key in values.keys()] == predicted  # noqa: SIM118


def test_an_sqlite_error_is_named_from_its_text(python_3_10, tmp_path):
    with pytest.raises(sqlite3.Error) as error:
        sqlite3.connect(tmp_path / "missing" / "file")
    assert compat.sqlite_error_name(error.value) == "SQLITE_CANTOPEN"


def test_a_module_runs_with_its_arguments_and_without_the_working_directory(python_3_10, tmp_path):
    (tmp_path / "calendar.py").write_text("raise SystemExit('shadowed')")
    command = [sys.executable, *compat.run_module("calendar"), "1999"]
    environment = {**os.environ, "PYTHONPATH": ""}
    assert "1999" in subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
