"""Which variables the measurements that are in connect."""

from collections.abc import Iterable

from ..engine import Measurement
from .odometry import Odometry

_WORLD = -1
"""What a measurement on a single variable ties it to."""


class Pieces:
    """Union-find over chains of odometry and the variables outside them."""

    def __init__(self, odometry: Odometry, measurements: Iterable[Measurement] = ()) -> None:
        self._stops = odometry.stops
        self._parent: dict[int, int] = {}
        for measurement in measurements:
            self.join(measurement)

    def are_apart(self, measurement: Measurement) -> bool:
        return len(self.roots(measurement)) > 1

    def join(self, measurement: Measurement) -> None:
        root, *others = sorted(self.roots(measurement))
        for other in others:
            self._parent[other] = root

    def roots(self, measurement: Measurement) -> set[int]:
        """A key for each piece that it is on."""
        keys = measurement.keys
        return set(map(self._root, keys if len(keys) > 1 else (*keys, _WORLD)))

    def _root(self, key: int) -> int:
        parent = self._parent
        if (stop := self._stops.get(key)) is not None:
            key = stop.chain.root
        while (above := parent.get(key)) is not None:
            parent[key] = key = parent.get(above, above)
        return key
