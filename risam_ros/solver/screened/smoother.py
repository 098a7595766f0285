"""The least-squares estimate from the measurements that are in, with as little as possible in the Bayes tree."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gtsam
import numpy as np

from ..engine import Measurement
from ..gtsam_errors import GTSAM_ERRORS
from ..variables import factor_graph, pack, value_at
from .foresight import Foresight
from .odometry import POSES, Chain, Odometry, Pose, Stop
from .tree import Tree
from .window import Window

_FIRST_ANCHOR_SIGMA, _ANCHOR_SIGMA = 1e2, 1e4
"""Of the priors that hold loose variables. When two pieces are joined, the later one is the one to move."""
_COARSEST = 0.02
"""Metres or radians. However noisy the measurements, the linear model's error is kept below about this."""
_SMALL_TREE = 100
"""Variables. Below it precision costs next to nothing, so the tolerances are tighter."""
_UPDATES_PER_RELINEARIZATION = 0.04
"""For each variable in the tree. Relinearising takes time in proportion to them, so it is a fixed share of the work."""
_MOST_ITERATIONS = 12
_UNPROPAGATED_SHARE = 0.2
"""Of the tolerance. A smaller change is not passed down the tree."""
_STRICT, _LAX = 0.3, 3.0
"""The error that one correction may leave, in tolerances."""
_STRICT_PER_FACTOR, _MOST_STRICT = 0.03, 10
"""Strictness is rationed. A rare correction has a long path behind it. But where every loop makes one, it is the newest
pose's own noise, and not worth a relinearisation each."""
_LONGEST_LEVER_M = 100.0
"""A shift with no turn at one pose may be a turn about another this far behind it."""


class Smoother:
    """A variable enters the tree when a factor that could move it does. Until then it is dead-reckoned or loose."""

    def __init__(self) -> None:
        self.odometry = Odometry()
        self.tree = Tree()
        self._window = Window(self.odometry, self.tree)
        self._foresight = Foresight(self.odometry, self.tree)
        self._kinds: dict[int, type] = {}
        self._loose: dict[int, Any] = {}
        self._frames: dict[Chain, Pose] = {}  # Until the tree changes.
        self._updates = 0  # Since the last relinearisation.
        self._strict_left: float = _MOST_STRICT
        self._log_sigma = math.log(_COARSEST)
        self._tolerance = math.inf

    def introduce(self, values: dict[int, Any], trusted: list[Measurement]) -> list[Measurement]:
        """Take new variables, and the trusted odometry that leads to them. Returns the other trusted factors."""
        for key, value in values.items():
            self._kinds[key] = type(value)
        loose, others = self.odometry.place(values, trusted)
        self._loose.update(loose)
        return others

    def is_loose(self, key: int) -> bool:
        return key in self._loose

    def estimate_at(self, key: int) -> Any:
        stop = self.odometry.stops.get(key)
        if stop is not None and stop.index >= stop.chain.solved:
            return self._map_from(stop.chain).compose(stop.reckoned)
        if key in self._loose:
            return self._loose[key]
        if self._window.is_frozen(key):
            return value_at(self._window.frozen, key)
        return self.tree.estimate_at(key, self._kinds[key])

    def estimate(self) -> gtsam.Values:
        values = self.tree.estimate()
        values.insert(self._window.frozen)
        values.insert(pack(self._loose))
        for chain in self.odometry.chains:
            if chain.solved < len(chain.stops):
                self._reckon(chain.stops[-1], values)
        return values

    def positions(self, measurements: Iterable[Measurement]) -> dict[int, Any]:
        return {key: self.estimate_at(key) for measurement in measurements for key in measurement.keys}

    def note_precision(self, sigma: float) -> None:
        """Say how precise a measurement is. The tolerances follow, so that their error stays below the noise."""
        self._log_sigma += 0.1 * (math.log(min(max(sigma, 1e-6), _COARSEST)) - self._log_sigma)

    def change(
        self, add: Sequence[Measurement] = (), remove: Sequence[Measurement] = (), touch: Sequence[int] = ()
    ) -> None:
        """One update of the tree. It takes in the variables of `add` and `touch`, and the odometry to them."""
        keys = list(dict.fromkeys([*touch, *(key for m in (*remove, *add) for key in m.keys)]))
        self._window.cover(keys)
        needed, values = self._bring_in(keys, add)
        self._updates += 1
        self._strict_left = min(self._strict_left + _STRICT_PER_FACTOR * (len(needed) + 1), _MOST_STRICT)
        relinearize = not remove and self._updates > _UPDATES_PER_RELINEARIZATION * len(self.tree)
        if relinearize:
            self._prepare_to_relinearize()
        order = self._foresight.order(keys, add, needed[0].keys if needed else ())
        self._frames.clear()
        if self.tree.update([*needed, *add], values, remove, order, relinearize):
            self._foresight.forget()

    def moved_far(self, before: dict[int, Any]) -> bool:
        """Whether any of these variables is now so far from that value that the tree's linear model is in doubt."""
        allowed = _STRICT if self._strict_left >= 1 else _LAX
        for key, old in before.items():
            new = self.estimate_at(key)
            if self._kinds[key] in POSES:
                step = old.logmap(new).tolist()
                turn, size = abs(step[2]) if len(step) == 3 else math.hypot(*step[:3]), math.hypot(*step)
                # The error is of second order.
                if max(turn, size / _LONGEST_LEVER_M) * size > allowed * self._tolerance:
                    return True
            elif pack({key: old}).localCoordinates(pack({key: new})).squaredNorm() > self._tolerance:
                return True
        return False

    def converge(self, keys: list[int]) -> Iterator[None]:
        """Iterate after a large correction at these variables."""
        self._prepare_to_relinearize()
        self._strict_left = max(self._strict_left - 1, 0)
        for _ in range(_MOST_ITERATIONS):
            yield
            before = {key: self.estimate_at(key) for key in keys}
            self._frames.clear()
            if not self.tree.update([], gtsam.Values(), [], [keys], True):
                return
            self._foresight.forget()
            if not self.moved_far(before):
                return
        # Gauss-Newton is going round in circles.
        yield
        graph = factor_graph(m.factor for m in self.tree.measurements.values())
        try:
            values = gtsam.LevenbergMarquardtOptimizer(graph, self.tree.estimate()).optimize()
        except GTSAM_ERRORS:
            return
        self._frames.clear()
        self.tree.rebuild(values, keys)

    def _prepare_to_relinearize(self) -> None:
        self._updates = 0
        self._tolerance = math.exp(self._log_sigma) * min(max(len(self.tree) / _SMALL_TREE, 0.1), 1) ** 2
        self.tree.tolerate(self._tolerance * _UNPROPAGATED_SHARE, math.sqrt(self._tolerance))

    def _bring_in(self, keys: list[int], add: Sequence[Measurement]) -> tuple[list[Measurement], gtsam.Values]:
        needed: list[Measurement] = []
        values, wanted, loose = gtsam.Values(), list(keys), []
        ends: dict[Chain, Stop] = {}
        while wanted:
            key = wanted.pop()
            stop = self.odometry.stops.get(key)
            if stop is not None and stop.index >= stop.chain.solved:
                if stop.chain not in ends:
                    wanted.append(stop.chain.stops[0].key)
                if ends.setdefault(stop.chain, stop).index < stop.index:
                    ends[stop.chain] = stop
            elif key in self._loose and not values.exists(key):
                loose.append(key)
                values.insert(key, self._loose[key])
        if loose:
            needed += self._anchors(loose, values, add)
        for end in ends.values():
            self._reckon(end, values)
        for chain, end in ends.items():
            needed += [stop.step for stop in chain.stops[chain.solved : end.index + 1]]
            chain.solved = end.index + 1
        for key in loose:
            del self._loose[key]
        return needed, values

    def _reckon(self, until: Stop, values: gtsam.Values) -> None:
        map_from_chain = self._map_from(until.chain)
        planar = type(map_from_chain) is gtsam.Pose2
        for stop in until.chain.stops[until.chain.solved : until.index + 1]:
            # Naming the type halves the wrapper's search through its overloads.
            if planar:
                values.insert(stop.key, pose2=map_from_chain.compose(stop.reckoned))
            else:
                values.insert(stop.key, pose3=map_from_chain.compose(stop.reckoned))

    def _map_from(self, chain: Chain) -> Pose:
        """The frame in which the chain's dead-reckoned poses continue its solved ones."""
        unknown = []  # A branch may leave a dead-reckoned pose of another chain, and so on to any depth.
        link: Chain | None = chain
        while link and link not in self._frames:
            unknown.append(link)
            base = self.odometry.stops[link.stops[link.solved - 1].key]
            link = base.chain if base.index >= base.chain.solved else None
        for link in reversed(unknown):
            base = link.stops[link.solved - 1]
            self._frames[link] = self.estimate_at(base.key).compose(base.reckoned.inverse())
        return self._frames[chain]

    def _anchors(self, keys: list[int], values: gtsam.Values, add: Sequence[Measurement]) -> list[Measurement]:
        """Priors too weak to bend anything, for the variables that no trusted prior holds by itself."""
        held = set()
        for m in add:
            if m.trusted and len(m.keys) == 1 and values.exists(m.keys[0]):
                jacobian = m.factor.linearize(values).jacobian()[0]
                if np.linalg.matrix_rank(jacobian) == jacobian.shape[1]:
                    held.add(m.keys[0])
        first = next(iter(self._kinds))
        sigmas = {key: _FIRST_ANCHOR_SIGMA if key == first else _ANCHOR_SIGMA for key in keys if key not in held}
        return [self.tree.prior_at(values, key, sigma) for key, sigma in sigmas.items()]
