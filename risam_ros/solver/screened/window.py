"""Keeps the Bayes tree small while a robot explores.

Each `ISAM2.update` walks the whole tree, however little it changes. But loops between recent poses cannot move poses
far behind them. So when a long stretch of a chain has had only short loops, all that came before is frozen, and the
tree starts again from that stretch. The first measurement that could move a frozen variable brings them all back.
"""

from collections.abc import Sequence

import gtsam

from ..engine import Measurement
from .odometry import Odometry, Stop
from .tree import Tree

_STRETCH = 2000
"""Poses. The tree then holds between one and two stretches."""
_FADES_IN_SPANS = 5
"""A loop's pull passes back through the loops that overlap it, and is taken as gone after this many of its lengths."""
_PIN_SIGMA = 1e-4


class Window:
    def __init__(self, odometry: Odometry, tree: Tree) -> None:
        self._odometry, self._tree = odometry, tree
        self.frozen = gtsam.Values()
        self._shelved: list[Measurement] = []
        self._pins: set[int] = set()
        self._cut: Stop | None = None  # The oldest pose in the tree, while anything is frozen.
        self._stretch_from: Stop | None = None

    def is_frozen(self, key: int) -> bool:
        return self._cut is not None and self.frozen.exists(key)

    def cover(self, keys: Sequence[int]) -> None:
        """Make the tree fit for a change at these variables, and no larger than it need be."""
        if self._cut is None and len(self._tree) < _STRETCH:
            return
        stops = [self._odometry.stops.get(key) for key in keys]
        ends = [stop for stop in stops if stop is not None]
        if len(ends) < max(len(stops), 2) or any(stop.chain is not ends[0].chain for stop in ends):
            self._stretch_from = None
            self._thaw()
            return
        chain, indices = ends[0].chain, [stop.index for stop in ends]
        reach = _FADES_IN_SPANS * (max(indices) - min(indices))
        felt_from = min(indices) - reach
        if self._cut and (self._cut.chain is not chain or felt_from < self._cut.index):
            self._thaw()
        start, newest = self._stretch_from, chain.stops[chain.solved - 1]
        if start is None or start.chain is not chain or newest.index - felt_from > _STRETCH:
            self._stretch_from = newest
        elif newest.index - start.index >= _STRETCH:
            self._stretch_from = newest
            self._freeze_before(start)

    def _freeze_before(self, cut: Stop) -> None:
        live = [stop.key for stop in cut.chain.stops[cut.index : cut.chain.solved]]
        is_live, values, kept, boundary = set(live), self._tree.estimate(), [], {cut.key}
        for measurement in self._own():
            if is_live.issuperset(measurement.keys):
                kept.append(measurement)
            else:
                self._shelved.append(measurement)
                boundary.update(is_live.intersection(measurement.keys))
        self.frozen.insert(values.extract([key for key in values.keys() if key not in is_live]))  # noqa: SIM118
        pins = [self._tree.prior_at(values, key, _PIN_SIGMA) for key in sorted(boundary)]
        self._cut, self._pins = cut, {pin.id for pin in pins}
        self._tree.restart([*pins, *kept], values.extract(live), live[-1:])

    def _thaw(self) -> None:
        if self._cut is None:
            return
        values, newest = self.frozen, self._cut.chain.stops[self._cut.chain.solved - 1]
        values.insert(self._tree.estimate())
        measurements = [*self._shelved, *self._own()]
        self.frozen, self._shelved, self._pins, self._cut = gtsam.Values(), [], set(), None
        self._tree.restart(measurements, values, [newest.key])

    def _own(self) -> list[Measurement]:
        return [m for m in self._tree.measurements.values() if m.id not in self._pins]
