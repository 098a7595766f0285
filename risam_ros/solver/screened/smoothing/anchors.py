"""Priors on the variables that nothing else holds. They bend nothing.

A piece that is made of poses and between factors alone can lie anywhere at no cost, so its first pose is held firmly.
With a weak prior, Cholesky gives up on it and Gauss-Newton lets it wander. Any other anchor is weak.
"""

from collections.abc import Iterable, Sequence

import gtsam
import numpy as np

from risam_ros.solver.components import Components
from risam_ros.solver.engine import Measurement

from .odometry import Chains
from .skeleton import BETWEEN
from .tree import Tree

_FIRM_SIGMA = 1e-2
_FIRST_WEAK_SIGMA, _WEAK_SIGMA = 1e2, 1e4
"""When two pieces are joined, the later one is the one to move."""


class Anchors:
    def __init__(self, odometry: Chains, tree: Tree) -> None:
        self._sites, self._tree = odometry.sites, tree
        self._first: int | None = None
        self._of_chains: dict[int, Measurement] = {}  # By root.
        self._pieces = Components()
        self._firm: dict[int, int] = {}  # The root that holds each piece, of those that nothing else holds.

    def new(self, keys: list[int], values: gtsam.Values, add: Sequence[Measurement], first: int) -> list[Measurement]:
        """For these variables, which enter the tree with `add`, but for those that a trusted prior holds by itself."""
        held, anchors, self._first = set(), [], first
        for m in add:
            if m.trusted and len(m.keys) == 1 and values.exists(m.keys[0]):
                jacobian = m.factor.linearize(values).jacobian()[0]
                if np.linalg.matrix_rank(jacobian) == jacobian.shape[1]:
                    held.add(m.keys[0])
        for key in keys:
            if key not in held and self._sites.get(key):
                self._firm[key], self._of_chains[key] = key, self._tree.prior_at(values, key, _FIRM_SIGMA)
                anchors.append(self._of_chains[key])
            elif key not in held:
                anchors.append(self._tree.prior_at(values, key, self._weak_sigma(key)))
        return anchors

    def give_way(self, add: Iterable[Measurement]) -> list[int]:
        """The roots whose anchors must be weak once these are in."""
        loosened = []
        for m in add if self._firm else ():
            pieces = self._pieces.roots(site.chain.root for site in map(self._sites.get, m.keys) if site)
            is_between = type(m.factor) in BETWEEN.values()
            if len(pieces) > is_between:
                firm = [self._firm.pop(piece) for piece in pieces if piece in self._firm]
                firm.sort(key=lambda root: self._sites[root].rank)
                self._pieces.join(pieces)
                if is_between and len(firm) == len(pieces):
                    self._firm[min(pieces)] = firm.pop(0)
                loosened += firm
        return loosened

    def regroup(self) -> list[int]:
        """Begin again from the whole tree, as a piece may have come loose. Returns the roots whose anchors change."""
        before, own = set(self._firm.values()), {anchor.id for anchor in self._of_chains.values()}
        self._pieces, self._firm = Components(), {root: root for root in self._of_chains}
        self.give_way(m for m in self._tree.measurements.values() if m.id not in own)
        return sorted(before.symmetric_difference(self._firm.values()))

    def renewed(self, roots: list[int], values: gtsam.Values) -> tuple[list[Measurement], list[Measurement]]:
        """The anchors that these roots should have at these values, and those that they had."""
        old, firm = [self._of_chains[root] for root in roots], set(self._firm.values())
        for root in roots:
            sigma = _FIRM_SIGMA if root in firm else self._weak_sigma(root)
            self._of_chains[root] = self._tree.prior_at(values, root, sigma)
        return [self._of_chains[root] for root in roots], old

    def hidden_variance(self, key: int) -> tuple[int, float] | None:
        """If a firm anchor holds this pose's piece: its root, and the variance that a weak one would add there."""
        site = self._sites.get(key)
        root = self._firm.get(self._pieces.root(site.chain.root)) if site else None
        return None if root is None else (root, self._weak_sigma(root) ** 2)

    def _weak_sigma(self, key: int) -> float:
        return _FIRST_WEAK_SIGMA if key == self._first else _WEAK_SIGMA
