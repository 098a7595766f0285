"""Feed a pose graph to the solver an edge at a time, as a robot would have."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, count, groupby, pairwise
from typing import Any

import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose, PoseGraph, with_pieces_placed
from risam_ros.formats.graphs.rows import EdgeRows, PoseRows
from risam_ros.formats.graphs.symbols import key_text, keys_by_robot
from risam_ros.formats.output.solved_map import STATUS_NAMES, LoopRow, SolvedMap
from risam_ros.mapping import LoopStatus, Source, Status
from risam_ros.mapping.building.loops.repeats import RepeatFinder, repeat_reason
from risam_ros.mapping.model.geometry import from_gtsam
from risam_ros.mapping.solving.findings import Findings
from risam_ros.mapping.solving.pose_solver import PoseSolver
from risam_ros.solver import RiSAMParams, UnknownIdError

from .chords import odometry_chords, with_steps_from_chords

_ONE_BY_ONE, _BATCH = 500, 250
"""Loops. An update costs more as the map grows, and nobody reads a file's map halfway, so later loops share one.
The paper has an update for each."""
_PRINTING_ERROR = 2e-5
"""Edges that differ by less are one measurement, printed twice to six digits."""


def solve_graph(
    graph: PoseGraph,
    params: RiSAMParams | None = None,
    progress: Callable[[int], object] = lambda edges: None,
    overrides: Iterable[tuple[int, bool]] = (),
    steady_errors: bool = True,
) -> SolvedMap:
    """Trust the odometry and judge every loop. `progress` is called with the number of edges since its last call.

    `overrides` are ids of loops, each with the verdict to force on it at the end. `steady_errors` is as the parameter.
    """
    graph = with_steps_from_chords(graph)
    solver, batch = PoseSolver(params), 0 if params and params.is_paper else _BATCH
    for _ in chain(
        solver.state({}, steady_errors), _feed(solver, graph, progress, batch), _override(solver, overrides)
    ):
        pass

    statuses = {loop: solver.status_table.statuses[number] for number, loop in enumerate(graph.loops())}
    kept = EdgeRows.of(edge for edge in graph.edges if edge.odometry or statuses[edge].accepted)
    rows = tuple(_row(loop, status) for loop, status in statuses.items())
    estimate, reckoned = solver.risam.estimate(), graph.dead_reckoning()
    pose_at = estimate.atPose2 if graph.planar else estimate.atPose3
    poses = with_pieces_placed(graph, {key: pose_at(key) for key in reckoned})
    odometry, findings = PoseRows.of(_from_own_starts(with_pieces_placed(graph, reckoned), poses)), Findings(solver)
    doubts, notes, slips = findings.doubts(), findings.notes(), findings.slips()
    doubts = tuple(replace(doubt, text=re.sub(r"(?<=pose )\d+", _key_text, doubt.text)) for doubt in doubts)
    return SolvedMap(PoseRows.of(poses), odometry, kept, rows, doubts=doubts, slips=slips, notes=notes)


def _key_text(number: re.Match[str]) -> str:
    return key_text(int(number[0]))


def _from_own_starts(reckoned: dict[int, GtsamPose], solved: dict[int, GtsamPose]) -> dict[int, GtsamPose]:
    """Each further robot's odometry begins where the map has that robot begin."""
    for keys in list(keys_by_robot(reckoned).values())[1:]:
        move = solved[keys[0]].compose(reckoned[keys[0]].inverse())
        reckoned |= {key: move.compose(reckoned[key]) for key in keys}
    return reckoned


def _feed(solver: PoseSolver, graph: PoseGraph, progress: Callable[[int], object], batch: int) -> Iterator[None]:
    keys, numbers, judged = graph.keys(), count(), 0
    waiting: dict[int, Any] = {}
    chords = odometry_chords(graph)
    arriving = {key: list(edges) for key, edges in groupby(graph.edges, lambda edge: edge.newest)}
    yield from solver.add_pose(keys[0], None, graph.origin, graph.prior())
    for before, key in pairwise(keys):
        edges = arriving.get(key, [])
        repeats = RepeatFinder[GtsamPose](lambda pose: pose.inverse(), _are_same, latest=16)
        if not edges:
            yield from solver.add_pose(key, before, type(graph.origin)(), None)
        elif not edges[0].odometry:
            guide = _most_local(edges)
            yield from solver.add_pose(key, guide.key_from, guide.pose, None)
        for edge in edges:
            if edge.odometry:
                repeats.add(None, before, key, edge.pose)
                yield from solver.add_pose(key, before, edge.pose, edge.factor())
            elif _is_new(solver, repeats, number := next(numbers), edge, edge in chords):
                waiting[number] = edge.factor()
                if len(waiting) > (batch if judged > _ONE_BY_ONE else 0):
                    yield from solver.judge_together(waiting)
                    waiting, judged = {}, judged + len(waiting)
        progress(len(edges))
    yield from solver.judge_together(waiting)


def _override(solver: PoseSolver, overrides: Iterable[tuple[int, bool]]) -> Iterator[None]:
    for number, accept in overrides:
        standing = solver.status_table.statuses.get(number)
        if standing is None or standing.status not in (Status.ACCEPTED, Status.REJECTED):
            raise UnknownIdError(f"no loop with id {number} was judged; loops.csv has the ids")
        yield from solver.override(number, accept)


def _is_new(solver: PoseSolver, repeats: RepeatFinder[GtsamPose], number: int, loop: GraphEdge, is_chord: bool) -> bool:
    """List a loop, and say whether it is to be judged."""
    ends = loop.key_from, loop.key_to
    solver.status_table.set(LoopStatus(number, Source.EDGE, Status.WAITING, "", 0, 0, *ends), announce=False)
    if reason := repeat_reason(None) if is_chord else repeats.find(*ends, loop.pose):
        solver.status_table.change(number, Status.REPEATED, reason)
    else:
        repeats.add(number, *ends, loop.pose)
    return not reason


def _are_same(a: GtsamPose, b: GtsamPose) -> bool:
    return bool(np.abs(a.localCoordinates(b)).max() < _PRINTING_ERROR)


def _most_local(loops: list[GraphEdge]) -> GraphEdge:
    """Of the loops that end at a pose with no odometry, the one from the latest pose, pointing forwards."""
    loop = max(loops, key=lambda edge: min(edge.key_from, edge.key_to))
    return loop if loop.key_from < loop.key_to else loop.reversed()


def _row(loop: GraphEdge, status: LoopStatus) -> LoopRow:
    verdict = STATUS_NAMES[status.status], status.chi2, status.reason
    measured = from_gtsam(loop.pose)
    return LoopRow(status.id, loop.key_from, loop.key_to, *verdict, line=loop.line or None, measured=measured)
