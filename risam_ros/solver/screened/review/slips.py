"""Slips: the far end of the odometry's tail, over one stretch, and no more than the robot could have done there."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risam_ros.solver.arrays import Indices, Matrix, ranges
from risam_ros.solver.chi2 import chi2_quantile
from risam_ros.solver.results import Slip
from risam_ros.solver.screened.model.errors import mahalanobis
from risam_ros.solver.screened.model.model import STATED, Stretch
from risam_ros.solver.screened.smoothing import lie

from .edges import Edges, summed
from .graph import Graph

_PRICE, _TAIL, _MOST_RARITY = 5.5, 2.0, 9.0
"""Minus the log prior of a slip as small as the odometry's noise. The prior of a larger one falls as a power of its
size, until it is simply a loss of track."""
_PER_FALSE_RUNS = 3.0
"""Nats more, on a large slip, for each factor of e in the front end's false runs. The more there are, the likelier
that some agree in a way that the model of false loops does not foresee, and that a slip would explain."""
_LENGTHS = (1, 2, 3, 5, 8, 16)
"""In edges."""
_SIZES = np.array(
    [
        [0.1, 0.1, 0.0],
        [0.35, 0.035, 0.0],
        [0.8, 0.08, 0.0],
        [0.1, 0.1, 0.02],
        [0.1, 0.1, 0.15],
        [0.02, 0.02, 1.0],
        [0.6, 0.6, 1.0],
    ]
)
"""Sigmas of a slip: along the way and across it, as shares of how far the robot can have gone, and of its turn."""
_ROUGH = 6.0
"""One more size, for a stretch that is merely rough: so many times its usual sigmas."""
SLIGHT_M, SLIGHT_RAD = 0.5, 0.05
"""Less than this is never called a slip."""
_FASTEST_TURN_RAD_S = 1.0
_LEAST_SHARE = 0.1
"""Of a slip's sigma, on an axis on which the robot hardly moves."""


def next_price(count: int) -> float:
    """Of one more slip, but for its rarity. Odometry that has slipped before is likelier to slip again."""
    return _PRICE - math.log1p(count) / 2


def price(slips: tuple[Stretch, ...]) -> float:
    return sum(next_price(count) + slip.rarity for count, slip in enumerate(slips))


class Stretches(NamedTuple):
    """Of a review's edges, numbered through all chains."""

    firsts: Indices
    stops: Indices


class Slipping:
    """What slips do to the edges of one review."""

    def __init__(self, graph: Graph, false_runs: int) -> None:
        self._surcharge = _PER_FALSE_RUNS * math.log(max(false_runs, 1))
        self._graph = graph
        self._firsts = np.cumsum([0, *map(len, graph.edges)])
        self._reach_m, self._seconds = (
            np.concatenate([np.empty(0), *(getattr(edges, name) for edges in graph.edges)])
            for name in ("reach_m", "seconds")
        )
        self._variances = graph.edge_parts.diagonal(0, 2, 3)
        self.shape = graph.shape() if graph.edge_count else np.ones((2, len(graph.axes)))

    def is_open(self, slip: Stretch) -> bool:
        """Whether it lies on this review's edges, and is not folded."""
        return any(edges.chain is slip.chain and slip.start >= edges.nodes[0] for edges in self._graph.edges)

    def around(self, strained: Indices, known: tuple[Stretch, ...]) -> Stretches:
        """The stretches of each length about these edges, after the known ones."""
        chains = self._firsts.searchsorted(strained, "right") - 1
        firsts = np.concatenate([np.maximum(strained - length // 2, self._firsts[chains]) for length in _LENGTHS])
        stops = np.minimum(
            firsts + np.repeat(_LENGTHS, len(strained)), np.tile(self._firsts[chains + 1], len(_LENGTHS))
        )
        spans = np.array([self._span(slip)[1:] for slip in known], int).reshape(-1, 2)
        return Stretches(*np.concatenate([spans, np.unique(np.column_stack([firsts, stops]), axis=0)]).T)

    def are_free(self, stretches: Stretches, slips: tuple[Stretch, ...]) -> NDArray[np.bool_]:
        """Whether each is clear of these slips."""
        spans = np.array([self._span(slip)[1:] for slip in filter(self.is_open, slips)], int).reshape(-1, 2)
        return np.asarray(
            ((stretches.stops[:, None] <= spans[:, 0]) | (stretches.firsts[:, None] >= spans[:, 1])).all(axis=1)
        )

    def holds(self, slips: tuple[Stretch, ...]) -> NDArray[np.bool_]:
        """For each judged measurement, whether it is a loop with an end inside one of these.

        A loosened stretch bends to fit any such loop, so that one fits is no evidence for the slip.
        """
        graph, inside = self._graph, np.zeros(len(self._graph.index), bool)
        for slip in filter(self.is_open, slips):
            _, first, stop = self._span(slip)
            inside[graph.ends[first : stop - 1]] = True
        loops = (inside[graph.starts] | inside[graph.ends])[graph.edge_count :]
        return np.r_[loops, np.zeros(len(graph.judged) - len(loops), bool)]

    def shares(self, stretches: Stretches) -> tuple[Indices, Indices, Matrix]:
        """Each edge of these stretches, its stretch, and its share of that stretch's slip."""
        edges, owners = ranges(*stretches)
        return edges, owners, self._reach_m[edges] / np.bincount(owners, self._reach_m[edges])[owners]

    def sizes(self, stretches: Stretches, scales: Matrix) -> tuple[Matrix, Matrix]:
        """For each stretch and each size of slip: the sigmas, and their rarity."""
        (edges, owners), is_angle = ranges(*stretches), self._graph.is_angle
        reach_m, seconds = np.bincount(owners, self._reach_m[edges]), np.bincount(owners, self._seconds[edges])
        along, any_way = np.sqrt(self.shape).clip(_LEAST_SHARE)
        shifts = reach_m[:, None, None] * np.maximum(_SIZES[:, :1] * along, _SIZES[:, 1:2] * any_way)
        turns = np.minimum(_SIZES[:, 2], np.where(seconds > 0, _FASTEST_TURN_RAD_S * seconds, np.inf)[:, None])
        sigmas = np.where(is_angle, turns[:, :, None] * any_way, shifts)
        usual: Matrix = np.zeros((len(reach_m), len(is_angle)))
        np.add.at(usual, owners, np.tensordot(scales**2, self._variances[:, edges], 1))
        turn, shift = (usual[:, axes].max(axis=1, keepdims=True) for axes in (is_angle, ~is_angle))
        sigmas = np.concatenate([sigmas, _ROUGH * np.sqrt(usual)[:, None]], axis=1)
        usual = np.where(is_angle, turn, shift)
        rarities = (_TAIL * np.log1p(sigmas / np.sqrt(usual)[:, None]).max(axis=2)).clip(max=_MOST_RARITY)
        # A longer stretch stands for every place within it.
        places = np.log(np.bincount(owners))[:, None] / 2
        return sigmas, rarities + self._surcharge * rarities / _MOST_RARITY - places

    def stretch(self, first: int, stop: int, sigmas: Matrix, rarity: float) -> Stretch:
        number = int(self._firsts.searchsorted(first, "right")) - 1
        edges, on_all_axes = self._graph.edges[number], np.zeros(self._graph.dim)
        start, end = edges.nodes[np.array([first, stop]) - self._firsts[number]].tolist()
        on_all_axes[self._graph.axes] = sigmas
        return Stretch(edges.chain, start, end, tuple(on_all_axes.tolist()), rarity)

    def slack(self, slips: tuple[Stretch, ...]) -> Matrix:
        """The covariance that these add to each edge."""
        slack = np.zeros((self._graph.edge_count, self._graph.dim, self._graph.dim))
        for slip in filter(self.is_open, slips):
            edges, first, _ = self._span(slip)
            steps, covariances = self._on_steps(edges, slip)
            owners = edges.nodes.searchsorted(steps)
            seen = lie.transformed(covariances, lie.inverse(edges.reckoned[owners]) @ slip.chain.reckoned[steps])
            np.add.at(slack, first + owners - owners[0], seen)
        return self._graph.on_axes(slack)

    def step_slack(self, slip: Stretch) -> Iterator[tuple[int, Matrix]]:
        steps, covariances = self._on_steps(self._span(slip)[0], slip)
        return zip(steps.tolist(), covariances, strict=True)

    def is_gross(self, slip: Stretch, residuals: Matrix, scales: Matrix) -> bool:
        """By the residuals of the edges: whether it is far beyond the odometry's noise, and beyond any that is stated.

        A lesser one cannot be placed well, so the map does best to spread it as it does all noise.
        """
        _, first, stop = self._span(slip)
        twist, parts = residuals[first:stop].sum(axis=0), self._graph.edge_parts[:, first:stop].sum(axis=1)
        limit, stated = chi2_quantile(0.999, len(twist)), np.r_[max(scales[STATED], 1), scales[1:]]
        is_beyond = mahalanobis(twist, summed(parts, scales))[0] > _ROUGH**2 * limit
        is_beyond &= mahalanobis(twist, summed(parts, stated))[0] > limit
        return bool(is_beyond and (np.abs(twist) > np.where(self._graph.is_angle, SLIGHT_RAD, SLIGHT_M)).any())

    def amount(self, slip: Stretch, poses: Matrix) -> Slip:
        """How the robot's motion on the stretch differs from its odometry, in this map."""
        edges, first, stop = self._span(slip)
        own = np.arange(first, stop) - self._firsts[self._graph.edges.index(edges)]
        nodes = poses[[self._graph.index[key] for key in edges.keys[own[0] : own[-1] + 2]]]
        moved, measured = lie.inverse(nodes[:-1]) @ nodes[1:], edges.measured[own]
        lengths = [np.linalg.norm(each[:, :-1, -1], axis=1).sum() for each in (moved, measured)]
        errors = lie.log(lie.inverse(measured) @ moved)
        turns = errors[:, lie.ROTATION[slip.chain.dim]]
        radians = turns.sum() if slip.chain.dim == 3 else (turns * edges.up[own]).sum()
        metres, radians = float(lengths[0] - lengths[1]), math.remainder(radians, math.tau)
        if max(abs(metres) / SLIGHT_M, abs(radians) / SLIGHT_RAD) > 1:  # Then the slight part is not worth a word.
            metres, radians = metres * (abs(metres) > SLIGHT_M), radians * (abs(radians) > SLIGHT_RAD)
        # The stretch may reach beyond the edges that hold most of the slip.
        sizes = np.abs(errors).sum(axis=1)
        start, end = edges.nodes[own[sizes > sizes.max() / 5][[0, -1]] + [0, 1]].tolist()
        return Slip(slip.chain.keys[start], slip.chain.keys[end], metres, radians)

    def _span(self, slip: Stretch) -> tuple[Edges, int, int]:
        number, edges = next(each for each in enumerate(self._graph.edges) if each[1].chain is slip.chain)
        first, stop = (self._firsts[number] + edges.nodes.searchsorted([slip.start, slip.end])).tolist()
        return edges, first, stop

    def _on_steps(self, edges: Edges, slip: Stretch) -> tuple[Indices, Matrix]:
        steps = np.arange(slip.start + 1, slip.end + 1)
        reach = edges.step_reach_m[steps - edges.nodes[0] - 1]
        return steps, (reach / reach.sum())[:, None, None] * np.diag(np.square(slip.sigmas))
