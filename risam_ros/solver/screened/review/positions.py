"""Linearises many factors that each measure a point's position, in NumPy. Through GTSAM each is a call into Python."""

from collections.abc import Mapping, Sequence

import gtsam
import numpy as np

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.smoothing import lie


class Positions:
    """Measurements with a `Position` in their hints, all of one shape."""

    def __init__(
        self,
        measurements: Sequence[Measurement],
        first_rows: Indices,
        index: dict[int, int],
        spans: Mapping[int, slice],
    ) -> None:
        hints = [m.hint.position for m in measurements if m.hint.position]
        points, self._measured, self._gains = map(np.array, zip(*hints, strict=True))
        self._points = np.pad(points, ((0, 0), (0, 1)), constant_values=1)[:, :, None]
        self._whiten = np.array([m.factor.noiseModel().R() for m in measurements])
        self._poses = np.array([[index[key] for key in m.keys[:2]] for m in measurements])
        self._offset_keys, places = np.unique(
            np.array([m.keys[2:] for m in measurements], np.uint64), return_inverse=True
        )
        self._offsets = places.reshape(len(measurements), -1)

        count, rows, size = len(measurements), self._measured.shape[1], self._gains.shape[-1]
        self._generators = lie.generators(3 if points.shape[1] == 2 else 6)
        dim, firsts = len(self._generators), np.array([spans[key].start for key in self._offset_keys.tolist()], int)
        columns = dim * self._poses[:, :, None] + np.arange(dim), firsts[self._offsets][:, :, None] + np.arange(size)
        self.rows: Indices = first_rows[:, None] + np.arange(rows)
        self.columns: Indices = np.hstack([each.reshape(count, -1) for each in columns])

    def linearize(self, poses: Matrix, others: gtsam.Values) -> tuple[Matrix, Matrix]:
        """For each, its whitened block of the Jacobian, at `rows` and `columns`, and its residual."""
        (count, rows), generators = self._measured.shape, self._generators
        between = lie.inverse(poses[self._poses[:, 0]]) @ poses[self._poses[:, 1]]
        seen = between @ self._points
        offsets = np.array([others.atVector(key) for key in self._offset_keys.tolist()])[self._offsets]
        residuals = seen[:, :rows, 0] - self._measured + np.einsum("nkrs,nks->nr", self._gains, offsets)
        by_frame = -np.einsum("dij,nj->nid", generators, seen[:, :, 0])
        by_body = between @ np.einsum("dij,nj->nid", generators, self._points[:, :, 0])
        by_offsets = self._gains.swapaxes(1, 2).reshape(count, rows, -1)
        blocks = np.concatenate([by_frame[:, :rows], by_body[:, :rows], by_offsets], axis=2)
        return self._whiten @ blocks, (self._whiten @ residuals[:, :, None])[:, :, 0]
