import gtsam
import numpy as np
import pytest
from evo.tools.file_interface import read_tum_trajectory_file

from risam_ros.cli.main import main
from risam_ros.formats import read_graph
from risam_ros.formats.graphs.symbols import stand_in_times

MATRIX = "100 0 0 100 0 100"
KEYS = {
    "symbols": lambda robot, index: gtsam.symbol(robot, index),
    "labelled": lambda robot, index: gtsam.LabeledSymbol(ord("x"), ord(robot), index).key(),
}


@pytest.mark.parametrize("form", KEYS)
def test_two_robots_keep_their_ids_and_each_gets_a_trajectory(tmp_path, form):
    key, path = KEYS[form], tmp_path / "team.g2o"
    lines = [f"EDGE_SE2 {key(robot, n)} {key(robot, n + 1)} 1 0 0 {MATRIX}" for robot in "ab" for n in range(20)]
    lines += [f"EDGE_SE2 {key('b', n)} {key('a', n)} 0 -1 0 {MATRIX}" for n in range(2, 20, 3)]
    path.write_text("\n".join([*lines, f"EDGE_SE2 {key('a', 20)} {key('b', 0)} -20 1 0 {MATRIX}"]))
    graph = read_graph(path)
    assert (len(graph.loops()), graph.warnings) == (7, ())

    assert main(["solve", str(path), "-o", str(tmp_path)]) == 0
    assert read_graph(tmp_path / "graph.g2o").keys() == graph.keys()
    for y, name in enumerate(sorted(tmp_path.glob("trajectory_*.tum"))):
        trajectory = read_tum_trajectory_file(name)
        assert trajectory.timestamps.tolist() == list(range(21))
        np.testing.assert_allclose(trajectory.positions_xyz, [[x, y, 0] for x in range(21)], atol=1e-3)
    assert y == 1
    assert read_tum_trajectory_file(tmp_path / "trajectory.tum").timestamps.tolist() == [*range(21), *range(100, 121)]


@pytest.mark.parametrize(
    ("keys", "times"),
    [
        ([3, 7, 8], [3, 7, 8]),
        ([gtsam.symbol("x", n) for n in (1, 2, 5)], [1, 2, 5]),
        ([2**64 - 3, 2**64 - 2, 2**64 - 1], [0, 1, 2]),
        ([17 * 10**17, 17 * 10**17 + 10**8], [17 * 10**17, 17 * 10**17 + 10**8]),
    ],
)
def test_ids_that_stand_in_for_times_differ_as_floats(keys, times):
    assert list(stand_in_times(keys).values()) == times
