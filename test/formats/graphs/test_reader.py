import random
from dataclasses import replace

import gtsam
import numpy as np
import pytest
from formats.graphs.samples import assert_same_graph, laps

from risam_ros.formats import FileError, read_graph, write_g2o
from risam_ros.formats.graphs import records
from risam_ros.formats.graphs.writer import g2o_lines

STEP = "1 0 0 100 0 0 100 0 400"


@pytest.fixture(params=["2d", "3d"])
def graph(request):
    return laps(planar=request.param == "2d", count=2)[0]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "graph.g2o"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graph(path, **options)

    return read


def text_of(graph):
    return "".join(g2o_lines(graph.edges, graph.dead_reckoning()))


def shuffled(text):
    lines = text.splitlines(keepends=True)
    random.Random(0).shuffle(lines)
    return "".join(lines)


ORDINARY = {
    "clean": lambda text: text,
    "shuffled": shuffled,
    "no vertices": lambda text: text[text.index("EDGE") :],
    "FIX": lambda text: text + "FIX 0\n",
    "comments": lambda text: "# by hand\n% Matlab\n// C\n" + text.replace("\n", " # note\n"),
    "blank lines": lambda text: text.replace("\n", "\n\n \t\n"),
    "tabs and padding": lambda text: text.replace(" ", "\t ").replace("\n", " \n  "),
    "CRLF": lambda text: text.replace("\n", "\r\n"),
    "CR": lambda text: text.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "lower case": str.lower,
    "UTF-8 mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "UTF-16 big-endian": lambda text: ("\ufeff" + text).encode("utf-16-be"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "Latin-1 comment": lambda text: ("# München\n" + text).encode("latin-1"),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_an_ordinary_file_reads_like_a_clean_one(graph, read, form):
    result = read(ORDINARY[form](text_of(graph)))
    assert_same_graph(result, graph)
    assert result.warnings == ()


def test_edges_arrive_with_their_pose_whatever_the_order_of_the_lines(graph, read):
    clean, mixed = (
        [(edge.newest, not edge.odometry, edge.key_from) for edge in read(text).edges]
        for text in (text_of(graph), shuffled(text_of(graph)))
    )
    assert clean == mixed == sorted(clean)


def test_reversed_odometry_is_turned_round_with_its_information(graph, read):
    edges = [edge.reversed() if edge.odometry else edge for edge in graph.edges]
    assert_same_graph(read("".join(g2o_lines(edges, {}))), graph)


def test_a_reversed_edge_gives_the_same_cost(graph):
    edge, values = graph.edges[0], gtsam.Values()
    values.insert(0, graph.origin)
    values.insert(1, edge.pose.retract(np.linspace(1e-4, 5e-4, len(edge.information))))
    assert edge.reversed().factor().error(values) == pytest.approx(edge.factor().error(values), rel=1e-2)


@pytest.mark.parametrize("key", [lambda k: k + 1, lambda k: 10 * k + 7, lambda k: 2**64 - 100 + k])
def test_ids_may_have_gaps_and_start_anywhere(graph, read, key):
    edges = [replace(edge, key_from=key(edge.key_from), key_to=key(edge.key_to)) for edge in graph.edges]
    assert_same_graph(read("".join(g2o_lines(edges, {}))), graph, key)


def test_the_map_starts_at_the_first_vertex(read):
    assert read(f"VERTEX_SE2 4 9 9 0\nVERTEX_SE2 3 1 2 0.5\nEDGE_SE2 3 4 {STEP}").origin.equals(
        gtsam.Pose2(1, 2, 0.5), 1e-12
    )


def test_toro_and_g2o_agree_on_every_entry_of_the_matrix(read):
    assert_same_graph(read("EDGE2 0 1 1 2 0.3 11 1 22 33 2 3"), read("EDGE_SE2 0 1 1 2 0.3 11 1 2 22 3 33"))


def test_toro_3d_has_roll_pitch_yaw_and_translation_first(read):
    (edge,) = read("EDGE3 0 1 1 2 3 0.1 0.2 0.3 1 0 0 0 0 0 2 0 0 0 0 3 0 0 0 4 0 0 5 0 6").edges
    assert edge.pose.equals(gtsam.Pose3(gtsam.Rot3.Ypr(0.3, 0.2, 0.1), [1, 2, 3]), 1e-12)
    assert np.diag(edge.information).tolist() == [4, 5, 6, 1, 2, 3]


@pytest.mark.parametrize(
    ("line", "matrix", "diagonal", "warning"),
    [
        ("EDGE2 0 1 1 0 0 2 0 0 3 0 5", None, [4, 9, 25], "square roots"),
        ("EDGE2 0 1 1 0 0 2 0 0 3 0 5", "information", [2, 3, 5], None),
        ("ODOMETRY 0 1 1 0 0 0.5 0 0 0.25 0 0.1", None, [2, 4, 10], "covariances"),
        ("EDGE_SE2 0 1 1 0 0 0.5 0 0 0.25 0 0.1", "covariance", [2, 4, 10], None),
        ("EDGE_SE2 0 1 1 0 0 2 0 3 5 0 0", None, [2, 3, 5], "TORO's order"),
        ("EDGE2 0 1 1 0 0", None, [100, 100, 400], "state no noise"),
        ("EDGE_SE2 0 1 1 0 0 0 0 0 0 0 0", None, [100, 100, 400], "state no noise"),
        ("EDGE_SE2 0 1 1 0 0 2 0 0 3 0 0", None, [2, 3, 1e-4], "no information on some axis"),
        ("EDGE_SE2 0 1 1 0 0 2 50 0 3 0 5", None, [2, 3, 5], "not positive definite"),
    ],
)
def test_what_is_assumed_about_a_matrix_is_said(read, line, matrix, diagonal, warning):
    graph = read(line, matrix=matrix)
    np.testing.assert_allclose(graph.edges[0].information, np.diag(diagonal))
    assert [warning in text for text in graph.warnings] == ([True] if warning else [])


def test_what_is_left_out_is_counted(read):
    graph = read(
        f"EDGE_SE2 0 1 {STEP}\nEDGE_SE2 1 1 {STEP}\nVERTEX_XY 5 1 1\nvertex_xy 6 1 1\nVERTEX_SE2 9 0 0 0\nFIX 1"
    )
    assert len(graph.edges) == 1
    for phrase in ("line 3): 2 VERTEX_XY", "itself (the first on line 2)", "touches (the first is 9)", "FIX on 1"):
        assert any(phrase in warning for warning in graph.warnings), phrase


@pytest.mark.parametrize("line", ["EDGE_SE2 {} {} 1 0 0", "EDGE_SE3:QUAT {} {} 1 0 0 0 0 0 1"])
def test_edges_need_no_matrix(read, line):
    graph = read("".join(line.format(n, n + 1) + "\n" for n in range(3)))
    assert [set(edge.information.diagonal().round()) for edge in graph.edges] == [{100, 400}] * 3
    assert "3 of 3 edges (the first on line 1) state no noise" in graph.warnings[0]


def test_some_edges_may_have_a_matrix_and_others_none(read):
    graph = read("EDGE_SE2 0 1 1 0 0 7 0 0 7 0 7\nEDGE_SE2 0 2 2 0 0\nEDGE_SE2 1 2 1 0 0 7 0 0 7 0 7")
    assert [edge.information[0, 0] for edge in graph.edges] == pytest.approx([7, 7, 100])


@pytest.mark.parametrize("heading", [0, 0.5, np.pi / 2])
def test_a_direction_with_no_information_is_free_and_the_rest_keep_theirs(read, heading):
    along, across = np.array([[np.cos(heading), np.sin(heading), 0], [-np.sin(heading), np.cos(heading), 0]])
    stated = (400 * np.outer(across, across) + np.diag([0, 0, 900])).round(9)
    numbers = " ".join(f"{number:g}" for number in stated[np.triu_indices(3)])
    (loop,) = read(f"EDGE_SE2 0 1 {STEP}\nEDGE_SE2 1 2 {STEP}\nEDGE_SE2 0 2 2 0 0 {numbers}").loops()
    assert 0 < along @ loop.information @ along < 1e-3
    assert across @ loop.information @ across == pytest.approx(400, rel=1e-4)
    np.linalg.cholesky(loop.information)


@pytest.mark.parametrize("extra", ["SWITCHABLE {} {} 900", "MAXMIX {} {} 0.01"])
def test_vertigos_edges_are_loops_even_between_neighbours(read, extra):
    robust = "".join(f"EDGE_SE2_{extra.format(*ends)} {STEP}\n" for ends in ((0, 1), (2, 0)))
    graph = read(f"VERTEX_SWITCH 900 1\nEDGE_SWITCH_PRIOR 900 1 1.0\n{robust}EDGE_SE2 0 1 {STEP}\nEDGE_SE2 1 2 {STEP}")
    assert [(loop.key_from, loop.key_to, loop.pose.x(), loop.line) for loop in graph.loops()] == [
        (0, 1, 1, 3),
        (2, 0, 1, 4),
    ]
    assert graph.warnings == ()


def test_switchable_edges_in_3d_read_like_plain_ones(read):
    graph = laps(planar=False, count=2)[0]
    lines = [line.split() for line in g2o_lines(graph.edges, {})]
    for edge, fields in zip(graph.edges, lines, strict=True):
        if not edge.odometry:
            fields[:3] = ["EDGE_SE3_SWITCHABLE", *fields[1:3], "900"]
    assert_same_graph(read("\n".join(map(" ".join, lines))), graph)


def test_a_missing_odometry_edge_makes_no_loop_trusted(read):
    graph = read(f"EDGE_SE2 0 1 {STEP}\nEDGE_SE2 0 2 {STEP}\nEDGE_SE2 2 3 {STEP}\nEDGE_SE2 2 3 {STEP}")
    assert [edge.odometry for edge in graph.edges] == [True, False, True, False]
    assert "(the first is 2) have no odometry" in graph.warnings[0]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("EDGE_SE2 1 2 1 0 0 100 0", "truncated"),
        ("EDGE_SE2 1 2 1 0 0", "truncated"),
        ("EDGE_S", "truncated"),
        (f"EDGE_SE2 1 2 {STEP} 7", "too long"),
        ("EDGE_SE2 1 2 1 O 0 100 0 0 100 0 400", "bad number 'O'"),
        ("EDGE_SE2 1 2 1,5 0 0 100 0 0 100 0 400", "decimal point"),
        ("EDGE_SE2 1 2 nan 0 0 100 0 0 100 0 400", "finite"),
        ("EDGE_SE2 1 2 1e300 0 0 100 0 0 100 0 400", "below 1e30"),
        ("EDGE_SE2 1 2 1e12 0 0 100 0 0 100 0 400", "beyond 1e"),
        ("EDGE_SE2 1 2 1 0 0 -100 0 0 100 0 400", "negative"),
        (f"EDGE_SE2 -1 2 {STEP}", "bad vertex id '-1'"),
        (f"EDGE_SE2 1 {2**64} {STEP}", "bad vertex id"),
        (f"EDGE_SE2 1 2 {STEP}".replace(" ", ","), "separated by spaces"),
        ("VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1", "2D and 3D"),
        ("\0\0", "binary"),
        pytest.param("x" * 100_001, "longer than", id="long line"),
    ],
)
def test_a_bad_line_gives_file_line_and_cause(read, line, cause):
    with pytest.raises(FileError, match=rf"graph\.g2o:3: .*{cause}"):
        read(f"EDGE_SE2 0 1 {STEP}\n\n{line}\n")


def test_a_zero_quaternion_is_refused(read):
    with pytest.raises(FileError, match=":1: the pose has a zero quaternion"):
        read("EDGE_SE3:QUAT 0 1 1 0 0 0 0 0 0" + " 1" * 21)


@pytest.mark.parametrize("text", ["", "# nothing\n", "VERTEX_SE2 0 0 0 0\n", "0.1 0 0 0 0 0 0 1\n"])
def test_a_file_with_no_edges_is_not_a_pose_graph(read, text):
    with pytest.raises(FileError, match="not a pose graph"):
        read(text)


def test_a_file_past_the_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(records, "MAX_RECORDS", 2)
    with pytest.raises(FileError, match=":3: the file has more than 2 records"):
        read(f"EDGE_SE2 0 1 {STEP}\n" * 3)


def test_a_file_cut_anywhere_reads_or_gives_a_message(graph, read):
    data, outcomes = text_of(graph.head(3)).encode(), set()
    for size in range(0, len(data), 7):
        try:
            outcomes.add(len(read(data[:size]).edges))
        except FileError:
            outcomes.add("message")
    assert "message" in outcomes and outcomes <= {1, 2, "message"}


def test_gtsam_reads_our_g2o_with_its_information(graph, tmp_path):
    write_g2o(tmp_path / "out.g2o", graph.edges, graph.dead_reckoning())
    factors, values = gtsam.readG2o(str(tmp_path / "out.g2o"), not graph.planar)
    assert (factors.size(), values.size()) == (len(graph.edges), len(graph.keys()))
    for i, edge in enumerate(graph.edges):
        assert factors.at(i).measured().equals(edge.pose, 1e-9)
        np.testing.assert_allclose(factors.at(i).noiseModel().information(), edge.information, rtol=1e-8, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "poses", "loops"),
    [("w100.graph", 100, 201), ("w100_30.g2o", 30, 30), ("pose3example-grid.txt", 27, 18), ("example.graph", 95, 0)],
)
def test_graphs_in_the_gtsam_wheel_read(name, poses, loops):
    graph = read_graph(gtsam.findExampleDataFile(name) or pytest.skip("this GTSAM's wheel lacks it"))
    assert (len(graph.keys()), len(graph.loops())) == (poses, loops)
