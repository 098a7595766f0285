"""A corrected map with the verdict on each loop: what gets saved and drawn, wherever it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, cast

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose
from risam_ros.mapping import LoopStatus, Notice, Slip, Snapshot, Source
from risam_ros.mapping.model.geometry import swap_blocks, to_pose2, to_pose3
from risam_ros.solver.components import Components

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
    poses: Mapping[int, GtsamPose]
    """The corrected poses by key, oldest first."""
    odometry: Mapping[int, GtsamPose]
    """The same poses from odometry alone."""
    edges: tuple[GraphEdge, ...]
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
        components = Components((edge.key_from, edge.key_to) for edge in self.edges)
        roots = [components.root(key) for key in self.poses]
        return [key for key, root in zip(self.poses, roots, strict=True) if root != roots[0]]

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> SolvedMap:
        """Poses keep the front end's own keys if it gave each a different one; otherwise they count from 0."""
        keyframes, native = snapshot.keyframes, to_pose2 if snapshot.planar else to_pose3
        own = {k.id: k.key for k in keyframes if k.key is not None}
        key = own if len(set(own.values())) == len(keyframes) else {k.id: n for n, k in enumerate(keyframes)}
        edges, ends = [], {}
        for edge in snapshot.edges:
            ends[edge.loop_id] = key[edge.from_id], key[edge.to_id]
            if edge.accepted:
                information = edge.information(snapshot.planar)
                information = information if snapshot.planar else swap_blocks(information)
                edges.append(GraphEdge(*ends[edge.loop_id], native(edge.pose), information, edge.loop_id is None))
        return cls(
            {key[k.id]: native(k.pose) for k in keyframes},
            {key[k.id]: native(k.dead_reckoned) for k in keyframes},
            tuple(edges),
            tuple(LoopRow.from_status(loop, ends.get(loop.id)) for loop in snapshot.loops),
            {key[k.id]: k.stamp_ns for k in keyframes} if any(k.stamp_ns for k in keyframes) else None,
            snapshot.doubts,
            snapshot.learnt,
            tuple(replace(slip, from_id=key[slip.from_id], to_id=key[slip.to_id]) for slip in snapshot.slips),
        )
