"""`gtsam.ISAM2` as an incremental solver of linear systems.

Left to itself, ISAM2 moves its linearisation point by its own Gauss-Newton step and offers Python no way to take
another. So it is given factors that are already linear, and only keeps the Bayes tree and back-substitutes.
"""

import math
from collections.abc import Iterable

import gtsam

from ..compat import top_of_tree
from ..gtsam_errors import GTSAM_ERRORS


class BayesTree:
    """A Bayes tree over numbered linear factors, any of which can be replaced or taken out."""

    def __init__(self) -> None:
        self._factors: dict[int, gtsam.LinearContainerFactor] = {}
        self._slots: dict[int, int] = {}
        self._staged: dict[int, gtsam.LinearContainerFactor | None] = {}
        self._new_variables = gtsam.Values()
        self._variables = gtsam.Values()
        self._isam: gtsam.ISAM2 | None = None
        self._factorization = "CHOLESKY"

    def use_qr(self) -> None:
        """Factorise from now on with QR, which is slower than Cholesky and solves worse-conditioned systems."""
        if self._factorization != "QR":
            self._factorization, self._isam = "QR", None

    def add_variables(self, values: gtsam.Values) -> None:
        """Announce variables; only their dimensions matter. The next update must have a factor on each."""
        self._variables.insert(values)
        self._new_variables.insert(values)

    def stage(self, changes: dict[int, gtsam.LinearContainerFactor | None]) -> None:
        """Leave changes for the next update to make."""
        self._staged.update(changes)

    def top(self, keys: Iterable[int]) -> set[int]:
        """The variables in the cliques of `keys` and in all their ancestors, and `keys` themselves."""
        keys = set(keys)
        if self._isam is None:  # All of it is about to be built.
            return set(self._variables.keys())
        return keys | top_of_tree(self._isam, filter(self._isam.valueExists, keys))

    def update(
        self, changes: dict[int, gtsam.LinearContainerFactor | None], newest: Iterable[int]
    ) -> gtsam.VectorValues | None:
        """Put factors in, or for None take them out, and eliminate the top again with `newest` nearest the root.

        Returns the solution of the whole system, or None if not even QR finds one.
        """
        changes, self._staged = self._staged | changes, {}
        removed = [self._slots.pop(index) for index in changes if index in self._slots]
        added = {index: factor for index, factor in changes.items() if factor is not None}
        for index in changes.keys() - added.keys():
            self._factors.pop(index, None)
        self._factors.update(added)
        last = gtsam.KeyGroupMap()
        for key in newest:
            last.insert2(key, 1)
        while True:
            try:
                solution = self._eliminate(added, removed, last)
                if solution.size() == self._variables.size() and math.isfinite(solution.squaredNorm()):
                    return solution
            except GTSAM_ERRORS:
                pass  # GTSAM's IndeterminantLinearSystemException, which leaves ISAM2 half updated.
            self._isam = None
            if self._factorization == "QR":
                return None
            self.use_qr()

    def system(self) -> gtsam.GaussianFactorGraph:
        """The linear factors that the tree was made from."""
        return _graph(self._factors.values()).linearize(self._variables)

    def _eliminate(
        self, added: dict[int, gtsam.LinearContainerFactor], removed: list[int], last: gtsam.KeyGroupMap
    ) -> gtsam.VectorValues:
        variables, self._new_variables = self._new_variables, gtsam.Values()
        if self._isam is None:
            params = gtsam.ISAM2Params()
            params.enableRelinearization = False
            params.findUnusedFactorSlots = True
            params.setFactorization(self._factorization)
            self._isam, self._slots = gtsam.ISAM2(params), {}
            added, removed, variables = self._factors, [], self._variables
        result = self._isam.update(_graph(added.values()), variables, removed, last)
        self._slots.update(zip(added, result.getNewFactorsIndices(), strict=True))
        return gtsam.VectorValues(self._isam.getDelta())  # A copy: ISAM2 hands out its own.


def _graph(factors: Iterable[gtsam.LinearContainerFactor]) -> gtsam.NonlinearFactorGraph:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph
