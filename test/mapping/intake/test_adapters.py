from itertools import pairwise

import gtsam
import numpy as np
import pytest
from formats.bags.samples import SECOND, START_NS, kimera_edge, kimera_graph, rtabmap_graph, rtabmap_link
from mapping.robot import Run

from risam_ros.mapping import Unreadable
from risam_ros.mapping.intake.adapters import KimeraAdapter, RtabmapAdapter
from risam_ros.mapping.model.geometry import to_pose3

STEP = gtsam.Pose3(gtsam.Rot3.Ypr(0.3, 0.1, 0), [1, 0.2, 0])
START = gtsam.Pose3(gtsam.Rot3.Roll(0.5), [4, 5, 6])
POSES = dict.fromkeys(range(5), START)


def kinds(edges):
    return [(edge.key_from, edge.key_to, "loop" if edge.is_loop else "odometry") for edge in edges]


def test_kimeras_whole_graph_gives_each_measurement_once_in_arrival_order():
    adapter, chain = KimeraAdapter(), [kimera_edge(k, k + 1, STEP, 0) for k in range(3)]
    loop, rejected, mesh = kimera_edge(0, 2, STEP, 1), kimera_edge(0, 3, STEP, 3), kimera_edge(1, 3, STEP, 4)
    first = adapter(kimera_graph(START_NS + 9 * SECOND, [rejected, mesh, *chain, loop, loop], POSES))
    assert kinds(first) == [(0, 1, "odometry"), (1, 2, "odometry"), (0, 2, "loop"), (2, 3, "odometry"), (0, 3, "loop")]
    assert (first[0].from_stamp_ns, first[0].stamp_ns) == (START_NS, START_NS + SECOND)
    assert to_pose3(first[0].origin).equals(START, 1e-9)

    again = kimera_graph(
        START_NS + 10 * SECOND, [*chain, kimera_edge(3, 4, STEP, 0), kimera_edge(0, 2, STEP, 3)], POSES
    )
    assert kinds(adapter(again)) == [(3, 4, "odometry")]
    adapter.forget()
    assert len(adapter(again)) == 5


def test_other_robots_keys_are_not_taken_for_this_robots():
    edges = [
        kimera_edge(0, 1, STEP, 0),
        kimera_edge(1, 2, STEP, 0, robots=(1, 1)),
        kimera_edge(0, 1, START, 1, 0, (0, 1)),
    ]
    adapter = KimeraAdapter()
    complaint, *own = adapter(kimera_graph(START_NS, edges, POSES))
    assert isinstance(complaint, Unreadable) and "other robots" in complaint.reason
    assert kinds(own) == [(0, 1, "odometry")]
    assert adapter(kimera_graph(START_NS, edges, POSES)) == []


@pytest.mark.parametrize(
    ("kind", "expected"),
    [(0, "odometry"), (1, "loop"), (2, "loop"), (3, "loop"), (4, "loop"), (5, None), (6, "loop"), (7, None), (9, None)],
)
def test_each_type_of_rtabmap_link_is_trusted_judged_or_left_out(kind, expected):
    links = [rtabmap_link(1, 3, STEP, kind), rtabmap_link(1, 2, STEP, 0), rtabmap_link(2, 3, STEP, 0)]
    links += [rtabmap_link(3, -4, STEP, 8), rtabmap_link(3, 3, STEP, 9)]
    edges = kinds(RtabmapAdapter()(rtabmap_graph(START_NS, links, POSES)))
    assert set(edges) == {(1, 2, "odometry"), (2, 3, "odometry")} | ({(1, 3, expected)} if expected else set())


def test_a_merged_link_is_odometry_where_nothing_else_reaches_its_node():
    assert kinds(RtabmapAdapter()(rtabmap_graph(START_NS, [rtabmap_link(1, 4, STEP, 6)], POSES))) == [
        (1, 4, "odometry")
    ]


def test_rtabmaps_information_becomes_a_covariance_and_its_unknown_stays_unknown():
    stated = np.diag([1.0, 2, 4, 5, 10, 20])
    matrices = stated, np.eye(6), np.zeros((6, 6)), np.full((6, 6), np.nan)
    links = [rtabmap_link(k, k + 1, STEP, 0, matrix) for k, matrix in enumerate(matrices, 1)]
    first, *others = RtabmapAdapter()(rtabmap_graph(START_NS, links, POSES))
    np.testing.assert_allclose(first.covariance, np.diag([1, 0.5, 0.25, 0.2, 0.1, 0.05]))
    assert [edge.covariance for edge in others] == [None] * 3


def test_a_link_stored_from_its_newer_end_is_turned_round():
    (edge,) = RtabmapAdapter()(rtabmap_graph(START_NS, [rtabmap_link(2, 1, STEP.inverse(), 0)], POSES))
    assert kinds([edge]) == [(1, 2, "odometry")]
    assert to_pose3(edge.pose).equals(STEP, 1e-9)


def test_rtabmaps_nodes_are_dated_in_order_up_to_their_message():
    adapter, links = RtabmapAdapter(), [rtabmap_link(k, k + 1, STEP, 0) for k in range(1, 5)]
    edges = adapter(rtabmap_graph(START_NS, links[:2], POSES)) + adapter(rtabmap_graph(START_NS + SECOND, links, POSES))
    stamps = [edges[0].from_stamp_ns, *(edge.stamp_ns for edge in edges)]
    assert [(stamp - START_NS) / SECOND for stamp in stamps] == [-2, -1, 0, 0.5, 1]


def rtabmap_run(keys, start_s):
    """Its whole graph after each new node. Every step is the same, as in a simulator."""
    links = [rtabmap_link(a, b, STEP, 0) for a, b in pairwise(keys)]
    return [rtabmap_graph(START_NS + (start_s + n) * SECOND, links[:n], POSES) for n in range(1, len(keys))]


@pytest.mark.parametrize("new", [[1, 2, 3], [1, 12, 13, 14], [1, 90, 91], [1, 7]])
def test_a_restart_of_rtabmap_is_noticed_whatever_its_first_link(new):
    adapter, old = RtabmapAdapter(), [1, *range(5, 20)]
    run = Run(*map(adapter, rtabmap_run(old, 0) + rtabmap_run(new, 30)))
    assert [k.key for k in run.keyframes] == old + new and run.segments == 2


def test_an_axis_on_which_rtabmap_has_no_information_is_free():
    link = rtabmap_link(1, 3, STEP, 1, np.diag([400.0] * 3 + [0] * 3))
    (loop,) = RtabmapAdapter()(rtabmap_graph(START_NS, [link], POSES))
    np.testing.assert_allclose(loop.covariance, np.diag([0.0025] * 3 + [1e6] * 3))
