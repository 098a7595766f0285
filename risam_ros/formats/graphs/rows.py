"""Poses and edges as the rows of a g2o file. GTSAM's objects take far more memory, and are slow to write."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import gtsam
import numpy as np
from numpy.typing import ArrayLike, NDArray

from risam_ros.mapping.model.geometry import Matrix, rows_from_matrices, rows_from_planar, swap_blocks, to_pose3

from .pose_graph import GraphEdge, GtsamPose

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
        return cls(np.fromiter(poses, np.uint64, len(poses)), _numbers_of(list(poses.values())))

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
    odometry: NDArray[np.bool_]
    measurements: Callable[[slice], tuple[Matrix, Matrix]]
    """For some rows: the poses as in `PoseRows.numbers`, and the information matrices with translation first."""

    @classmethod
    def of(cls, edges: Iterable[GraphEdge]) -> EdgeRows:
        if isinstance(edges, EdgeRows):
            return edges
        listed = list(edges)

        def measurements(rows: slice) -> tuple[Matrix, Matrix]:
            poses = _numbers_of([edge.pose for edge in listed[rows]])
            information = np.array([edge.information for edge in listed[rows]], float)
            return poses, information if poses.shape[1] == 3 else swap_blocks(information)

        ends = np.array([[edge.key_from for edge in listed], [edge.key_to for edge in listed]], np.uint64).T
        return cls(ends, np.array([edge.odometry for edge in listed], bool), measurements)

    def __iter__(self) -> Iterator[GraphEdge]:
        for rows in batches(len(self)):
            columns = self.ends[rows].tolist(), *self.measurements(rows), self.odometry[rows].tolist()
            for (a, b), pose, matrix, odometry in zip(*columns, strict=True):
                yield GraphEdge(a, b, _pose_of(pose), matrix if len(pose) == 3 else swap_blocks(matrix), odometry)

    def __len__(self) -> int:
        return len(self.ends)


def batches(size: int) -> Iterator[slice]:
    return (slice(start, start + BATCH) for start in range(0, size, BATCH))


def stacked_rows(rows: Sequence[Sequence[float]], width: int) -> Matrix:
    """Faster than `np.array`, and of the right shape with no rows too."""
    return np.fromiter(chain.from_iterable(rows), float, len(rows) * width).reshape(-1, width)


def _numbers_of(poses: list[GtsamPose]) -> Matrix:
    planar = isinstance(next(iter(poses), None), gtsam.Pose2)
    numbers = np.empty((len(poses), 3 if planar else 7))
    for rows in batches(len(poses)):
        if planar:
            numbers[rows] = stacked_rows([(pose.x(), pose.y(), pose.theta()) for pose in poses[rows]], 3)
        else:
            matrices = np.array([pose.matrix() for pose in poses[rows]])
            numbers[rows] = rows_from_matrices(matrices[:, :3, :3], matrices[:, :3, 3])
    return numbers


def _pose_of(numbers: Matrix) -> GtsamPose:
    return gtsam.Pose2(*numbers.tolist()) if len(numbers) == 3 else to_pose3(tuple(numbers.tolist()))
