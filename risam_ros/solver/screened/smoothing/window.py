"""Keeps the Bayes tree small while a robot explores.

Each `ISAM2.update` walks the whole tree, however little it changes. But loops between recent poses cannot move poses
far behind them. So when a long stretch of a chain has had only short loops, all that came before is frozen, and the
tree starts again from that stretch. The first measurement that could move a frozen variable brings them all back.
"""

from collections.abc import Sequence

import gtsam

from risam_ros.solver.compat import extract
from risam_ros.solver.engine import Measurement

from .odometry import Chains, Site
from .tree import Tree

_STRETCH = 2000
"""Poses. The tree then spans between one and two stretches."""
_FADES_IN_SPANS = 5
"""A loop's pull passes back through the loops that overlap it, and is taken as gone after this many of its lengths."""
_PIN_SIGMA = 1e-4


class Window:
    def __init__(self, odometry: Chains, tree: Tree) -> None:
        self._sites, self._tree = odometry.sites, tree
        self.frozen = gtsam.Values()
        self._shelved: list[Measurement] = []
        self._pins: set[int] = set()
        self._cut: Site | None = None  # The oldest pose in the tree, while anything is frozen.
        self._stretch_from: Site | None = None

    def is_frozen(self, key: int) -> bool:
        return self._cut is not None and self.frozen.exists(key)

    def cover(self, keys: Sequence[int]) -> None:
        """Make the tree fit for a change at these variables, and no larger than it need be."""
        if self._cut is None and len(self._tree) < _STRETCH / 2:
            return
        sites = [self._sites.get(key) for key in keys]
        ends = [site for site in sites if site is not None]
        if len(ends) < max(len(sites), 2) or any(site.chain is not ends[0].chain for site in ends):
            self._stretch_from = None
            self.thaw()
            return
        (chain, oldest), newest = min(ends, key=lambda site: site.step), max(ends, key=lambda site: site.step)
        felt_from = oldest - _FADES_IN_SPANS * (newest.step - oldest)
        if self._cut and (self._cut.chain is not chain or felt_from < self._cut.step):
            self.thaw()
        start = self._stretch_from
        if start is None or start.chain is not chain or len(chain) - felt_from > _STRETCH:
            self._stretch_from = Site(chain, len(chain) - 1)
        elif newest.step - start.step >= _STRETCH:
            self._stretch_from = newest
            self._freeze_before(start, min(oldest, felt_from))

    def whole(self) -> tuple[list[Measurement], gtsam.Values] | None:
        """The graph as it would be with nothing frozen, or None if nothing is."""
        if self._cut is None:
            return None
        values = self._tree.estimate()
        values.insert(self.frozen)
        return [*self._shelved, *self._own()], values

    def thaw(self) -> None:
        if (whole := self.whole()) is None:
            return
        self.frozen, self._shelved, self._pins, self._cut = gtsam.Values(), [], set(), None
        self._tree.restart(*whole, self._tree.last)

    def _freeze_before(self, start: Site, latest: int) -> None:
        values = self._tree.estimate()
        live = [key for key in start.chain.keys[start.step :] if values.exists(key)]
        if not live or self._sites[live[0]].step > latest:
            return
        is_live, kept, boundary = set(live), [], {live[0]}
        for measurement in self._own():
            if is_live.issuperset(measurement.keys):
                kept.append(measurement)
            else:
                self._shelved.append(measurement)
                boundary.update(is_live.intersection(measurement.keys))
        self.frozen.insert(extract(values, [key for key in values.keys() if key not in is_live]))  # noqa: SIM118
        pins = [self._tree.prior_at(values, key, _PIN_SIGMA) for key in sorted(boundary)]
        self._cut, self._pins = self._sites[live[0]], {pin.id for pin in pins}
        self._tree.restart([*pins, *kept], extract(values, live), live[-1:])

    def _own(self) -> list[Measurement]:
        return [m for m in self._tree.measurements.values() if m.id not in self._pins]
