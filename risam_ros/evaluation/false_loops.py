"""Seeded false loops. Each is checked to be an outlier at the optimum of the true edges, as in the paper."""

from dataclasses import replace
from typing import Literal

import gtsam
import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.solver import InvalidParameterError
from risam_ros.solver.variables import unpack

from .metrics import accepts
from .optimum import optimum
from .worlds import World

Kind = Literal["identity", "plausible", "grouped"]
GROUP_SIZE = 10


def add_false_loops(
    world: World, share: float, kind: Kind = "identity", seed: int = 0, best: gtsam.Values | None = None
) -> World:
    """The world with so many false loops between random poses that they are `share` of all its loops.

    An `identity` loop says that its two poses are one place. A `plausible` one carries the measurement of a true
    loop. `grouped` ones come in runs that agree with each other, as two stretches that look alike would give.
    Each has the information of a true loop. `best` is the optimum of the true edges, if it is at hand.
    """
    if not 0 <= share < 1:
        raise InvalidParameterError(f"the share of false loops must be at least 0 and below 1, not {share!r}")
    graph = world.true_graph
    true_loops, keys = graph.loops(), graph.keys()
    if not true_loops:
        raise InvalidParameterError(f"its {len(keys)} poses have no true loop for false ones to be a share of")
    best = optimum(graph) if best is None else best
    poses, rng = unpack(best), np.random.default_rng([seed, 1])
    wanted = round(len(true_loops) * share / (1 - share))
    false_loops: list[GraphEdge] = []
    for _ in range(100 * wanted):
        size = min(GROUP_SIZE if kind == "grouped" else 1, wanted - len(false_loops))
        if not size:
            break
        a, b = sorted(rng.integers(len(keys), size=2).tolist())
        if b - a < 2 or b + size > len(keys):
            continue
        model = true_loops[rng.integers(len(true_loops))]
        claim = model.pose if kind == "plausible" else type(model.pose)()
        mistaken_from_real = poses[keys[a]].compose(claim).compose(poses[keys[b]].inverse())
        run = [
            GraphEdge(i, j, poses[i].between(mistaken_from_real.compose(poses[j])), model.information)
            for i, j in zip(keys[a : a + size], keys[b : b + size], strict=True)
        ]
        run[0] = replace(run[0], pose=claim)  # The same, but for rounding.
        if not accepts(run, best).any():
            false_loops += run
    if len(false_loops) < wanted:
        raise InvalidParameterError(f"no room for {wanted} false loops: its poses are too few, or too close together")
    return World(PoseGraph.from_edges([*graph.edges, *false_loops], graph.origin), frozenset(false_loops), world.poses)
