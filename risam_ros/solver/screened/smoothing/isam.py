"""`gtsam.ISAM2` cannot be pickled. This one keeps the calls that made it, and is unpickled by making them again."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import gtsam

from risam_ros.solver.compat import key_list
from risam_ros.solver.variables import factor_graph

Order = Sequence[Sequence[int]]
"""Groups of keys to eliminate last. The final group is nearest the root."""
_NO_KEYS = key_list()


class Settings(NamedTuple):
    unpropagated: float = 1e-3
    """The wildfire threshold."""
    unrelinearized: float = 0.1
    factorization: str = "CHOLESKY"


class Isam:
    """It relinearises only when told to."""

    def __init__(self) -> None:
        params = gtsam.ISAM2Params()
        params.relinearizeSkip = 2**31 - 1
        self.native = gtsam.ISAM2(params)
        """Only to read from."""
        self.eliminated = 0
        """Variables, over all updates."""
        self._settings: Settings | None = None
        self._calls: list[tuple[Any, ...]] = []

    def __getstate__(self) -> dict[str, Any]:
        return {"calls": self._calls}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Isam.__init__(self)
        for call in state["calls"]:
            self.update(*call)
            self.native.getDelta()

    def update(
        self,
        settings: Settings,
        factors: list[Any],
        values: gtsam.Values,
        slots: list[int],
        last: Order,
        relinearize: bool,
    ) -> gtsam.ISAM2Result:
        """The arguments are kept, so they must not be changed later. Call `native.getDelta` next."""
        self._calls.append((settings, factors, values, slots, last, relinearize))
        if settings != self._settings:
            self._settings, params = settings, self.native.params()  # A reference, not a copy.
            params.setOptimizationParams(gtsam.ISAM2GaussNewtonParams(settings.unpropagated))
            params.setRelinearizeThreshold(settings.unrelinearized)
            params.setFactorization(settings.factorization)
        groups = gtsam.KeyGroupMap()
        for rank, keys in enumerate(last, 1):
            for key in keys:
                groups.insert2(key, rank)
        lifted = key_list(itertools.chain(*last)) if len(last) > 1 else _NO_KEYS
        result = self.native.update(factor_graph(factors), values, slots, groups, _NO_KEYS, lifted, relinearize)
        self.eliminated += result.getVariablesReeliminated()
        return result
