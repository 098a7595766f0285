"""The Gaussian over a step from a linearisation point, by one sparse factorisation."""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from risam_ros.solver.arrays import Indices, Matrix

PROBES = 24
"""Draws of the noise that are passed through the solve. They give every factor's leverage to about a quarter, for the
cost of one more factorisation. They only choose which changes are tried, and the sums that fit the scales."""
_DAMPING = 1e-14
"""Of the diagonal. It keeps the pivots positive."""


class UnsolvableError(Exception):
    """The batch problem is singular or not finite. That start is then dropped."""


class Posterior:
    def __init__(self, whiten: sparse.csr_matrix, jacobian: sparse.csr_matrix, residual: Matrix) -> None:
        self.whiten, self.raw_jacobian = whiten, jacobian
        self.jacobian = whiten @ jacobian
        transposed, places = self.jacobian.T, np.arange(jacobian.shape[1] + 1, dtype=np.int32)
        information = (transposed @ self.jacobian).tocsc()
        # This diagonal matrix takes a fraction of the time that `sparse.diags` does.
        information += sparse.csc_matrix((information.diagonal() * _DAMPING + 1e-14, places[:-1], places))
        try:
            self._factors = splu(information, "MMD_AT_PLUS_A", 0.0, 1, 4, {"SymmetricMode": True})
        except RuntimeError as error:
            raise UnsolvableError from error
        gradient = transposed @ (whiten @ residual)
        self.step: Matrix = -self._factors.solve(gradient)
        self.gain = -float(self.step.dot(gradient))
        """The fall in chi-square that the step promises."""
        if not math.isfinite(self.gain):
            raise UnsolvableError
        self.raw_residual: Matrix = residual + jacobian @ self.step
        self.residual: Matrix = whiten @ self.raw_residual

    @cached_property
    def probes(self) -> tuple[Matrix, Matrix]:
        """Draws of the map's error on each row, unwhitened, and of the whitened residual that noise leaves there."""
        noise = np.random.default_rng(0).standard_normal((self.jacobian.shape[0], PROBES))
        steps = self.solve(self.jacobian.T @ noise)
        return self.raw_jacobian @ steps, noise - self.jacobian @ steps

    def solve(self, columns: Matrix) -> Matrix:
        """The covariance of the step, times these."""
        return np.asarray(self._factors.solve(np.asfortranarray(columns)))

    def covariance(self, rows: sparse.spmatrix) -> Matrix:
        """Of these linear functions of the step."""
        covariance = rows @ self._factors.solve(rows.T.toarray(order="F"))
        return np.asarray(covariance + covariance.T) / 2

    def log_likelihood(self) -> float:
        """Of the whitened measurements with the variables integrated out, but for the constant of each row."""
        log_det = float(np.log(np.abs(self._factors.U.diagonal())).sum())
        return -(float(self.residual.dot(self.residual)) + log_det - len(self.step) * math.log(2 * math.pi)) / 2


def blocks_at(blocks: Matrix, rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.csr_matrix:
    """A sparse matrix with each block's first entry at that row and column."""
    down, across = np.indices(blocks.shape[1:])
    places = (rows[:, None, None] + down).ravel(), (columns[:, None, None] + across).ravel()
    return sparse.csr_matrix((blocks.ravel(), places), shape)


def block_diagonal(stacks: list[Matrix]) -> sparse.csr_matrix:
    """Of stacks of square blocks, each stack with a size of its own."""
    columns, lengths, first = [], [], 0
    for stack in stacks:
        count, size = stack.shape[:2]
        columns.append((first + np.arange(count * size).reshape(count, 1, size)).repeat(size, axis=1).ravel())
        lengths.append(np.full(count * size, size))
        first += count * size
    entries, starts = np.concatenate([stack.ravel() for stack in stacks]), np.r_[0, np.concatenate(lengths).cumsum()]
    return sparse.csr_matrix((entries, np.concatenate(columns), starts), (first, first))


def outer_mean(draws: Matrix) -> Matrix:
    """The covariance that each block of rows of the probes has."""
    return np.asarray(draws @ draws.swapaxes(1, 2) / PROBES)
