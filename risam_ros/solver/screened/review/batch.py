"""The whole graph as one sparse least-squares problem, in which any factor can be given any weight."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import gtsam
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from risam_ros.solver.arrays import Indices, Matrix, ranges
from risam_ros.solver.compat import dims
from risam_ros.solver.engine import Measurement
from risam_ros.solver.gtsam_errors import GTSAM_ERRORS
from risam_ros.solver.variables import factor_graph

_DAMPING = 1e-14
"""Of the diagonal. It keeps the pivots positive where nothing holds a piece of the graph."""
_CONSTRAINT_WEIGHT = 1e8
_CONVERGED = 0.02
"""The chi-square that one more step would gain, in the units of the real noise."""
_MOST_ITERATIONS = 12


class UnsolvableError(Exception):
    """The batch problem is singular or not finite. The review is then dropped, and the map stays as it was."""


class Batch:
    def __init__(self, measurements: Sequence[Measurement], values: gtsam.Values) -> None:
        self.measurements = measurements
        self._graph = factor_graph(m.factor for m in measurements)
        self.ends = np.cumsum([m.factor.dim() for m in measurements])
        """Where each factor's rows end."""
        self.sizes = np.diff(self.ends, prepend=0)
        sizes = dims(values)
        self._keys = sorted(sizes)
        self._splits = np.cumsum([0, *(sizes[key] for key in self._keys)]).tolist()
        self._stiffness = np.ones(self.ends[-1])
        for m, end in zip(measurements, self.ends.tolist(), strict=True):
            if m.id >= 0 and m.trusted and isinstance(m.factor, gtsam.NoiseModelFactor):
                noise = m.factor.noiseModel()
                if isinstance(noise, gtsam.noiseModel.Constrained):
                    self._stiffness[end - m.factor.dim() : end][noise.sigmas() == 0] = _CONSTRAINT_WEIGHT**0.5

    def rows(self, factors: Indices) -> Indices:
        return ranges(self.ends[factors] - self.sizes[factors], self.ends[factors])[0]

    def linearize(self, values: gtsam.Values) -> Linearization:
        try:
            rows, columns, entries = self._graph.linearize(values).sparseJacobian_()
            rows, columns = rows.astype(np.int32) - 1, columns.astype(np.int32) - 1
            entries *= self._stiffness[rows]
            is_target, residual = columns == self._splits[-1], np.zeros(self.ends[-1])
            residual[rows[is_target]] = -entries[is_target]
            kept, shape = ~is_target, (len(residual), self._splits[-1])
            jacobian = sparse.csr_matrix((entries[kept], (rows[kept], columns[kept])), shape)
        except (*GTSAM_ERRORS, ValueError, IndexError) as error:
            raise UnsolvableError from error
        if not np.isfinite(entries).all():
            raise UnsolvableError
        return Linearization(self, values, jacobian, residual)

    def retract(self, values: gtsam.Values, step: Matrix) -> gtsam.Values:
        delta = gtsam.VectorValues()
        for key, start, end in zip(self._keys, self._splits, self._splits[1:], strict=False):
            delta.insert(key, step[start:end])
        return values.retract(delta)


@dataclass(frozen=True, eq=False)
class Linearization:
    """Whitened, and with every factor at full weight."""

    batch: Batch
    values: gtsam.Values
    jacobian: sparse.csr_matrix
    residual: Matrix

    def chi2(self, step: Matrix | None = None) -> Matrix:
        """Of each factor, here or as the linear model has it after a step."""
        residual = self.residual if step is None else self.residual + self.jacobian @ step
        return np.asarray(np.add.reduceat(residual**2, self.batch.ends - self.batch.sizes))

    def posterior(self, weights: Matrix) -> Posterior:
        roots, jacobian = np.repeat(np.sqrt(weights), self.batch.sizes), self.jacobian.copy()
        jacobian.data *= np.repeat(roots, np.diff(jacobian.indptr))
        return Posterior(jacobian, roots * self.residual)

    def moved(self, step: Matrix) -> Linearization:
        return self.batch.linearize(self.batch.retract(self.values, step))

    def converged(self, weights: Matrix, variance: float) -> Generator[None, None, Linearization]:
        point = self
        for _ in range(_MOST_ITERATIONS):
            yield
            posterior = point.posterior(weights)
            point = point.moved(posterior.step)
            if posterior.gain < _CONVERGED * variance * max(len(weights) ** 0.5, 10):
                break
        return point


class Posterior:
    """The Gaussian over a step from the linearisation point."""

    def __init__(self, jacobian: sparse.csr_matrix, residual: Matrix) -> None:
        self.jacobian, self.residual = jacobian, residual
        transposed, places = jacobian.T, np.arange(jacobian.shape[1] + 1, dtype=np.int32)
        information = (transposed @ jacobian).tocsc()
        # This diagonal matrix takes a fraction of the time that `sparse.diags` does.
        information += sparse.csc_matrix((information.diagonal() * _DAMPING + 1e-14, places[:-1], places))
        try:
            self._factors = splu(information, "MMD_AT_PLUS_A", 0.0, 1, 4, {"SymmetricMode": True})
        except RuntimeError as error:
            raise UnsolvableError from error
        gradient = transposed @ residual
        self.step: Matrix = -self._factors.solve(gradient)
        self.gain = -float(self.step.dot(gradient))
        if not np.isfinite(self.gain):
            raise UnsolvableError

    def covariance(self, rows: sparse.csr_matrix) -> Matrix:
        """Of these linear functions of the step."""
        covariance = rows @ self._factors.solve(rows.T.toarray(order="F"))
        return np.asarray(covariance + covariance.T) / 2

    def log_likelihood(self) -> float:
        """Of the whitened measurements with the variables integrated out, but for a constant."""
        chi2 = float(np.square(self.residual + self.jacobian @ self.step).sum())
        return -(chi2 + float(np.log(np.abs(self._factors.U.diagonal())).sum())) / 2
