"""Which pieces of the graph the measurements that are in connect. A piece is a chain, or a variable outside them."""

from collections.abc import Iterable

from risam_ros.solver.components import WORLD, Components
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.smoothing.odometry import Chains


class Pieces:
    def __init__(self, odometry: Chains, measurements: Iterable[Measurement] = ()) -> None:
        self._sites = odometry.sites
        self._components = Components()
        self._parents: dict[int, tuple[int, int]] = {}  # A spanning forest, with the id of each link.
        self.bridges: set[int] = set()
        """The ids of the measurements that alone join two parts of the graph, so that nothing can test them."""
        self._closed: set[frozenset[int]] = set()
        for measurement in measurements:
            self.join(measurement)

    def are_apart(self, measurement: Measurement) -> bool:
        pieces = self._pieces(measurement)
        return len(pieces) > 1 and len(self._components.roots(pieces)) > 1

    def roots(self, measurement: Measurement) -> set[int]:
        """A key for each connected part that it is on."""
        return self._components.roots(self._pieces(measurement))

    def bridges_between(self, measurement: Measurement) -> list[int]:
        """Those that it would test."""
        first, *others = self._pieces(measurement)
        if not self.bridges or len(others) != 1 or self.are_apart(measurement):
            return []
        return [number for number in self._path(first, others[0]) if number in self.bridges]

    def join(self, measurement: Measurement) -> set[int]:
        """Returns the ids that were bridges until now."""
        first, *others = pieces = self._pieces(measurement)
        tested: set[int] = set()
        if not others or frozenset(pieces) in self._closed:
            return tested
        for other in others:
            if self._components.join((first, other)):
                self._hang(*((other, first) if first in self._parents else (first, other)), measurement.id)
                self.bridges.add(measurement.id)
            else:
                self._closed.add(frozenset(pieces))
                tested |= self.bridges.intersection(self._path(first, other))
        self.bridges -= tested
        return tested

    def _pieces(self, measurement: Measurement) -> list[int]:
        keys, sites = measurement.keys, self._sites
        pieces = [site.chain.root if (site := sites.get(key)) else key for key in keys]
        return list(dict.fromkeys(pieces)) if len(keys) > 1 else [*pieces, WORLD]

    def _hang(self, piece: int, parent: int, number: int) -> None:
        """Make a piece the root of its tree, and hang that on another."""
        above = self._parents.get(piece)
        self._parents[piece] = parent, number
        while above:
            (upper, number), above = above, self._parents.get(above[0])
            self._parents[upper], piece = (piece, number), upper

    def _path(self, start: int, goal: int) -> list[int]:
        """The two ends climb in turn until one comes to where the other has been."""
        tips, depths = [start, goal], ({start: 0}, {goal: 0})
        paths: tuple[list[int], list[int]] = [], []
        side = 0
        while tips[side] not in depths[1 - side]:
            side = 1 - side
            if tips[side] in self._parents:
                tips[side], number = self._parents[tips[side]]
                paths[side].append(number)
                depths[side][tips[side]] = len(paths[side])
        return paths[side] + paths[1 - side][: depths[1 - side][tips[side]]]
