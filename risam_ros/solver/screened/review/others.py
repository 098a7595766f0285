"""The factors of a review that are neither odometry nor loops, linearised and whitened."""

from collections.abc import Sequence

import gtsam
import numpy as np
from scipy import sparse

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.compat import dims
from risam_ros.solver.engine import Measurement
from risam_ros.solver.gtsam_errors import GTSAM_ERRORS
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.screened.smoothing.skeleton import BETWEEN
from risam_ros.solver.variables import factor_graph

from .positions import Positions
from .posterior import UnsolvableError

_CONSTRAINT_SIGMA = 1e-4


class Others:
    """The columns are `axes` of each pose in `index`, and then the other variables by their keys."""

    def __init__(
        self,
        judged: Sequence[Measurement],
        trusted: Sequence[Measurement],
        index: dict[int, int],
        axes: Indices,
        start: tuple[Matrix, gtsam.Values],
    ) -> None:
        measurements, (poses, others) = [*judged, *trusted], start
        firsts = np.cumsum([0, *(m.factor.dim() for m in measurements)])
        shapes = [
            m.hint.position.gains.shape if m.hint.position and {*m.keys[:2]} <= index.keys() else ()
            for m in measurements
        ]
        plain = [m for m, shape in zip(measurements, shapes, strict=True) if not shape]
        self._graph, self._size = factor_graph(m.factor for m in plain), int(firsts[-1])
        self._plain_rows = np.flatnonzero(np.repeat([not shape for shape in shapes], np.diff(firsts)))
        self._poses = {key: index[key] for m in plain for key in m.keys if key in index}
        sizes, self.columns = dims(others), len(index) * len(axes)
        self._spans: dict[int, slice] = {}
        for key in sorted(sizes):
            self._spans[key] = slice(self.columns, self.columns + sizes[key])
            self.columns += sizes[key]

        within = np.full(3 if poses.shape[1] == 3 else 6, -1)
        within[axes] = np.arange(len(axes))
        of_key = {key: np.where(within < 0, -1, within + len(axes) * place) for key, place in self._poses.items()}
        of_key |= {key: np.arange(span.start, span.stop) for key, span in self._spans.items()}
        of_key = {key: of_key[key] for m in plain for key in m.keys}
        self._column_of = np.concatenate([np.empty(0, int), *(of_key[key] for key in sorted(of_key))])
        self._stiffness = np.concatenate([np.empty(0), *map(_stiffness, plain)])
        alike = [np.flatnonzero([each == shape for each in shapes]) for shape in dict.fromkeys(filter(None, shapes))]
        self._positions = [
            Positions([measurements[i] for i in each], firsts[each], index, self._spans) for each in alike
        ]
        is_motion = [type(m.factor) in BETWEEN.values() for m in trusted]
        self.is_motion = np.repeat(np.array(is_motion, bool), [m.factor.dim() for m in trusted])
        """For each row of the trusted ones, whether it is of a between factor, whose noise goes with the odometry's."""

    def linearize(self, poses: Matrix, others: gtsam.Values) -> tuple[sparse.csr_matrix, Matrix]:
        residual, shape = np.zeros(self._size), (self._size, self.columns)
        if not self._size:
            return sparse.csr_matrix(shape), residual
        parts = [self._by_gtsam(poses, others, residual)] if len(self._plain_rows) else []
        for positions in self._positions:
            blocks, residual[positions.rows] = positions.linearize(poses, others)
            parts.append(
                tuple(
                    each.ravel()
                    for each in np.broadcast_arrays(blocks, positions.rows[:, :, None], positions.columns[:, None])
                )
            )
        entries, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        if not np.isfinite(entries).all():
            raise UnsolvableError
        return sparse.csr_matrix((entries, (rows, columns)), shape), residual

    def retract(self, others: gtsam.Values, step: Matrix) -> gtsam.Values:
        delta = gtsam.VectorValues()
        for key, span in self._spans.items():
            delta.insert(key, step[span])
        return others.retract(delta)

    def _by_gtsam(self, poses: Matrix, others: gtsam.Values, residual: Matrix) -> tuple[np.ndarray, ...]:
        """Entries, with their rows and columns. It fills in those rows of `residual`."""
        values = gtsam.Values(others)
        for key, place in self._poses.items():
            lie.insert(values, key, lie.to_pose(poses[place]))
        try:
            rows, columns, entries = self._graph.linearize(values).sparseJacobian_()
            rows, columns = rows.astype(np.int32) - 1, columns.astype(np.int32) - 1
            entries, rows = entries * self._stiffness[rows], self._plain_rows[rows]
            is_target = columns == len(self._column_of)
            residual[rows[is_target]] = -entries[is_target]
            columns = np.r_[self._column_of, -1][columns]
        except (*GTSAM_ERRORS, ValueError, IndexError) as error:
            raise UnsolvableError from error
        return tuple(each[columns >= 0] for each in (entries, rows, columns))


def _stiffness(measurement: Measurement) -> Matrix:
    """GTSAM leaves the rows of a hard constraint unwhitened."""
    factor, stiffness = measurement.factor, np.ones(measurement.factor.dim())
    if measurement.id >= 0 and measurement.trusted and isinstance(factor, gtsam.NoiseModelFactor):
        noise = factor.noiseModel()
        if isinstance(noise, gtsam.noiseModel.Constrained):
            stiffness[noise.sigmas() == 0] = 1 / _CONSTRAINT_SIGMA
    return stiffness
