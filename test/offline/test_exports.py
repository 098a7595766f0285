"""Graphs and ground truths as other tools write them, and a save that is cut short."""

import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from formats.graphs.samples import laps
from mapping import robot

from risam_ros.formats import PoseGraph, read_graph, write_g2o
from risam_ros.formats.graphs.pose_graph import GraphEdge
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.truth import read_truth
from risam_ros.offline.accuracy import accuracies
from risam_ros.offline.graph import solve_graph

NOISE = "100 0 0 100 0 100"


@pytest.mark.parametrize(("anchor", "keys"), [(1, [0, 3, 4, 5]), (9, [0, 1, 2, 3]), (2, [0, 1, 3, 4])])
def test_an_anchor_among_the_ids_is_no_pose(anchor, keys, tmp_path):
    lines = [f"VERTEX_SE2 {anchor} 0 0 0", f"FIX {anchor}", f"EDGE_SE2 {anchor} 0 0 0 0 {NOISE}"]
    lines += [f"EDGE_SE2 {keys[n + 1]} {keys[n]} -1 0 0 {NOISE}" for n in range(3)]
    (tmp_path / "graph").write_text("\n".join(lines))
    graph = read_graph(tmp_path / "graph")
    assert (graph.keys(), graph.loops(), graph.starts) == (keys, [], {})
    assert graph.warnings == (f"ignored FIX and the one edge of 1 anchor vertices (the first is {anchor})",)


@pytest.mark.parametrize("fixed", [0, 3])
def test_a_fixed_end_of_the_path_is_no_anchor(fixed, tmp_path):
    steps = "".join(f"EDGE_SE2 {n} {n + 1} 1 0 0 {NOISE}\n" for n in range(3))
    (tmp_path / "graph").write_text(f"FIX {fixed}\n{steps}")
    assert read_graph(tmp_path / "graph").keys() == [0, 1, 2, 3]


@pytest.mark.parametrize("planar", [False, True])
def test_edges_that_only_repeat_several_steps_of_odometry_change_nothing(planar, tmp_path):
    graph = laps(planar=planar)[0]
    poses, information = graph.dead_reckoning(), graph.edges[0].information
    pairs = [(b - back, b) for b in graph.keys()[4:] for back in (2, 3, 4)]
    chords = [GraphEdge(a, b, poses[a].between(poses[b]), information) for a, b in pairs]
    write_g2o(tmp_path / "graph", [*(edge for edge in graph.edges if edge.newest > 3), *chords])
    solved = solve_graph(read_graph(tmp_path / "graph"))
    assert {(loop.key_from, loop.key_to) for loop in solved.loops if "the odometry" in loop.reason} >= set(pairs)
    np.testing.assert_allclose(solved.poses.rows[:, :3], solve_graph(graph).poses.rows[:, :3], atol=1e-6)
    assert solved.starts_segment().sum() == 1

    rng = np.random.default_rng(0)
    measured = [replace(chord, pose=chord.pose.retract(rng.normal(0, 0.01, len(information)))) for chord in chords]
    solved = solve_graph(PoseGraph.from_edges([*graph.edges, *measured]))
    assert not {(loop.key_from, loop.key_to) for loop in solved.loops if loop.status == "repeated"} & set(pairs)


@pytest.mark.parametrize(
    ("header", "per_ns", "separator", "columns"),
    [("#timestamp [ns], p_x", 1, ",", 17), ("", 1, " ", 8), ("utime;x;y;z", 1000, ";", 8)],
    ids=["EuRoC", "TUM in nanoseconds", "a spreadsheet in microseconds"],
)
def test_a_truth_in_a_smaller_unit_gives_the_error_that_seconds_give(header, per_ns, separator, columns, tmp_path):
    solved = SolvedMap.from_snapshot(robot.Run(robot.odometry(100)).mapper.snapshot())
    rows = [(robot.stamp(n), *robot.truth(n).translation()) for n in range(100)]
    (tmp_path / "tum").write_text("".join(f"{ns / 1e9} {x} {y} {z} 0 0 0 1\n" for ns, x, y, z in rows))
    lines = [separator.join(map(str, [ns // per_ns, *position, *[0] * (columns - 4)])) for ns, *position in rows]
    text = "\r\n".join([header, *lines])
    (tmp_path / "other").write_text(text.replace(".", ",") if separator == ";" else text)
    (expected,), (found,) = (accuracies(solved, read_truth(tmp_path / name)) for name in ("tum", "other"))
    assert str(found) == str(expected) and found.after_m > 0


TERMINATED = """
import pathlib, signal, sys
from risam_ros.formats.output.map_directory import write_together

def write(path):
    path.write_text("new")
    if sys.argv[2] == "writing" and path.name == "b":
        signal.raise_signal(signal.SIGTERM)

def move(self, to, move=pathlib.Path.replace):
    signal.raise_signal(signal.SIGTERM)
    return move(self, to)

pathlib.Path.replace = move
write_together(pathlib.Path(sys.argv[1]), {"a": write, "b": write})
"""


@pytest.mark.parametrize(("moment", "left"), [("writing", {"a": "old"}), ("moving", {"a": "new", "b": "new"})])
def test_sigterm_during_a_save_leaves_the_old_files_or_the_new_and_nothing_hidden(moment, left, tmp_path):
    (tmp_path / "a").write_text("old")
    assert subprocess.run([sys.executable, "-c", TERMINATED, tmp_path, moment]).returncode == -signal.SIGTERM
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == left
