"""The keyframes and edges of one map as the records state them, unsolved."""

from array import array
from typing import Any

import gtsam
import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix, Pose, from_gtsam, to_pose3
from risam_ros.mapping.model.records import AttachedLoop, Dated, Keyframe, Link
from risam_ros.mapping.model.results import MapEdge, Status
from risam_ros.mapping.model.tables import EdgeStore, EdgeTable, Ids, KeyframeTable
from risam_ros.solver.arrays import GrowingArray

_KEYFRAME = np.dtype(
    [("stamp_ns", "i8"), ("key", "u8"), ("dead_reckoned", "f8", 7), ("segment", "i4"), ("keyed", "?")], align=True
)


class Graph:
    def __init__(self) -> None:
        self._keyframes = GrowingArray(_KEYFRAME)
        self._last_reckoned = gtsam.Pose3()
        self._edges = EdgeStore()
        self._steps, self._links, self._loops = array("q"), array("q"), array("q")
        self.newest: dict[bool, int] = {}
        """The newest keyframe from edges (True) and from odom (False)."""

    def __len__(self) -> int:
        return len(self._keyframes)

    @property
    def keyframes(self) -> NDArray[Any]:
        """By id: `stamp_ns`, `key`, `keyed`, `dead_reckoned`, and `segment`, the id of its segment's first."""
        return self._keyframes.rows

    def stamp_of(self, keyframe: int) -> int:
        return int(self.keyframes["stamp_ns"][keyframe])

    def segment_of(self, keyframe: int) -> int:
        return int(self.keyframes["segment"][keyframe])

    def dead_reckoned(self, keyframe: int) -> Pose:
        return tuple(self.keyframes["dead_reckoned"][keyframe].tolist())

    def placed(self, keyframe: int) -> tuple[int, Pose]:
        return self.segment_of(keyframe), self.dead_reckoned(keyframe)

    def add(self, record: Keyframe | Link | Dated | AttachedLoop) -> None:
        if isinstance(record, Keyframe):
            self._add_keyframe(record)
        elif isinstance(record, Dated):
            self.keyframes["stamp_ns"][record.id] = record.stamp_ns
        elif isinstance(record, Link):
            self.keyframes["stamp_ns"][record.to_id] = record.stamp_ns
            self._add_edge(self._links, MapEdge(record.from_id, record.to_id, record.pose, record.covariance))
        else:
            edge = MapEdge(record.from_id, record.to_id, record.pose, record.covariance, record.id)
            self._add_edge(self._loops, edge)

    def in_path_order(self, ids: Ids) -> Ids:
        """By time, those from odom before those from edges. `ids` must ascend."""
        return ids[np.lexsort([self.keyframes[name][ids] for name in ("key", "stamp_ns", "keyed")])]

    def keyframe_table(self, ids: Ids, poses: Matrix) -> KeyframeTable:
        # The usual order is that of the ids, and needs no copy of what never changes.
        rows = self.keyframes if np.array_equal(ids, np.arange(len(self))) else self.keyframes[ids]
        stamps_ns, starts = rows["stamp_ns"].copy(), rows["segment"] == ids
        return KeyframeTable(ids, rows["keyed"], rows["key"], stamps_ns, poses, rows["dead_reckoned"], starts)

    def loops(self) -> EdgeTable:
        """Every loop that was attached, whatever came of it."""
        return self._edges.table(np.array(self._loops))

    def edge_table(self, standing: NDArray[np.integer]) -> EdgeTable:
        """Odometry, and then the loops that the solver took. `standing` has the `Status` of each of `loops`."""
        taken = standing != Status.REFUSED
        rows = np.concatenate([np.array(self._steps), np.array(self._links), np.array(self._loops)[taken]])
        trusted = np.ones(len(self._steps) + len(self._links), bool)
        return self._edges.table(rows, np.concatenate([trusted, standing[taken] == Status.ACCEPTED]))

    def _add_keyframe(self, k: Keyframe) -> None:
        reckoned, segment, keyed = to_pose3(k.pose), k.id, k.key is not None
        if k.parent is not None:
            parent = self._last_reckoned if k.parent == k.id - 1 else to_pose3(self.dead_reckoned(k.parent))
            reckoned = parent.compose(reckoned)
            if k.covariance is not None:
                segment = self.segment_of(k.parent)
                self._add_edge(self._steps, MapEdge(k.parent, k.id, k.pose, k.covariance))
        self._last_reckoned = reckoned
        self._keyframes.append((k.stamp_ns, k.key or 0, from_gtsam(reckoned), segment, keyed))
        if keyed not in self.newest or k.stamp_ns >= self.stamp_of(self.newest[keyed]):
            self.newest[keyed] = k.id

    def _add_edge(self, kind: "array[int]", edge: MapEdge) -> None:
        kind.append(len(self._edges))
        self._edges.append(edge)
