"""A corrected map with the verdict on each loop: what gets saved and drawn, wherever it came from."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.graphs.rows import EdgeRows, Keys, PoseRows
from risam_ros.mapping import Datum, LoopStatus, MapFix, MapSlip, MapTag, Notice, Pose, Snapshot, Source, Status
from risam_ros.mapping.model.geometry import PLANAR_AXES, Matrix, rows_from_planar
from risam_ros.mapping.model.odometry_log import OdometryLog
from risam_ros.mapping.model.pose_rows import to_planar
from risam_ros.mapping.model.tables import NO_LOOP, EdgeTable, KeyframeTable

from .full_trajectory import FullTrajectory

StatusName = Literal["accepted", "rejected", "waiting", "repeated", "refused"]
STATUS_NAMES = {status: cast(StatusName, status.name.lower()) for status in Status}


class LoopRow(NamedTuple):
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
    measured: Pose = ()
    """`key_to` seen from `key_from`, if the loop was attached to poses."""


@dataclass(frozen=True, slots=True, eq=False)
class SolvedMap:
    poses: PoseRows
    """The corrected poses by key, oldest first."""
    odometry: PoseRows
    """The same poses from odometry alone."""
    edges: EdgeRows
    """The odometry and the accepted loops."""
    loops: tuple[LoopRow, ...]
    stamps_ns: NDArray[np.int64] | None = None
    """Each pose's time. A graph file has none, nor have edges with empty headers: then the keys stand in."""
    doubts: tuple[Notice, ...] = ()
    learnt: Mapping[str, float | str] = field(default_factory=dict)
    slips: tuple[MapSlip, ...] = ()
    fixes: tuple[MapFix, ...] = ()
    """These four are as in `Snapshot`, but with keys for the ids of keyframes."""
    full_trajectory: FullTrajectory | None = None
    datum: Datum | None = None
    notes: tuple[Notice, ...] = ()
    tags: tuple[MapTag, ...] = ()

    def summary(self) -> str:
        """Such as `800 poses; 12 loops: 9 accepted, 3 rejected`."""
        parts = []
        for kind, plural in (("loop", "loops"), ("fix", "fixes")):
            if counts := Counter(loop.status for loop in self.loops if loop.kind == kind):
                each = ", ".join(f"{count:,} {status}" for status, count in sorted(counts.items()))
                parts.append(f"{counts.total():,} {kind if counts.total() == 1 else plural}: {each}")
        return f"{len(self.poses):,} poses; {'; '.join(parts) or 'no loops'}"

    def adrift(self) -> list[int]:
        """The poses that neither odometry nor an accepted loop ties to the first."""
        # Imported late, since the node's worker saves maps but never asks this.
        from scipy.sparse import coo_matrix
        from scipy.sparse.csgraph import connected_components

        ends, size = self.poses.index(self.edges.ends).T, len(self.poses)
        _, pieces = connected_components(coo_matrix((np.ones(len(self.edges)), tuple(ends)), (size, size)), False)
        # A graph file may begin with vertices that no edge touches, of which its reader has told.
        first = ends.min() if len(self.edges) and self.stamps_ns is None else 0
        return list(self.poses.ids[first:][pieces[first:] != pieces[first : first + 1]].tolist())

    def starts_segment(self) -> NDArray[np.bool_]:
        """For each pose, whether no odometry leads to it."""
        starts = np.ones(len(self.poses), bool)
        starts[self.poses.index(self.edges.ends[self.edges.odometry, 1])] = False
        return starts

    @classmethod
    def from_snapshot(cls, snapshot: Snapshot) -> SolvedMap:
        """Poses keep the front end's own keys if it gave each a different one; otherwise they count from 0."""
        keyframes, edges = KeyframeTable.of(snapshot.keyframes), EdgeTable.of(snapshot.edges)
        # GNSS turns a planar map over if its odometry has z down, and SE(2) cannot hold such poses.
        planar = snapshot.planar and not (np.abs(keyframes.poses[:1, 3:5]) > 0.5).any()
        has_own = keyframes.keyed.all() and len(np.unique(keyframes.keys)) == len(keyframes)
        keys = keyframes.keys if has_own else np.arange(len(keyframes), dtype=np.uint64)
        key_of = np.zeros(keyframes.ids.max(initial=-1) + 1, np.uint64)
        key_of[keyframes.ids] = keys
        key, loops = key_of.item, edges.take(edges.loop_ids != NO_LOOP)
        numbers = _numbers(loops.poses, planar)
        measured = map(tuple, (rows_from_planar(numbers) if planar else numbers).tolist())
        ends = key_of[loops.from_ids].tolist(), key_of[loops.to_ids].tolist()
        attached = dict(zip(loops.loop_ids.tolist(), zip(*ends, measured, strict=True), strict=True))
        return cls(
            PoseRows(keys, _numbers(keyframes.poses, planar)),
            PoseRows(keys, _numbers(keyframes.dead_reckoned, planar)),
            _edge_rows(edges.take(edges.accepted), key_of, planar),
            tuple(_row(loop, attached.get(loop.id)) for loop in snapshot.loops),
            keyframes.stamps_ns if keyframes.stamps_ns.any() else None,
            snapshot.doubts,
            snapshot.learnt,
            tuple(replace(slip, from_id=key(slip.from_id), to_id=key(slip.to_id)) for slip in snapshot.slips),
            tuple(MapFix(fix.id, key(fix.keyframe_id), fix.antenna, fix.position) for fix in snapshot.fixes),
            _full_trajectory(snapshot.odometry, keyframes) if snapshot.odometry else None,
            snapshot.datum,
            snapshot.notes,
            snapshot.tags,
        )


def _full_trajectory(odometry: OdometryLog, keyframes: KeyframeTable) -> FullTrajectory | None:
    if not len(odometry.rows):
        return None
    # Where there are two chains of keyframes, the one that was made from this odometry comes first.
    own = slice(np.count_nonzero(~keyframes.keyed) or None)
    return FullTrajectory(odometry, keyframes.stamps_ns[own], keyframes.poses[own], keyframes.dead_reckoned[own])


def _edge_rows(edges: EdgeTable, key_of: Keys, planar: bool) -> EdgeRows:
    def measurements(rows: slice) -> tuple[Matrix, Matrix]:
        batch = edges.take(rows)
        information = np.linalg.inv(batch.covariances[(..., *PLANAR_AXES)] if planar else batch.covariances)
        return _numbers(batch.poses, planar), np.asarray(information, float)

    return EdgeRows(key_of[np.column_stack([edges.from_ids, edges.to_ids])], edges.loop_ids == NO_LOOP, measurements)


def _numbers(rows: Matrix, planar: bool) -> Matrix:
    if planar:
        return to_planar(rows)
    lengths = np.linalg.norm(rows[:, 3:], axis=1, keepdims=True)
    return rows if np.allclose(lengths, 1, 0, 1e-14) else np.hstack([rows[:, :3], rows[:, 3:] / lengths])


def _row(loop: LoopStatus, attached: tuple[int, int, Pose] | None) -> LoopRow:
    verdict = STATUS_NAMES[loop.status], loop.chi2, loop.reason, loop.from_stamp_ns, loop.to_stamp_ns
    if attached:
        return LoopRow(loop.id, attached[0], attached[1], *verdict, measured=attached[2])
    if loop.source is Source.EDGE:
        return LoopRow(loop.id, loop.key_from, loop.key_to, *verdict)
    return LoopRow(loop.id, None, None, *verdict, kind="fix" if loop.source is Source.FIX else "loop")
