"""Feed a pose graph to the solver an edge at a time, as a robot would have."""

import math
from collections.abc import Callable, Iterable
from itertools import groupby, pairwise

import gtsam
import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose, PoseGraph
from risam_ros.formats.output.solved_map import LoopRow, SolvedMap, StatusName
from risam_ros.solver import RiSAM, RiSAMParams


def solve_graph(
    graph: PoseGraph, params: RiSAMParams | None = None, progress: Callable[[int], object] = lambda edges: None
) -> SolvedMap:
    """Trust the odometry and judge every loop. `progress` is called with the number of edges since its last call."""
    solver, keys = RiSAM(params), graph.keys()
    _update(solver, graph.prior(), {keys[0]: graph.origin}, trusted=True)
    arriving = {key: list(edges) for key, edges in groupby(graph.edges, lambda edge: edge.newest)}
    factor_ids: dict[GraphEdge, int] = {}
    repeats: dict[GraphEdge, GraphEdge] = {}
    for before, key in pairwise(keys):
        edges = arriving.get(key, [])
        repeats |= find_repeats(edges)
        if not (edges and edges[0].odometry):
            _update(solver, None, {key: _guess(solver, before, edges)})
        for edge in edges:
            if edge.odometry:
                _update(solver, edge.factor(), {key: solver.estimate(before).compose(edge.pose)}, trusted=True)
            elif edge not in repeats:
                factor_ids[edge] = _update(solver, edge.factor(), {})[0]
        progress(len(edges))

    rows = _loop_rows(solver, graph.loops(), factor_ids, repeats)
    kept = tuple(edge for edge in graph.edges if edge.odometry or rows[edge].status == "accepted")
    estimate = solver.estimate()
    pose_at = estimate.atPose2 if graph.planar else estimate.atPose3
    return SolvedMap({key: pose_at(key) for key in keys}, graph.dead_reckoning(), kept, tuple(rows.values()))


def find_repeats(edges: Iterable[GraphEdge]) -> dict[GraphEdge, GraphEdge]:
    """Each loop that says again, forwards or backwards, what an earlier edge said, with that earlier edge."""
    seen: dict[tuple[int, int], list[tuple[GraphEdge, GtsamPose]]] = {}
    repeats = {}
    for edge in edges:
        pose = edge.pose if edge.key_from < edge.key_to else edge.pose.inverse()
        earlier = seen.setdefault((min(edge.key_from, edge.key_to), edge.newest), [])
        # The tolerance is that of six printed digits. Only the latest few are compared, so that the cost stays linear.
        same = next((e for e, p in earlier[-16:] if np.abs(p.localCoordinates(pose)).max() < 2e-5), None)
        if same is None:
            earlier.append((edge, pose))
        else:
            repeats[edge] = same
    return repeats


def _update(solver: RiSAM, factor: object, poses: dict[int, GtsamPose], trusted: bool = False) -> tuple[int, ...]:
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    if factor is not None:
        factors.add(factor)
    for key, pose in poses.items():
        values.insert(key, pose)
    return solver.update(factors, values, known_inliers=trusted).factor_ids


def _guess(solver: RiSAM, before: int, loops: list[GraphEdge]) -> GtsamPose:
    """Where a pose with no odometry starts: where its most local loop puts it, or else at the pose before."""
    if not loops:
        return solver.estimate(before)
    loop = max(loops, key=lambda edge: min(edge.key_from, edge.key_to))
    loop = loop if loop.key_from < loop.key_to else loop.reversed()
    return solver.estimate(loop.key_from).compose(loop.pose)


def _loop_rows(
    solver: RiSAM, loops: list[GraphEdge], factor_ids: dict[GraphEdge, int], repeats: dict[GraphEdge, GraphEdge]
) -> dict[GraphEdge, LoopRow]:
    rows: dict[GraphEdge, LoopRow] = {}
    for number, loop in enumerate(loops):
        ends, line = (loop.key_from, loop.key_to), loop.line or None
        if loop in repeats:
            first = rows.get(repeats[loop])
            reason = f"repeats {f'id {first.id}' if first else 'the odometry'}, and is not counted twice"
            rows[loop] = LoopRow(number, *ends, "repeated", math.nan, reason, line=line)
        else:
            verdict = solver.verdict(factor_ids[loop])
            assert verdict is not None, "an update with no budget judges every factor"
            status: StatusName = "accepted" if verdict.accepted else "rejected"
            rows[loop] = LoopRow(number, *ends, status, verdict.chi2, verdict.reason.value, line=line)
    return rows
