"""Release 0.1.0 wrote the maps in saved_map_v1. Never make them again: they stand for those on users' disks."""

import csv
from pathlib import Path

import numpy as np
import pytest

from risam_ros.cli.main import main
from risam_ros.formats import read_graph


@pytest.fixture(params=["2d", "3d"])
def saved(request):
    return Path(__file__).with_name("saved_map_v1") / request.param


def table(directory):
    with (directory / "loops.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def accepted(directory):
    return [(int(row["key_from"]), int(row["key_to"])) for row in table(directory) if row["status"] == "accepted"]


def test_a_version_1_graph_opens_whole(saved):
    graph = read_graph(saved / "graph.g2o")
    assert (graph.planar, graph.warnings, graph.keys()) == (saved.name == "2d", (), list(range(16)))
    assert sum(edge.odometry for edge in graph.edges) == 15
    assert [(loop.key_from, loop.key_to) for loop in graph.loops()] == accepted(saved) == [(0, 13), (0, 14), (1, 15)]


def test_a_version_1_graph_solves_to_the_map_that_was_saved_with_it(saved, tmp_path):
    assert main(["solve", str(saved / "graph.g2o"), "-o", str(tmp_path)]) == 0
    then, now = (np.loadtxt(directory / "trajectory.tum") for directory in (saved, tmp_path))
    np.testing.assert_allclose(now[:, 1:4], then[:, 1:4], atol=0.02)
    np.testing.assert_allclose(abs(np.sum(now[:, 4:] * then[:, 4:], axis=1)), 1, atol=1e-5)
    assert accepted(tmp_path) == accepted(saved)
    columns = list(table(saved)[0])
    assert list(table(tmp_path)[0])[: len(columns)] == columns
