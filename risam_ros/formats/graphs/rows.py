"""Poses and edges as the rows of a g2o file. GTSAM's objects take far more memory, and are slow to write."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from typing import TypeVar

import gtsam
import numpy as np
from numpy.typing import ArrayLike, NDArray

from risam_ros.mapping.model.geometry import Matrix, rows_from_matrices, rows_from_planar, swap_blocks, to_pose3

from .pose_graph import GraphEdge, GtsamPose

Item = TypeVar("Item")
Keys = NDArray[np.uint64]
BATCH = 2048
"""Rows that are worked on together, which bounds the memory for temporaries."""


class PoseRows(Mapping[int, GtsamPose]):
    """Poses by key. A row of `numbers` is as in g2o: x y heading, or x y z qx qy qz qw."""

    def __init__(self, ids: Keys, numbers: Matrix) -> None:
        self.ids, self.numbers = ids, numbers

    @classmethod
    def of(cls, poses: Mapping[int, GtsamPose]) -> PoseRows:
        if isinstance(poses, PoseRows):
            return poses
        return cls(np.fromiter(poses, np.uint64, len(poses)), _numbers_of(poses.values()))

    @property
    def planar(self) -> bool:
        return self.numbers.shape[1] == 3

    @property
    def rows(self) -> Matrix:
        """x y z qx qy qz qw, also in a planar map."""
        return rows_from_planar(self.numbers) if self.planar else self.numbers

    def index(self, keys: ArrayLike) -> NDArray[np.intp]:
        """The row of each key. All must be in the table."""
        return self._order[np.searchsorted(self.ids, np.asarray(keys, np.uint64), sorter=self._order)]

    def __getitem__(self, key: int) -> GtsamPose:
        return _pose_of(self.numbers[self._row_of[key]])

    def __iter__(self) -> Iterator[int]:
        return iter(self.ids.tolist())

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def _order(self) -> NDArray[np.intp]:
        return np.argsort(self.ids, kind="stable")

    @cached_property
    def _row_of(self) -> dict[int, int]:
        return {key: row for row, key in enumerate(self)}


@dataclass(frozen=True, slots=True, eq=False)
class EdgeRows:
    """Iterating gives each as a `GraphEdge`."""

    ends: Keys
    """Two keys in each row."""
    numbers: Matrix
    """The pose, then the upper triangle of the information matrix, as in g2o."""
    odometry: NDArray[np.bool_]

    @classmethod
    def of(cls, edges: Iterable[GraphEdge]) -> EdgeRows:
        if isinstance(edges, EdgeRows):
            return edges
        edges = list(edges)
        planar = not edges or len(edges[0].information) == 3
        table = cls.empty(len(edges), planar)
        for rows, batch in batches(edges):
            information = np.array([edge.information for edge in batch])
            table.ends[rows] = [(edge.key_from, edge.key_to) for edge in batch]
            table.odometry[rows] = [edge.odometry for edge in batch]
            poses = _numbers_of([edge.pose for edge in batch])
            table.measure(rows, poses, information if planar else swap_blocks(information))
        return table

    @classmethod
    def empty(cls, size: int, planar: bool) -> EdgeRows:
        return cls(np.empty((size, 2), np.uint64), np.empty((size, 3 + 6 if planar else 7 + 21)), np.empty(size, bool))

    @property
    def planar(self) -> bool:
        return self.numbers.shape[1] == 3 + 6

    def measure(self, rows: slice, poses: Matrix, information: Matrix) -> None:
        """Fill in those rows' numbers. The information matrices have translation first."""
        self.numbers[rows] = np.hstack([poses, information[(slice(None), *np.triu_indices(information.shape[1]))]])

    def __iter__(self) -> Iterator[GraphEdge]:
        dof, width = (3, 3) if self.planar else (6, 7)
        upper = np.triu_indices(dof)
        for (a, b), numbers, odometry in zip(self.ends.tolist(), self.numbers, self.odometry.tolist(), strict=True):
            matrix = np.empty((dof, dof))
            matrix[upper] = matrix.T[upper] = numbers[width:]
            yield GraphEdge(a, b, _pose_of(numbers[:width]), matrix if self.planar else swap_blocks(matrix), odometry)

    def __len__(self) -> int:
        return len(self.ends)


def batches(items: Iterable[Item]) -> Iterator[tuple[slice, list[Item]]]:
    """A few items at a time, with their places among all."""
    start, rest = 0, iter(items)
    while batch := list(islice(rest, BATCH)):
        yield slice(start, start := start + len(batch)), batch


def stacked_rows(rows: Sequence[Sequence[float]], width: int) -> Matrix:
    """Faster than `np.array`, and of the right shape with no rows too."""
    return np.fromiter(chain.from_iterable(rows), float, len(rows) * width).reshape(-1, width)


def _numbers_of(poses: Collection[GtsamPose]) -> Matrix:
    planar = isinstance(next(iter(poses), None), gtsam.Pose2)
    numbers = np.empty((len(poses), 3 if planar else 7))
    for rows, batch in batches(poses):
        if planar:
            numbers[rows] = stacked_rows([(pose.x(), pose.y(), pose.theta()) for pose in batch], 3)
        else:
            matrices = np.array([pose.matrix() for pose in batch])
            numbers[rows] = rows_from_matrices(matrices[:, :3, :3], matrices[:, :3, 3])
    return numbers


def _pose_of(numbers: Matrix) -> GtsamPose:
    return gtsam.Pose2(*numbers.tolist()) if len(numbers) == 3 else to_pose3(tuple(numbers.tolist()))
