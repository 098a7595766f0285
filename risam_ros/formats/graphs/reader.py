"""Read a g2o, TORO or JRL file as a pose graph."""

from itertools import pairwise
from os import PathLike
from pathlib import Path

import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.formats.unread import refuse_unread_kind
from risam_ros.mapping.model.geometry import swap_blocks
from risam_ros.solver.components import Components

from .jrl import is_jrl, read_jrl
from .noise import MatrixKind, information_matrices
from .pose_graph import GraphEdge, GtsamPose, PoseGraph
from .poses import poses_of
from .records import Records, Table, read_records
from .symbols import key_text, split_symbol


def read_graph(path: str | PathLike[str], matrix: MatrixKind | None = None) -> PoseGraph:
    """Read a 2D or 3D pose graph. `matrix` says what the edges' matrices hold, where the tags mislead.

    Vertex ids are taken to ascend with time, and GTSAM symbols with one letter to be one robot's. The first edge
    between a pose and that robot's next is its odometry; every other edge is a loop. Raises `FileError` with the line
    and the cause.
    """
    path = Path(path)
    refuse_unread_kind(path)
    warnings: list[str] = []
    if is_jrl(path):
        records, matrix = read_jrl(path, warnings), matrix or "covariance"
    else:
        records = read_records(path)
    tables = [table for table in records.tables.values() if table.tag.ids == 2]
    ends = np.concatenate([np.empty(0, np.uint64), *(np.asarray(table.ids) for table in tables)]).reshape(-1, 2)
    if (ends[:, 0] == ends[:, 1]).all():
        found = f" (it has: {_unused(records)})" if records.unused else ""
        raise FileError.at(
            path, f"not a pose graph: no edge between two poses, such as EDGE_SE2, EDGE_SE3:QUAT, EDGE2 or EDGE3{found}"
        )

    anchors = _anchors(records.fixed, ends, warnings)
    is_used = (ends[:, 0] != ends[:, 1]) & ~np.isin(ends, anchors).any(axis=1)
    keys = np.unique(ends[is_used])
    edges = _edges(path, tables, ends, is_used, keys, matrix, warnings)
    firsts = _first_keys_of_pieces(edges, keys.tolist(), warnings)
    starts = _starts(path, records, np.concatenate([keys, anchors]), firsts, warnings)
    if records.unused:
        warnings.append(
            f"ignored {records.unused.total():,} records of other kinds (the first on line "
            f"{records.first_unused_line}): {_unused(records)}"
        )
    origin = starts.pop(firsts[0], type(edges[0].pose)())
    return PoseGraph(tuple(edges), origin, tuple(warnings), starts)


def _anchors(fixed: set[int], ends: np.ndarray, warnings: list[str]) -> np.ndarray:
    """The fixed vertices that only hold the graph in place, as hdl_graph_slam adds one among the poses' ids.

    Each has a single edge, which is no step of the path: it leads elsewhere, or the path steps over the vertex.
    """
    if not fixed:
        return np.empty(0, np.uint64)
    keys, ranks, degrees = np.unique(ends[ends[:, 0] != ends[:, 1]].ravel(), return_inverse=True, return_counts=True)
    older, newer = np.sort(ranks.reshape(-1, 2)).T
    is_on_path = np.zeros(len(keys), bool)
    is_on_path[older[newer == older + 1]] = is_on_path[newer[newer == older + 1]] = True
    is_on_path[older[newer == older + 2] + 1] = False
    is_on_path[0] = True
    anchors: np.ndarray = keys[(degrees == 1) & ~is_on_path & np.isin(keys, np.array(list(fixed), np.uint64))]
    if len(anchors) == len(older):
        return anchors[:0]
    if len(anchors):
        first = key_text(int(anchors[0]))
        warnings.append(f"ignored FIX and the one edge of {len(anchors):,} anchor vertices (the first is {first})")
        fixed.difference_update(anchors.tolist())
    return anchors


def _edges(
    path: Path,
    tables: list[Table],
    ends: np.ndarray,
    is_used: np.ndarray,
    keys: np.ndarray,
    matrix: MatrixKind | None,
    warnings: list[str],
) -> list[GraphEdge]:
    """In arrival order, which does not depend on the order of the file's lines, and with odometry pointing forwards."""
    lines = np.concatenate([table.lines for table in tables])
    older, newer = ends.min(axis=1), ends.max(axis=1)
    may_be_odometry = np.repeat([not table.tag.is_loop for table in tables], [len(table.lines) for table in tables])
    steps = np.flatnonzero(may_be_odometry & is_used & _are_successive(older, newer, keys))
    steps = steps[lines[steps].argsort(kind="stable")]
    is_odometry = np.zeros(len(ends), bool)
    is_odometry[steps[np.unique(newer[steps], return_index=True)[1]]] = True
    order = np.lexsort((lines, older, ~is_odometry, newer))
    order = order[is_used[order]]

    edges, first = np.empty(len(ends), object), 0
    for table in tables:
        last = first + len(table.lines)
        # Made in the order of their use, a shuffled file's edges lie together in memory, and later passes stay cheap.
        own = order[(first <= order) & (order < last)]
        information = information_matrices(path, table, is_odometry[first:last], matrix, warnings)[own - first]
        information = np.ascontiguousarray(swap_blocks(information)) if table.tag.dof == 6 else information
        columns = *ends[own].T.tolist(), poses_of(path, table, own - first), information, is_odometry[own].tolist()
        edges[own] = np.fromiter(map(GraphEdge, *columns, lines[own].tolist()), object, len(own))
        first = last
    for backwards in np.flatnonzero(is_odometry & (ends[:, 0] == newer)):
        edges[backwards] = edges[backwards].reversed()
    if len(circular := lines[older == newer]):
        warnings.append(f"left out {len(circular):,} edges from a pose to itself (the first on line {circular.min()})")
    return list(edges[order])


def _are_successive(older: np.ndarray, newer: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Whether each pair of keys is a pose and the same robot's next."""
    robots = np.array([split_symbol(key)[0] for key in keys.tolist()])
    a, b = (keys.searchsorted(each).clip(max=len(keys) - 1) for each in (older, newer))
    return np.asarray((b == a + 1) & (robots[a] == robots[b]))


def _first_keys_of_pieces(edges: list[GraphEdge], keys: list[int], warnings: list[str]) -> list[int]:
    """The lowest key of each part of the graph that no edge joins to another, ascending."""
    reached = {edge.key_to for edge in edges if edge.odometry}
    segment = {keys[0]: keys[0]}
    for before, key in pairwise(keys):
        segment[key] = segment[before] if key in reached else key
    pieces = Components({(segment[edge.key_from], segment[edge.key_to]) for edge in edges})
    firsts = sorted(pieces.roots(set(segment.values())))
    if len(firsts) > 1:
        warnings.append(
            f"the graph is in {len(firsts):,} disconnected pieces: no chain of edges joins pose {key_text(firsts[1])} "
            f"to pose {key_text(firsts[0])}. Each is solved by itself, and where they lie to each other is not known"
        )
    known = reached.union(firsts)
    if unreached := [b for a, b in pairwise(keys) if b not in known and split_symbol(a)[0] == split_symbol(b)[0]]:
        warnings.append(
            f"{len(unreached):,} poses (the first is {key_text(unreached[0])}) have no odometry edge from the pose "
            "before: only loops place them"
        )
    return firsts


def _starts(
    path: Path, records: Records, keys: np.ndarray, firsts: list[int], warnings: list[str]
) -> dict[int, GtsamPose]:
    """The vertices of `firsts`, and those with no edge. The rest are guesses, which the solver makes for itself."""
    starts: dict[int, GtsamPose] = {}
    for table in records.tables.values():
        if table.tag.ids == 1:
            ids = np.asarray(table.ids)
            # Backwards, so that the first of two vertices with one id stands.
            which = np.flatnonzero(np.isin(ids, np.array(firsts, np.uint64)) | ~np.isin(ids, keys))[::-1]
            starts.update(zip(ids[which].tolist(), poses_of(path, table, which), strict=True))
    if alone := starts.keys() - firsts:
        warnings.append(
            f"{len(alone):,} vertices that no edge touches (the first is {key_text(min(alone))}) stay where the file "
            "puts them"
        )
    if others := records.fixed.difference(firsts):
        warnings.append(f"ignored FIX on {len(others):,} vertices: only the first pose, {key_text(firsts[0])}, is held")
    return starts


def _unused(records: Records) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in records.unused.most_common(5)) + (
        ", ..." if len(records.unused) > 5 else ""
    )
