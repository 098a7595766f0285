"""Keeps the variables that the next loops are likely to reach in small cliques at the root of the Bayes tree.

An update eliminates again every clique from its variables up to the root, and in a well-connected map those are large.
But a robot that has closed one loop will soon close the next a step further along, or to another pass of that place.
If those poses are lifted above the large cliques once, the next several updates leave the large cliques alone.
"""

from collections.abc import Sequence

from risam_ros.solver.engine import Measurement

from .isam import Order
from .odometry import Chains
from .tree import Tree

_REACH = 6
"""Odometry steps to either side of a loop's old end."""
_MOST_LIFTED, _MOST_PARTNERS = 40, 3
_LARGE_TOP = 50
"""Variables that an update eliminates again, below which lifting costs more than it saves."""


class LoopOrdering:
    def __init__(self, odometry: Chains, tree: Tree) -> None:
        self._sites, self._tree = odometry.sites, tree
        self._partners: dict[int, tuple[int, ...]] = {}  # The other ends of each pose's latest loops.
        self._lifted: set[int] = set()
        self._top = 0.0

    def order(self, keys: list[int], add: Sequence[Measurement], joints: Sequence[int]) -> Order:
        """For an update at `keys`. `joints` are where new odometry meets the tree."""
        is_loop = len(add) == 1 and len(keys) == 2 and all(map(self._sites.get, keys))
        if is_loop:
            if len(self._partners) > 2 * len(self._tree) + _MOST_LIFTED:  # Most have been folded.
                self._partners = {key: others for key, others in self._partners.items() if key in self._tree}
            for key, other in (keys, keys[::-1]):
                self._partners[key] = (*self._partners.get(key, ())[1 - _MOST_PARTNERS :], other)
        self._top += (self._tree.eliminated - self._top) * (0.1 if self._tree.eliminated > self._top else 0.02)
        if not is_loop or self._top < _LARGE_TOP:
            self._lifted.clear()
            return [keys]
        if all(key in self._lifted or key not in self._tree for key in keys):
            self._lifted.update(keys)
            return [keys]
        old, new = sorted(keys, key=lambda key: self._sites[key].rank)
        seen_from_new = self._partners[new]
        likely = dict.fromkeys([*joints, *self._along(new, 1), *seen_from_new])
        for key in [
            old,
            *(key for step in range(_REACH) for seen in seen_from_new for key in self._along(seen, step + 1)),
        ]:
            if len(likely) < _MOST_LIFTED:
                likely.update(dict.fromkeys([key, *self._partners.get(key, ())]))
        lifted = [key for key in likely if key not in keys and key in self._tree]
        self._lifted = {*lifted, *keys}
        # With the old end first, its clique has a variable that the large ones lack, so GTSAM does not merge them.
        # CCOLAMD needs more variables than groups.
        return [[old], lifted, [new]] if len(lifted) > 1 else [keys]

    def forget(self) -> None:
        """The tree has been reordered."""
        self._lifted.clear()

    def _along(self, key: int, steps: int) -> list[int]:
        chain, index = self._sites[key]
        return [chain.keys[other] for other in (index + steps, index - steps) if 0 <= other < len(chain)]
