"""Read a g2o or TORO file as a pose graph."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from os import PathLike
from pathlib import Path

import gtsam
import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.mapping.model.geometry import FARTHEST_M, flaw_of, swap_blocks, to_pose3
from risam_ros.solver.components import Components

from .noise import MatrixKind, information_matrices
from .pose_graph import GraphEdge, GtsamPose, PoseGraph
from .records import Records, Table, read_records


def read_graph(path: str | PathLike[str], matrix: MatrixKind | None = None) -> PoseGraph:
    """Read a 2D or 3D pose graph. `matrix` says what the edges' matrices hold, where the tags mislead.

    Vertex ids are taken to ascend with time. The first edge between a pose and the next is its odometry; every
    other edge is a loop. Raises `FileError` with the line and the cause.
    """
    path = Path(path)
    records = read_records(path)
    warnings: list[str] = []
    tables = [table for table in records.tables.values() if table.tag.ids == 2]
    edges = list(_edges(path, tables, matrix, warnings)) if tables else []
    if circular := [edge.line for edge in edges if edge.key_from == edge.key_to]:
        warnings.append(f"left out {len(circular):,} edges from a pose to itself (the first on line {min(circular)})")
        edges = [edge for edge in edges if edge.key_from != edge.key_to]
    if not edges:
        found = f" (it has: {_unused(records)})" if records.unused else ""
        raise FileError.at(
            path, f"not a pose graph: no edge between two poses, such as EDGE_SE2, EDGE_SE3:QUAT, EDGE2 or EDGE3{found}"
        )

    keys = _connected_keys(path, edges)
    edges, unreached = _odometry_first(edges, keys)
    if unreached:
        warnings.append(
            f"{len(unreached):,} poses (the first is {unreached[0]}) have no odometry edge from the pose before: "
            "only loops place them"
        )
    origin = _origin(path, records, keys, warnings)
    if records.unused:
        warnings.append(
            f"ignored {records.unused.total():,} records of other kinds (the first on line "
            f"{records.first_unused_line}): {_unused(records)}"
        )
    return PoseGraph(tuple(edges), type(edges[0].pose)() if origin is None else origin, tuple(warnings))


def _edges(path: Path, tables: list[Table], matrix: MatrixKind | None, warnings: list[str]) -> Iterator[GraphEdge]:
    """By their later pose, then their earlier one, so that the order of the file's lines does not change the answer."""
    matrices = []
    for table in tables:
        rows = np.frombuffer(table.numbers).reshape(-1, table.width)
        matrices.append(information_matrices(path, table, rows[:, table.tag.pose_numbers :], matrix, warnings))
    ends = np.concatenate([np.frombuffer(table.ids, np.uint64).reshape(-1, 2) for table in tables])
    lines = np.concatenate([np.frombuffer(table.lines, np.int64) for table in tables])
    table_of = np.repeat(np.arange(len(tables)), [len(table.lines) for table in tables])
    row_of = np.concatenate([np.arange(len(table.lines)) for table in tables])
    # Made in the order of their use, a shuffled file's edges lie together in memory, and later passes stay cheap.
    order = np.lexsort((lines, ends.min(axis=1), ends.max(axis=1)))
    for which, i in zip(table_of[order].tolist(), row_of[order].tolist(), strict=True):
        table, information = tables[which], matrices[which]
        if table.tag.dof == 6:
            information[i] = swap_blocks(information[i])
        pose = _pose(path, table, i)
        yield GraphEdge(table.ids[2 * i], table.ids[2 * i + 1], pose, information[i], False, table.lines[i])


def _pose(path: Path, table: Table, row: int) -> GtsamPose:
    numbers = table.numbers[row * table.width : row * table.width + table.tag.pose_numbers]
    if max(map(abs, numbers)) > FARTHEST_M:
        raise FileError.at(path, f"the pose has a number beyond {FARTHEST_M:g}", table.lines[row])
    if len(numbers) == 3:
        return gtsam.Pose2(*numbers)
    if len(numbers) == 6:
        return gtsam.Pose3(gtsam.Rot3.RzRyRx(*numbers[3:]), np.array(numbers[:3]))
    if flaw := flaw_of(tuple(numbers)):
        raise FileError.at(path, f"the pose {flaw}", table.lines[row])
    return to_pose3(tuple(numbers))


def _connected_keys(path: Path, edges: list[GraphEdge]) -> list[int]:
    keys = sorted({edge.key_from for edge in edges} | {edge.key_to for edge in edges})
    components = Components((edge.key_from, edge.key_to) for edge in edges)
    if apart := [edge for edge in edges if components.root(edge.key_from) != keys[0]]:
        edge = min(apart, key=lambda edge: edge.line)
        raise FileError.at(
            path,
            f"the graph is disconnected ({len(components.roots(keys)):,} pieces): no chain of edges joins pose "
            f"{edge.key_from} to pose {keys[0]}. Add the missing edge, or solve each piece from its own file",
            edge.line,
        )
    return keys


def _odometry_first(edges: list[GraphEdge], keys: list[int]) -> tuple[list[GraphEdge], list[int]]:
    """Make each pose's first edge from the pose before into forward odometry, ahead of the loops that end there.

    Returns the edges, and the poses that have no odometry.
    """
    waiting = {key: before for before, key in pairwise(keys)}
    ordered: list[GraphEdge] = []
    for key, arriving in groupby(edges, lambda edge: edge.newest):
        start = len(ordered)
        for edge in arriving:
            if waiting.get(key) == min(edge.key_from, edge.key_to):
                del waiting[key]
                ordered.insert(start, replace(edge if edge.key_to == key else edge.reversed(), odometry=True))
            else:
                ordered.append(edge)
    return ordered, list(waiting)


def _origin(path: Path, records: Records, keys: list[int], warnings: list[str]) -> GtsamPose:
    """The first pose's vertex, or None. The other vertices are only guesses, which the solver makes for itself."""
    origin, vertices = None, set[int]()
    for table in records.tables.values():
        if table.tag.ids == 1:
            vertices.update(table.ids)
            if keys[0] in table.ids:
                origin = _pose(path, table, table.ids.index(keys[0]))
    if alone := vertices.difference(keys):
        warnings.append(f"left out {len(alone):,} vertices that no edge touches (the first is {min(alone)})")
    if others := records.fixed - {keys[0]}:
        warnings.append(f"ignored FIX on {len(others):,} vertices: only the first pose, {keys[0]}, is held")
    return origin


def _unused(records: Records) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in records.unused.most_common(5)) + (
        ", ..." if len(records.unused) > 5 else ""
    )
