"""Keyframes and edges in arrays. As objects, those of a day's driving would take several hundred megabytes."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from risam_ros.solver.arrays import GrowingArray

from .geometry import Matrix
from .results import MapEdge, MapKeyframe

Ids = NDArray[np.int64]
Item = TypeVar("Item")

NO_LOOP = -1
_DIAGONAL = -1
_EDGE = np.dtype(
    [("from_id", "i4"), ("to_id", "i4"), ("loop_id", "i8"), ("pose", "f8", 7), ("variances", "f8", 6), ("full", "i8")]
)


class LazySequence(Sequence[Item]):
    """Makes each item when it is asked for. A slice is a tuple."""

    @abstractmethod
    def _item(self, index: int) -> Item: ...

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        return tuple(map(self._item, chosen)) if isinstance(chosen, range) else self._item(chosen)

    def __iter__(self) -> Iterator[Item]:
        return map(self._item, range(len(self)))


@dataclass(frozen=True, eq=False)
class KeyframeTable(LazySequence[MapKeyframe]):
    """An array for each field of `MapKeyframe`."""

    ids: Ids
    keyed: NDArray[np.bool_]
    keys: NDArray[np.uint64]
    """0 where not `keyed`."""
    stamps_ns: NDArray[np.int64]
    poses: Matrix
    dead_reckoned: Matrix
    starts_segment: NDArray[np.bool_]

    @classmethod
    def of(cls, keyframes: Sequence[MapKeyframe]) -> KeyframeTable:
        if isinstance(keyframes, KeyframeTable):
            return keyframes
        return cls(
            np.array([k.id for k in keyframes], np.int64),
            np.array([k.key is not None for k in keyframes], bool),
            np.array([k.key or 0 for k in keyframes], np.uint64),
            np.array([k.stamp_ns for k in keyframes], np.int64),
            np.array([k.pose for k in keyframes], float).reshape(-1, 7),
            np.array([k.dead_reckoned for k in keyframes], float).reshape(-1, 7),
            np.array([k.starts_segment for k in keyframes], bool),
        )

    def __len__(self) -> int:
        return len(self.ids)

    def _item(self, index: int) -> MapKeyframe:
        return MapKeyframe(
            int(self.ids[index]),
            int(self.keys[index]) if self.keyed[index] else None,
            int(self.stamps_ns[index]),
            tuple(self.poses[index].tolist()),
            tuple(self.dead_reckoned[index].tolist()),
            bool(self.starts_segment[index]),
        )


class EdgeStore:
    """Edges in their order of arrival. Most covariances are diagonal, and only the others are kept in full."""

    def __init__(self, edges: Iterable[MapEdge] = ()) -> None:
        self._edges, self._full = GrowingArray(_EDGE), GrowingArray(("f8", (6, 6)))
        for edge in edges:
            self.append(edge)

    def __len__(self) -> int:
        return len(self._edges)

    def append(self, edge: MapEdge) -> None:
        variances, full = edge.covariance.diagonal(), _DIAGONAL
        if np.count_nonzero(edge.covariance) > np.count_nonzero(variances):
            full = len(self._full)
            self._full.append(edge.covariance)
        loop_id = NO_LOOP if edge.loop_id is None else edge.loop_id
        self._edges.append((edge.from_id, edge.to_id, loop_id, edge.pose, variances, full))

    def table(self, rows: Ids, accepted: NDArray[np.bool_] | None = None) -> EdgeTable:
        """The edges at these places in the order of arrival. The table shares this store's memory."""
        accepted = np.ones(len(rows), bool) if accepted is None else accepted
        return EdgeTable(self._edges.rows, self._full.rows, rows, accepted)


@dataclass(frozen=True, eq=False)
class EdgeTable(LazySequence[MapEdge]):
    """The fields of `MapEdge` as arrays, each made when it is asked for. `take` a part first, to bound their size."""

    _edges: NDArray[Any]
    _full: Matrix
    _rows: Ids
    accepted: NDArray[np.bool_]

    @classmethod
    def of(cls, edges: Sequence[MapEdge]) -> EdgeTable:
        if isinstance(edges, EdgeTable):
            return edges
        return EdgeStore(edges).table(np.arange(len(edges)), np.array([edge.accepted for edge in edges], bool))

    def __len__(self) -> int:
        return len(self._rows)

    def take(self, chosen: slice | NDArray[Any]) -> EdgeTable:
        return replace(self, _rows=self._rows[chosen], accepted=self.accepted[chosen])

    @property
    def from_ids(self) -> Ids:
        return self._column("from_id")

    @property
    def to_ids(self) -> Ids:
        return self._column("to_id")

    @property
    def loop_ids(self) -> Ids:
        """`NO_LOOP` for odometry."""
        return self._column("loop_id")

    @property
    def poses(self) -> Matrix:
        return self._column("pose")

    @property
    def covariances(self) -> Matrix:
        covariances, full = self._column("variances")[:, :, None] * np.eye(6), self._column("full")
        covariances[full != _DIAGONAL] = self._full[full[full != _DIAGONAL]]
        return covariances

    def _column(self, name: str) -> NDArray[Any]:
        return self._edges[name][self._rows]

    def _item(self, index: int) -> MapEdge:
        from_id, to_id, loop_id, pose, variances, full = self._edges[self._rows[index]].item()
        covariance = np.diag(variances) if full == _DIAGONAL else self._full[full].copy()
        loop_id = None if loop_id == NO_LOOP else loop_id
        return MapEdge(from_id, to_id, tuple(pose.tolist()), covariance, loop_id, bool(self.accepted[index]))
