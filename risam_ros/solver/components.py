"""Connected components of a graph that only gains edges."""

from collections.abc import Iterable

WORLD = -1
"""Stands for the world, to which a factor on a single variable ties it. No GTSAM key is negative."""


class Components:
    """Union-find over integer keys. A key that was never joined is a component of its own."""

    def __init__(self, edges: Iterable[Iterable[int]] = ()) -> None:
        self._parent: dict[int, int] = {}
        for keys in edges:
            self.join(keys)

    def root(self, key: int) -> int:
        """The lowest key of its component."""
        path = []
        while key in self._parent:
            path.append(key)
            key = self._parent[key]
        self._parent.update(dict.fromkeys(path, key))
        return key

    def roots(self, keys: Iterable[int]) -> set[int]:
        return set(map(self.root, keys))

    def join(self, keys: Iterable[int]) -> bool:
        """Connect one key or more, and say whether any were apart."""
        lowest, *others = sorted(self.roots(keys))
        self._parent.update(dict.fromkeys(others, lowest))
        return bool(others)
