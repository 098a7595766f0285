"""Fits the noise that the caller only assumed, by the marginal likelihood of the graph."""

import math
from collections.abc import Generator

import numpy as np
from scipy import sparse

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.hints import Axes
from risam_ros.solver.screened.smoothing.noise import scaled
from risam_ros.solver.screened.smoothing.skeleton import Skeleton

from .batch import Posterior
from .trial import Trial

_PRICE_OF_LESS, _PRICE_OF_MORE = 0.7, 2.0
"""Nats for each factor of e from the first guess. More noise lets more in, so it takes more evidence."""
_LOWEST, _HIGHEST = math.log(2e-3), math.log(30)
TILT, LEVEL = 2, math.log(1e-3)
"""The odometry's tilt among the six scales, and its value for odometry that knows gravity."""
_NATS_FOR_LEVEL = 5.0
_STRIDES = (math.log(4), math.log(2), math.log(2) / 2)
_LEAST_GAIN = 0.05


class NoiseFit:
    """The likelihood as a function of six scales: translation, yaw and tilt, for odometry and then for loops."""

    def __init__(self, trial: Trial, skeletons: list[Skeleton]) -> None:
        batch, dim = trial.batch, skeletons[0].chain.dim
        places: list[int] = []
        parts, bases = [], [Axes(*row) for row in np.eye(4)[:, 1:].tolist()]
        for skeleton in (each for each in skeletons if each.chain.dim == dim and each.edges):
            starts, ends, own = trial.edges_of(skeleton)
            if len(own):
                places += own.tolist()
                parts.append([skeleton.compounded(starts, ends, base) for base in bases])
        # An edge's covariance is a fixed part, plus a part for each group of axes times the square of its scale.
        compounded = np.concatenate([np.zeros((4, 0, dim, dim)), *parts], axis=1)
        self._fixed, self._parts = compounded[0], compounded[1:] - compounded[0]
        loops = [c for c in trial.accepted if c.is_assumed and len(c.given.covariance) == dim]
        self._loops = np.array([c.given.covariance / c.weight for c in loops]).reshape(-1, dim, dim)
        self._assumed = np.array([c.given.hint.assumed for c in loops], bool).reshape(-1, 3)
        self._up = np.array([c.given.hint.up for c in loops]).reshape(-1, 3)
        self.free = np.r_[np.abs(self._parts).sum(axis=(1, 2, 3)) > 0, self._assumed.any(axis=0)]
        self.free[-1] &= dim == 6

        learnt = np.r_[places, trial.places(loops)].astype(np.int64)
        rows, roots = batch.rows(learnt), np.repeat(np.sqrt(trial.weights), batch.sizes)
        whiten = np.array([batch.measurements[index].factor.noiseModel().R() for index in learnt]).reshape(-1, dim, dim)
        unwhiten = _block_diagonal(np.linalg.inv(whiten))
        self._jacobian, self._residual = unwhiten @ trial.point.jacobian[rows], unwhiten @ trial.point.residual[rows]
        others = np.setdiff1d(np.arange(len(roots)), rows)
        self._other_jacobian = sparse.diags(roots[others]) @ trial.point.jacobian[others]
        self._other_residual = (roots * trial.point.residual)[others]

    def score(self, log_scales: Matrix) -> float:
        scales = np.exp(log_scales)
        odometry = self._fixed + np.tensordot(scales[:3] ** 2, self._parts, 1)
        roots = np.linalg.cholesky(
            np.concatenate([odometry, scaled(self._loops, self._assumed, self._up, Axes(*scales[3:]))])
        )
        whiten = _block_diagonal(np.linalg.inv(roots))
        jacobian = sparse.vstack([whiten @ self._jacobian, self._other_jacobian], format="csr")
        posterior = Posterior(jacobian, np.r_[whiten @ self._residual, self._other_residual])
        return float(posterior.log_likelihood() - np.log(roots.diagonal(axis1=1, axis2=2)).sum()) - _price(log_scales)

    def best(self, start: Matrix) -> Generator[None, None, Matrix]:
        """A pattern search from `start`, one scale at a time and with ever shorter strides."""
        point = start.clip(_LOWEST)
        score = self.score(point)
        for stride in _STRIDES:
            for axis in np.flatnonzero(self.free):
                for sign in (-1, 1):
                    before = point
                    while _LOWEST <= point[axis] + sign * stride <= _HIGHEST:
                        yield
                        trial = point + sign * stride * np.eye(6)[axis]
                        if (new := self.score(trial)) < score + _LEAST_GAIN:
                            break
                        point, score = trial, new
                    if point is not before:
                        break
        return point

    def levelled(self, best: Matrix) -> Matrix:
        """With no drift in tilt, if that fits as well as any, and clearly better than tilt that drifts as yaw does."""
        level, like_yaw = best.copy(), best.copy()
        level[TILT], like_yaw[TILT] = LEVEL, max(best[TILT - 1], best[TILT])
        level_fit, best_fit, like_yaw_fit = (self.score(each) + _price(each) for each in (level, best, like_yaw))
        return level if level_fit > best_fit - 1 and level_fit > like_yaw_fit + _NATS_FOR_LEVEL else best


def _price(log_scales: Matrix) -> float:
    return float(np.maximum(_PRICE_OF_MORE * log_scales, -_PRICE_OF_LESS * log_scales).sum())


def _block_diagonal(blocks: Matrix) -> sparse.csr_matrix:
    count, size = blocks.shape[:2]
    return sparse.bsr_matrix((blocks, np.arange(count), np.arange(count + 1)), (count * size,) * 2).tocsr()
