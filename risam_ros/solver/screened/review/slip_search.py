"""Finds the stretch of odometry whose slip would best explain a run of loops.

In a slip, each step of one stretch is wrong by a common multiple of what it could have been wrong by: along its own
direction, about the vertical, or both. Every stretch is scored by the marginal likelihood of the graph with the run in.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from risam_ros.solver.arrays import Indices, Matrix, ranges
from risam_ros.solver.results import Slip
from risam_ros.solver.screened.screening.candidate import Candidate
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.screened.smoothing.odometry import Chain
from risam_ros.solver.screened.smoothing.skeleton import Skeleton

from .trial import Trial

_PARTS = 96
"""The odometry is cut into about so many parts, finest where the run pulls hardest. A stretch is a range of parts."""
_TURN_PER_METRE, _TURN_PER_SECOND = 0.02, 0.003
"""Radians by which a heading can slip, besides the turn that was measured."""
_AMPLITUDES = (1.0, 4.0)
"""Sigmas of the common multiple: as the motion allows, and now and then well beyond."""
_MOST_BACKWARDS = 1.3
"""A robot can fail to move, but it does not go backwards. The margin is for the error of the fit."""
_MOST_FORWARDS, _MOST_FORWARDS_UNTIMED = 2.0, 6.0
"""Unseen motion, in what the robot usually covers in that time, or without times in that many steps."""
_LEAST_EXPLAINED = 0.7
_PRICE_PER_STEP = 0.02
"""Nats. Accidents are brief."""
_SHARPEST = 100.0
"""A real slip is not even along its stretch, so a better fit counts for at most so many nats in all."""


@dataclass(eq=False)
class Loosening:
    chain: Chain
    slack: dict[int, Matrix]
    """Covariance for each step."""
    slip: Slip
    run: list[Candidate]
    """The loops that it lets in."""
    price: float
    """For its length."""

    def apply(self, sign: int = 1) -> None:
        for step, covariance in self.slack.items():
            total = self.chain.slack.get(step, 0) + sign * covariance
            if np.abs(total).max() > 1e-9 * np.abs(covariance).max():
                self.chain.slack[step] = total
            else:
                del self.chain.slack[step]


def find_slip(
    trial: Trial, run: list[Candidate], skeleton: Skeleton, variance: float, strain: float | None = None
) -> Loosening | None:
    """None unless a slip explains most of `strain`: a chi-square, by default that which `run` adds to the graph."""
    chain = skeleton.chain
    effects = _Effects(trial, skeleton)
    if not len(effects.steps):
        return None
    posterior = trial.point.posterior(trial.with_(run))
    residual = posterior.residual + posterior.jacobian @ posterior.step
    if strain is None:
        strain = residual.dot(residual) - trial.point.chi2().dot(trial.weights)
    # Parts of equal pull, so that no resolution is spent on odometry that the run does not strain.
    pull = np.abs(effects.matrix @ residual).reshape(2, -1)
    load = (pull / (pull.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0) + 0.2 / pull.shape[1]
    parts = np.unique(np.floor((load.cumsum() - load) / load.sum() * _PARTS), return_inverse=True)[1]
    count = parts[-1] + 1
    summed = sparse.csr_matrix((np.ones(2 * len(parts)), (np.r_[parts, parts + count], np.arange(2 * len(parts)))))
    columns = summed @ effects.matrix
    resistance = (columns @ columns.T).toarray() - posterior.covariance(columns @ posterior.jacobian)
    first, last = np.triu_indices(count)
    log_weights, amounts, explained = _fit(columns @ residual / variance, resistance / variance, first, last)

    allowed, measured = (np.r_[0, np.bincount(parts, each).cumsum()] for each in (effects.reach[0], effects.lengths))
    backwards = -amounts[:, 0] * (allowed[last + 1] - allowed[first])
    log_weights[backwards > _MOST_BACKWARDS * (measured[last + 1] - measured[first])] = -np.inf
    log_weights[amounts[:, 0] > (_MOST_FORWARDS if effects.is_timed else _MOST_FORWARDS_UNTIMED)] = -np.inf
    steps = np.r_[0, np.bincount(parts).cumsum()]
    prices = _PRICE_PER_STEP * (steps[last + 1] - steps[first])
    log_weights = log_weights / max(log_weights.max() / _SHARPEST, 1) - prices
    best = int(log_weights.argmax())
    if not np.isfinite(log_weights[best]) or explained[best] * variance < _LEAST_EXPLAINED * strain:
        return None
    # Each step is loosened by what it is expected to have slipped, over all the stretches that could be the one.
    weights = np.exp(log_weights - log_weights[best])
    shares = np.abs(amounts) * (weights / weights.sum())[:, None]
    expected = [
        (np.bincount(first, s, count + 1) - np.bincount(last + 1, s, count + 1)).cumsum()[parts] for s in shares.T
    ]
    sizes = np.maximum(expected, 0) * effects.reach
    variances = sizes * sizes.sum(axis=1, keepdims=True)
    slack = np.einsum("kn,kni,knj->nij", variances, effects.directions, effects.directions)
    is_loose = slack.trace(axis1=1, axis2=2) > 1e-3 * slack.trace(axis1=1, axis2=2).max()
    chosen = (parts >= first[best]) & (parts <= last[best])
    metres, radians = (amounts[best] * effects.reach[:, chosen].sum(axis=1)).tolist()
    slip = Slip(chain.keys[effects.steps[chosen][0] - 1], chain.keys[effects.steps[chosen][-1]], metres, radians)
    loose = dict(zip(effects.steps[is_loose].tolist(), slack[is_loose], strict=True))
    return Loosening(chain, loose, slip, run, float(prices[best]))


def _fit(pull: Matrix, resistance: Matrix, first: Indices, last: Indices) -> tuple[Matrix, Matrix, Matrix]:
    """For each stretch: its log likelihood, the likeliest multiples of length and turn, and the chi-square gained."""
    count = len(pull) // 2
    sums = np.pad(pull.reshape(2, count).cumsum(axis=1), ((0, 0), (1, 0)))
    pulls = (sums[:, last + 1] - sums[:, first]).T
    table = np.pad(resistance.reshape(2, count, 2, count).cumsum(axis=1).cumsum(axis=3), ((0, 0), (1, 0)) * 2)
    end = last + 1
    gram = table[:, end, :, end] - table[:, first, :, end] - table[:, end, :, first] + table[:, first, :, first]
    options = []
    for amplitude in _AMPLITUDES:
        for kinds in ([1, 0], [0, 1], [1, 1]):
            sigmas = amplitude * np.array(kinds)
            information = gram * np.outer(sigmas, sigmas) + np.eye(2)
            amounts = np.linalg.solve(information, (pulls * sigmas)[:, :, None])[:, :, 0] * sigmas
            explained = (amounts * pulls).sum(axis=1)
            occam = np.log(np.maximum(np.linalg.det(information), 1)) / 2 + np.log(amplitude * sum(kinds))
            options.append(np.column_stack([explained / 2 - occam, amounts, explained]))
    stacked = np.array(options)
    best = stacked[stacked[:, :, 0].argmax(axis=0), np.arange(len(first))]
    return best[:, 0], best[:, 1:3], best[:, 3]


class _Effects:
    """What a slip of each step by its `reach`, in length and then in turn, would take off the whitened residuals."""

    def __init__(self, trial: Trial, skeleton: Skeleton) -> None:
        chain, batch = skeleton.chain, trial.batch
        starts, stops, places = trial.edges_of(skeleton)
        self.steps, owners = ranges(starts + 1, stops + 1)
        if not len(self.steps):
            return
        self._measure_motion(chain)
        edges = [skeleton.edges[stop] for stop in stops.tolist()]
        whiten = np.array([edge.factor.noiseModel().R() for edge in edges])[owners]
        to_residual = whiten @ lie.adjoint(lie.inverse(chain.reckoned[stops])[owners] @ chain.reckoned[self.steps])
        entries = np.einsum("nij,knj->kni", to_residual, self.directions * self.reach[:, :, None])
        rows = batch.rows(places[owners])
        starts = np.arange(0, entries.size + 1, chain.dim)
        self.matrix = sparse.csr_matrix((entries.ravel(), np.tile(rows, 2), starts), (len(starts) - 1, batch.ends[-1]))

    def _measure_motion(self, chain: Chain) -> None:
        turn, shift = lie.ROTATION[chain.dim], lie.TRANSLATION[chain.dim]
        poses, seconds = chain.reckoned[self.steps], chain.hints(self.steps)["duration_s"].astype(float)
        twists = lie.log(lie.inverse(chain.reckoned[self.steps - 1]) @ poses)
        self.lengths = np.linalg.norm(twists[:, shift], axis=1)
        moving = self.lengths >= np.median(self.lengths)
        speed = np.median(self.lengths[moving] / seconds[moving].clip(1e-3)) if seconds.all() else 0.0
        self.is_timed = bool(speed)
        usual = speed * seconds if speed else np.median(self.lengths[moving])
        self.directions = np.zeros((2, len(poses), chain.dim))
        # Where the odometry saw next to no motion, the robot is taken to have gone the way that it usually does.
        heading = twists[:, shift] + 0.1 * twists[:, shift].mean(axis=0)
        self.directions[0, :, shift] = heading / (np.linalg.norm(heading, axis=1, keepdims=True) + 1e-300)
        self.directions[1, :, turn] = 1 if chain.dim == 3 else _vertical(poses[:, :3, :3], twists[:, turn])
        turned = np.linalg.norm(twists[:, turn], axis=1) + _TURN_PER_METRE * self.lengths + _TURN_PER_SECOND * seconds
        self.reach = np.array([np.maximum(self.lengths, usual), turned])


def _vertical(rotations: Matrix, turns: Matrix) -> Matrix:
    """The axis that the robot mostly turns about, in the frame of each step."""
    axes = np.einsum("nij,nj->ni", rotations, turns)
    axis = np.linalg.eigh(axes.T @ axes + np.diag([0, 0, 1e-2]))[1][:, -1]
    return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]) @ rotations)
