"""A corrected map with the verdict on each loop: what gets saved and drawn, wherever it came from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, cast

import numpy as np

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose
from risam_ros.mapping import LoopStatus, Notice, Slip, Snapshot, Source
from risam_ros.mapping.model.tables import NO_LOOP, EdgeTable, KeyframeTable
from risam_ros.solver.components import Components

from .rows import ByKey, EdgeRows, PoseRows, edge_ends, keys_of

StatusName = Literal["accepted", "rejected", "waiting", "repeated", "refused"]


@dataclass(frozen=True, slots=True)
class LoopRow:
    """One line of loops.csv. What is not known of a loop, such as the keys of one that still waits, is None."""

    id: int
    key_from: int | None
    key_to: int | None
    status: StatusName
    chi2: float
    reason: str
    from_stamp_ns: int | None = None
    to_stamp_ns: int | None = None
    line: int | None = None
    kind: Literal["loop", "fix"] = "loop"

    @classmethod
    def from_status(cls, loop: LoopStatus, ends: tuple[int | None, int | None] | None = None) -> LoopRow:
        """`ends` are the keys of the poses that the loop was attached to, if it was."""
        ends = ends or ((loop.key_from, loop.key_to) if loop.source is Source.EDGE else (None, None))
        status = cast(StatusName, loop.status.name.lower())
        row = cls(loop.id, *ends, status, loop.chi2, loop.reason, loop.from_stamp_ns, loop.to_stamp_ns)
        return replace(row, kind="fix") if loop.source is Source.FIX else row


@dataclass(frozen=True, slots=True, eq=False)
class SolvedMap:
    """One that is made from a snapshot holds the arrays of `rows.py`, and a graph file's holds dicts and tuples."""

    poses: Mapping[int, GtsamPose]
    """The corrected poses by key, oldest first."""
    odometry: Mapping[int, GtsamPose]
    """The same poses from odometry alone."""
    edges: Sequence[GraphEdge]
    """The odometry and the accepted loops."""
    loops: tuple[LoopRow, ...]
    stamps_ns: Mapping[int, int] | None = None
    """Each pose's time. A graph file has none, nor have edges with empty headers: then the keys stand in."""
    doubts: tuple[Notice, ...] = ()
    learnt: Mapping[str, float | str] = field(default_factory=dict)
    slips: tuple[Slip, ...] = ()
    """These three are as in `Snapshot`, but a slip's ids are keys."""

    def adrift(self) -> list[int]:
        """The poses that neither odometry nor an accepted loop ties to the first."""
        keys = keys_of(self.poses)
        a, b = map(ByKey[int](keys, keys).indices, edge_ends(self.edges))
        # Each run of poses that edges join one to the next counts as one, which leaves little for the union-find.
        starts_run = np.ones(len(keys), bool)
        starts_run[b[b == a + 1]] = False
        run = np.cumsum(starts_run) - 1
        components = Components(np.column_stack([run[a], run[b]])[run[a] != run[b]].tolist())
        is_adrift = np.array([components.root(number) != 0 for number in range(starts_run.sum())], bool)
        return list(map(int, keys[is_adrift[run]]))

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> SolvedMap:
        """Poses keep the front end's own keys if it gave each a different one; otherwise they count from 0."""
        keyframes, edges = KeyframeTable.of(snapshot.keyframes), EdgeTable.of(snapshot.edges)
        has_own = keyframes.keyed.all() and len(np.unique(keyframes.keys)) == len(keyframes)
        keys = keyframes.keys if has_own else np.arange(len(keyframes), dtype=np.uint64)
        key = np.zeros(keyframes.ids.max(initial=-1) + 1, np.uint64)
        key[keyframes.ids] = keys
        loops = edges.take(edges.loop_ids != NO_LOOP)
        pairs = zip(key[loops.from_ids].tolist(), key[loops.to_ids].tolist(), strict=True)
        ends = dict(zip(loops.loop_ids.tolist(), pairs, strict=True))
        return cls(
            PoseRows(keys, keyframes.poses, snapshot.planar),
            PoseRows(keys, keyframes.dead_reckoned, snapshot.planar),
            EdgeRows(edges.take(edges.accepted), key, snapshot.planar),
            tuple(LoopRow.from_status(loop, ends.get(loop.id)) for loop in snapshot.loops),
            ByKey(keys, keyframes.stamps_ns) if keyframes.stamps_ns.any() else None,
            snapshot.doubts,
            snapshot.learnt,
            tuple(replace(s, from_id=int(key[s.from_id]), to_id=int(key[s.to_id])) for s in snapshot.slips),
        )
