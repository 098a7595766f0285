"""A solved map's poses and edges in arrays, which also read as the mappings and sequences of a small graph."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.graphs.pose_graph import GraphEdge, GtsamPose
from risam_ros.mapping.model.geometry import Matrix, swap_blocks, to_pose2, to_pose3
from risam_ros.mapping.model.tables import NO_LOOP, EdgeTable, Item, LazySequence

Keys = NDArray[np.uint64]


class ByKey(Mapping[int, Item]):
    """`rows[i]` belongs to `key_array[i]`."""

    def __init__(self, key_array: Keys, rows: NDArray[Any]) -> None:
        self.key_array, self.rows = key_array, rows

    def __len__(self) -> int:
        return len(self.key_array)

    def __iter__(self) -> Iterator[int]:
        return map(int, self.key_array)

    def __getitem__(self, key: int) -> Item:
        if len(self) and 0 <= key < 2**64:
            index = self.indices(np.uint64(key))
            if int(self.key_array[index]) == key:
                return self._value(self.rows[index].tolist())
        raise KeyError(key)

    def indices(self, keys: Any) -> Any:
        """Where each of these keys is. They must be `uint64`, and all present."""
        ascending, order = self._sorted
        return order.take(ascending.searchsorted(keys), mode="clip")

    @cached_property
    def _sorted(self) -> tuple[Keys, NDArray[np.intp]]:
        order = np.argsort(self.key_array)
        return self.key_array[order], order

    def _value(self, row: Any) -> Any:
        return row


class PoseRows(ByKey[GtsamPose]):
    """Each row is x, y, z, qx, qy, qz, qw, also in a planar map."""

    def __init__(self, key_array: Keys, rows: Matrix, planar: bool) -> None:
        super().__init__(key_array, rows)
        self.planar = planar

    def _value(self, row: Any) -> GtsamPose:
        return to_pose2(row) if self.planar else to_pose3(row)


@dataclass(frozen=True, eq=False)
class EdgeRows(LazySequence[GraphEdge]):
    """`table` has the poses and covariances, and names keyframes by id."""

    table: EdgeTable
    key_of_id: Keys
    planar: bool

    def __len__(self) -> int:
        return len(self.table)

    def take(self, chosen: slice | NDArray[Any]) -> EdgeRows:
        return replace(self, table=self.table.take(chosen))

    @property
    def keys_from(self) -> Keys:
        return self.key_of_id[self.table.from_ids]

    @property
    def keys_to(self) -> Keys:
        return self.key_of_id[self.table.to_ids]

    @property
    def odometry(self) -> NDArray[np.bool_]:
        return np.equal(self.table.loop_ids, NO_LOOP)

    def _item(self, index: int) -> GraphEdge:
        edge = self.table[index]
        ends = int(self.key_of_id[edge.from_id]), int(self.key_of_id[edge.to_id])
        if self.planar:
            return GraphEdge(*ends, to_pose2(edge.pose), edge.information(True), edge.loop_id is None)
        return GraphEdge(*ends, to_pose3(edge.pose), swap_blocks(edge.information(False)), edge.loop_id is None)


def keys_of(poses: Mapping[int, GtsamPose]) -> Keys:
    return poses.key_array if isinstance(poses, ByKey) else np.fromiter(poses, np.uint64, len(poses))


def edge_ends(edges: Sequence[GraphEdge]) -> tuple[Keys, Keys]:
    """Each edge's `key_from`, and each one's `key_to`."""
    if isinstance(edges, EdgeRows):
        return edges.keys_from, edges.keys_to
    return np.array([e.key_from for e in edges], np.uint64), np.array([e.key_to for e in edges], np.uint64)
