"""Finds the edges that only say again what a few steps of odometry say.

Some tools, such as lidar_slam_ros2, tie each pose to several before it, and compute every such edge from the one
odometry. Taken for loops, these would show a front end that is never wrong and has no noise.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.formats.graphs.symbols import split_symbol

_MOST_STEPS = 20
_PRINTING_ERROR = 2e-5
"""For each step and each metre, of numbers with six digits."""


def odometry_chords(graph: PoseGraph) -> set[GraphEdge]:
    """None, unless most poses have one: a lone loop that fits exactly is a loop all the same."""
    ranks = {key: rank for rank, key in enumerate(graph.keys())}
    short = [loop for loop in graph.loops() if 1 < abs(ranks[loop.key_to] - ranks[loop.key_from]) <= _MOST_STEPS]
    if len(short) < len(ranks) / 2:
        return set()
    reached, poses = {edge.key_to for edge in graph.edges if edge.odometry}, graph.dead_reckoning()
    segments = dict(zip(ranks, np.cumsum([key not in reached for key in ranks]).tolist(), strict=True))

    def is_chord(loop: GraphEdge) -> bool:
        a, b = loop.key_from, loop.key_to
        allowed = _PRINTING_ERROR * abs(ranks[b] - ranks[a]) * max(1.0, math.hypot(*loop.pose.translation()))
        misfit = np.abs(loop.pose.localCoordinates(poses[a].between(poses[b]))).max()
        return bool(segments[a] == segments[b] and misfit < allowed)

    chords = set(filter(is_chord, short))
    return chords if len({chord.newest for chord in chords}) >= len(ranks) / 2 else set()


def with_steps_from_chords(graph: PoseGraph) -> PoseGraph:
    """Such a graph may have no edge from a pose to the next, but one from each of them to a third. Those give it."""
    if not odometry_chords(graph):
        return graph
    keys, reached = graph.keys(), {edge.key_to for edge in graph.edges if edge.odometry}
    edges = {(edge.key_from, edge.key_to): edge for edge in graph.edges}

    def between(a: int, b: int) -> GraphEdge | None:
        return edges.get((a, b)) or (edges[b, a].reversed() if (b, a) in edges else None)

    steps = []
    for rank, (a, b) in enumerate(pairwise(keys)):
        if b in reached or split_symbol(a)[0] != split_symbol(b)[0]:
            continue
        for third in keys[rank + 2 : rank + _MOST_STEPS]:
            if (first := between(a, third)) and (second := between(b, third)):
                steps.append(GraphEdge(a, b, first.pose.compose(second.pose.inverse()), first.information, True))
                break
    return replace(graph, edges=PoseGraph.from_edges([*graph.edges, *steps]).edges)
