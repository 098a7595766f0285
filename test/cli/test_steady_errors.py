"""`risam solve` tells a steady error as a warning, in its summary and in its report."""

import gtsam
import pytest
from solver.screened.test_steady import veering

from risam_ros.cli.main import main


@pytest.mark.parametrize("flags", [[], ["--no-steady-errors"]], ids=["on", "off"])
def test_a_veer_in_a_graph_file_is_told_unless_the_search_is_off(tmp_path, capsys, flags):
    (laps, loops, _), graph = veering(0.015, laps=3), gtsam.NonlinearFactorGraph()
    for factor in (*laps.steps, *loops):
        graph.add(factor)
    gtsam.writeG2o(graph, gtsam.Values(), str(tmp_path / "veer.g2o"))
    assert main(["solve", str(tmp_path / "veer.g2o"), "-o", str(tmp_path / "map"), *flags]) == 0
    out, err = capsys.readouterr()
    warnings = [line for line in err.splitlines() if line.startswith("warning") and line.endswith("[steady-error]")]
    report = (tmp_path / "map/report.html").read_text()
    assert (
        len(warnings) == out.count("mended: the odometry has a") == ("the map allows for it" in report) == (not flags)
    )
    assert not any("set odometry" in line for line in warnings)  # A graph file has no parameters.
