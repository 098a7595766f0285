"""Which variables the measurements that are in connect."""

from collections.abc import Iterable

from ..engine import Measurement

_WORLD = -1
"""What a measurement on a single variable ties it to."""


class Pieces:
    """Union-find over keys."""

    def __init__(self, measurements: Iterable[Measurement] = ()) -> None:
        self._parent: dict[int, int] = {}
        for measurement in measurements:
            self.join(measurement)

    def are_apart(self, measurement: Measurement) -> bool:
        return len(self._roots(measurement)) > 1

    def join(self, measurement: Measurement) -> None:
        root, *others = sorted(self._roots(measurement))
        for other in others:
            self._parent[other] = root

    def _roots(self, measurement: Measurement) -> set[int]:
        keys = measurement.keys
        return {self._root(key) for key in (keys if len(keys) > 1 else (*keys, _WORLD))}

    def _root(self, key: int) -> int:
        parent = self._parent
        while (above := parent.get(key)) is not None:
            parent[key] = key = parent.get(above, above)
        return key
