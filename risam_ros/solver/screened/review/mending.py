"""The measured poses of a review's edges and loops, as functions of the steady errors."""

from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.screened.model.steadiness import ON_LOOPS, ON_ODOMETRY, SentLoops
from risam_ros.solver.screened.screening.candidate import Candidate
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.steady import OF_LOOPS, OF_ODOMETRY, SIZES, Steady, mask_of

from .edges import Edges

_NUDGES = np.where(mask_of([Steady.LOOP_DELAY]), 0.1, 1e-4)
"""For derivatives by differences. That of a delay spans the odometry's jitter."""


class Mending:
    def __init__(self, edges: list[Edges], loops: Sequence[Candidate], carried: Matrix, adopted: Matrix) -> None:
        """`carried` has each loop's two ends, seen from the variables that stand for them. The edges and the loops are
        mended by the `adopted` values already."""
        self._edges, self._loops, self._carried, self._adopted = edges, loops, carried, adopted
        size = carried.shape[-1]
        self._of_edges = np.concatenate([np.empty((0, size, size)), *(each.measured for each in edges)])
        self._latest: tuple[Matrix, Matrix] | None = None

    @property
    def possible(self) -> tuple[Steady, ...]:
        """The kinds that these measurements could have."""
        of_loops = OF_LOOPS[not self._sent.is_timed :] if self._loops else ()
        return *(OF_ODOMETRY if len(self._of_edges) else ()), *of_loops

    def measured(self, values: Matrix) -> Matrix:
        """Of the edges and then of the loops."""
        if self._latest is None or (self._latest[0] != values).any():
            edges = self._of_edges
            if (change := (values - self._adopted)[ON_ODOMETRY]).any():
                edges = edges @ lie.exp(self._by_veer @ change)
            self._latest = values, np.concatenate([edges, self._of_loops(values)])
        return self._latest[1]

    def derivatives(self, values: Matrix, kinds: Collection[Steady]) -> Matrix:
        """Of each one's residual, by each component of these kinds. The other columns are zero."""
        count, wanted, dim = len(self._of_edges), mask_of(kinds), 3 if self._carried.shape[-1] == 3 else 6
        derivatives = np.zeros((count + len(self._loops), dim, len(SIZES)))
        if (wanted & ON_ODOMETRY).any():
            derivatives[:count, :, ON_ODOMETRY] = -self._by_veer
        for place in np.flatnonzero(wanted & ON_LOOPS):
            nudge = _NUDGES * (np.arange(len(SIZES)) == place)
            less, more = self._of_loops(values - nudge), self._of_loops(values + nudge)
            derivatives[count:, :, place] = -lie.small_log(lie.inverse(less) @ more) / (2 * _NUDGES[place])
        return np.asarray(derivatives * wanted)

    @cached_property
    def _by_veer(self) -> Matrix:
        return np.concatenate([edges.by_veer for edges in self._edges if len(edges)])

    @cached_property
    def _sent(self) -> SentLoops:
        return SentLoops([candidate.sent or candidate.given for candidate in self._loops])

    def _of_loops(self, values: Matrix) -> Matrix:
        loops, size = [candidate.loop for candidate in self._loops if candidate.loop], self._carried.shape[-1]
        if not loops:
            return np.empty((0, size, size))
        measured, is_reversed = self._sent.restated(values)[0], np.array([loop.is_reversed for loop in loops])
        measured[is_reversed] = lie.inverse(measured[is_reversed])
        for row in [row for row, candidate in enumerate(self._loops) if not candidate.sent]:
            measured[row] = loops[row].measured.matrix()
        return np.asarray(self._carried[0] @ measured @ lie.inverse(self._carried[1]))
