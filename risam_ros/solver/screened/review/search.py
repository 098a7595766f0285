"""Looks through all sizes of a veer or a delay for the one at which the bare odometry best closes the loops.

A large error gets the loops rejected, and then no residual points to it. This search is rough, and only gives a start.
"""

import math

import numpy as np

from risam_ros.solver.arrays import Indices, Matrix, flattening
from risam_ros.solver.screened.model.steadiness import ON_ODOMETRY, SentLoops, Steadiness
from risam_ros.solver.screened.screening import cycles
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.steady import OF_ODOMETRY, SIZES, SPANS, Steady

from .edges import Edges, summed
from .graph import Graph
from .plausibility import curls
from .state import State

_SPACING = 0.04
_GRID = np.exp(np.arange(math.log(1e-3), math.log(4), _SPACING))
_GRID = np.r_[0.0, _GRID, -_GRID]
"""Changes of a rate, in its usual size."""
_MOST_LOOPS, _MOST_EDGES = 200, 2000
_DELAYS_S = np.arange(-16, 17) / 4
_TRUE_SHARE = 0.5


def likeliest_veer(state: State) -> tuple[float, Steadiness] | None:
    """The nats that it gains on the errors that the map allows for already, and those with it."""
    graph, found = state.graph, []
    if not graph.loops or not (kinds := [kind for kind in OF_ODOMETRY if kind in state.steady.open]):
        return None
    edges, ends = (
        max(graph.edges, key=len),
        np.array([[*c.loop.old.rank, *c.loop.new.rank] for c in graph.loops if c.loop]),
    )
    rows = np.flatnonzero(
        (ends[:, ::2] == edges.chain.serial).all(axis=1) & (ends[:, 1] >= edges.nodes[max(len(edges) - _MOST_EDGES, 0)])
    )
    if not len(rows):
        return None
    rows = rows[:: -(-len(rows) // _MOST_LOOPS)]
    long_cycles = _Cycles(state, edges, rows, edges.nodes.searchsorted(ends[rows][:, 1::2].T))
    for kind in kinds:
        changes = _GRID * SIZES[SPANS[kind]]
        scores = long_cycles.scores(OF_ODOMETRY.index(kind), changes)
        rates = graph.present.steady.values[ON_ODOMETRY] + np.outer(changes, [each is kind for each in OF_ODOMETRY])
        scores[1:][curls(edges.veer_amounts, rates[1:])] = -np.inf
        rate = rates[scores.argmax(), OF_ODOMETRY.index(kind)]
        found.append((float(scores.max() - scores[0]), graph.present.steady.having(kind, rate)))
    return max(found, key=lambda each: each[0])


def likeliest_delay(state: State) -> tuple[float, Steadiness] | None:
    """Likewise. The short cycles show it, wherever the robot turns or changes its speed."""
    graph = state.graph
    if Steady.LOOP_DELAY not in {*state.steady.open} & {*graph.mending.possible}:
        return None
    return likeliest_reading(graph, [graph.present.steady.having(Steady.LOOP_DELAY, each) for each in _DELAYS_S])


def likeliest_reading(graph: Graph, options: list[Steadiness]) -> tuple[float, Steadiness] | None:
    """Of these errors of the loops, those at which the latest short cycles close best, and the nats gained."""
    latest = graph.loops[-_MOST_LOOPS // 4 :]
    sent = SentLoops([candidate.sent or candidate.given for candidate in latest])
    if (misfits := cycles.misfits(latest, np.array([sent.restated(each.values)[0] for each in options]))) is None:
        return None
    nats = len(graph.axes) / 2 * np.log(misfits[:, :1] / misfits[:, 1:]).sum(axis=0)
    return float(nats.max()), options[int(nats.argmax())]


class _Cycles:
    """Each of some loops with the odometry between its ends. Horizontal vectors are complex numbers."""

    def __init__(self, state: State, edges: Edges, rows: Indices, nodes: Indices) -> None:
        graph, (self._old, self._new) = state.graph, nodes - (first := nodes.min())
        poses, turn, shift = edges.reckoned[first:], lie.ROTATION[graph.dim], lie.TRANSLATION[graph.dim]
        ups = edges.up[first:] if graph.dim == 6 else np.ones((len(poses) - 1, 1))
        east = flattening(poses[-1, :3, :3] @ ups[-1]) if graph.dim == 6 else np.array([1, 1j])
        self._steps = np.diff(poses[:, :-1, -1], axis=0) @ east
        self._turns = -_sums(edges.veer_amounts[first:])
        said = poses[self._old] @ graph.loop_measured[rows]
        self._said = (said - poses[self._old])[:, :-1, -1] @ east
        self._headings = (lie.log(lie.inverse(said) @ poses[self._new])[:, turn] * ups[self._new - 1]).sum(axis=1)

        def variances(covariances: Matrix) -> Matrix:
            diagonals = covariances.diagonal(0, 1, 2)
            return np.column_stack([diagonals[:, turn].max(axis=1), np.median(diagonals[:, shift], axis=1)])

        drift = _sums(variances(summed(edges.parts[:, first:], np.ones(len(edges.parts)))))
        self._drift = drift[self._new] - drift[self._old]
        self._noise = variances(summed(graph.loop_parts[:, rows], np.ones(len(edges.parts))))

    def scores(self, kind: int, changes: Matrix) -> Matrix:
        """For each change of that rate, the log odds that many of the loops are true, against none."""
        turns = self._turns[:, kind, None] * changes
        points = _sums(self._steps[:, None] * np.exp(0.5j * (turns[1:] + turns[:-1])))
        old, new, spreads = self._old, self._new, points.var(axis=0) + 1
        turned = turns[new] - turns[old]
        drift = self._drift[:, :1] + (_SPACING / 2 * turned) ** 2
        lever = np.minimum(np.diff(_sums(np.abs(self._steps))[[old, new]], axis=0).T ** 2 / 12, spreads)
        of_heading, of_position = drift + self._noise[:, :1], drift * lever + self._drift[:, 1:] + self._noise[:, 1:]
        headings = np.angle(np.exp(1j * (self._headings[:, None] + turned)))
        misses = np.abs(points[new] - points[old] - self._said[:, None] * np.exp(1j * turns[old]))
        # A false loop joins random places of the path as that rate bends it, with any heading.
        odds = np.log1p(math.tau / of_heading) / 2 - headings**2 / of_heading / 2
        odds += np.log1p(spreads / of_position) - misses**2 / of_position / 2
        return np.asarray(np.logaddexp(odds + math.log(_TRUE_SHARE), math.log(1 - _TRUE_SHARE)).sum(axis=0))


def _sums(steps: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros_like(steps[:1]), steps.cumsum(axis=0)])
