"""The least-squares estimate from the measurements that are in, with as little as possible in the Bayes tree."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import gtsam
import numpy as np

from ..engine import Measurement
from ..variables import pack
from .odometry import Chain, Odometry, Stop, covariance_of_between
from .tree import Tree, X, graph_of, prior_at

_POSES = (gtsam.Pose2, gtsam.Pose3)
_FIRST_ANCHOR_SIGMA, _ANCHOR_SIGMA = 1e2, 1e4
"""Of the priors that hold loose variables. When two pieces are joined, the later one is the one to move."""
_SMALL_TURN_RAD, _SMALL_SHIFT = X("TURN", 0.03), X("SHIFT", 0.5)
"""A correction within these is as good as linear."""
_RELINEARIZE_EVERY = X("EVERY", 10)
_MOST_ITERATIONS = 10


class Smoother:
    """A variable enters the tree when a factor that could move it does. Until then it is dead-reckoned or loose."""

    def __init__(self) -> None:
        self.odometry = Odometry()
        self.tree = Tree()
        self._kinds: dict[int, type] = {}
        self._loose: dict[int, Any] = {}
        self._anchor_ids = itertools.count(-1, -1)
        self._updates_since_relinearizing = 0

    def introduce(self, values: dict[int, Any], trusted: list[Measurement]) -> tuple[list[Measurement], list[Measurement]]:
        """Take new variables, and chain those that odometry leads to. Returns that odometry and the other factors."""
        self._kinds.update((key, type(value)) for key, value in values.items())
        unplaced, steps = dict(values), {}
        leads: dict[int, list[tuple[Measurement, Any]]] = {}
        for m in trusted:
            if not unplaced.keys().isdisjoint(m.keys) and (covariance := covariance_of_between(m.factor)) is not None:
                for key in m.keys:
                    leads.setdefault(key, []).append((m, covariance))
        held = [m.keys[0] for m in trusted if len(m.keys) == 1]
        for start in [*(key for key in leads if key not in values), *held, *values]:
            if start in unplaced:
                self._loose[start] = unplaced.pop(start)
                if self._kinds[start] in _POSES:
                    self.odometry.begin(start, values[start])
            # Depth first, and nearest key first, which makes the longest chains.
            ahead = [start]
            while ahead:
                at = ahead[-1]
                ways = [(key, m, c) for m, c in leads.get(at, ()) for key in m.keys if key in unplaced]
                if not ways:
                    ahead.pop()
                    continue
                key, steps_m, covariance = min(ways, key=lambda way: abs(way[0] - at))
                stop = self.odometry.stops[at]
                if stop is not stop.chain.stops[-1]:
                    stop = self.odometry.begin(at, stop.reckoned)
                self.odometry.extend(stop, key, steps_m, covariance)
                steps[steps_m.id] = steps_m
                del unplaced[key]
                ahead.append(key)
        return list(steps.values()), [m for m in trusted if m.id not in steps]

    def estimate_at(self, key: int) -> Any:
        stop, ahead = self.odometry.stops.get(key), None
        while stop is not None and stop.index >= stop.chain.solved:
            base = stop.chain.stops[stop.chain.solved - 1]
            step = base.reckoned.between(stop.reckoned)
            key, ahead = base.key, step if ahead is None else step.compose(ahead)
            stop = self.odometry.stops[key]
        value = self._loose[key] if key in self._loose else self.tree.estimate_at(key, self._kinds[key])
        return value if ahead is None else value.compose(ahead)

    def estimate(self) -> gtsam.Values:
        values = self.tree.estimate()
        values.insert(pack(self._loose))
        for chain in self.odometry.chains:
            if chain.solved < len(chain.stops):
                self._reckon(chain.stops[-1], values)
        return values

    def values_at(self, keys: Iterable[int]) -> gtsam.Values:
        return pack({key: self.estimate_at(key) for key in keys})

    def change(self, add: Sequence[Measurement] = (), remove: Sequence[Measurement] = (), touch: Sequence[int] = ()) -> None:
        """One update of the tree. It takes in the variables of `add` and `touch`, and the odometry to them."""
        keys = list(dict.fromkeys([*touch, *(key for m in (*remove, *add) for key in m.keys)]))
        needed, values = self._bring_in(keys, add)
        self._updates_since_relinearizing += 1
        relinearize = bool(add) and self._updates_since_relinearizing >= _RELINEARIZE_EVERY
        if relinearize:
            self._updates_since_relinearizing = 0
        self.tree.update([*needed, *add], values, remove, keys, relinearize)

    def moved_far(self, before: dict[int, Any]) -> bool:
        """Whether any of these variables is now so far from that value that the tree's linear model is in doubt."""
        for key, old in before.items():
            new = self.estimate_at(key)
            if self._kinds[key] in _POSES:
                step = np.abs(old.logmap(new))
                turn = step[2] if len(step) == 3 else step[:3].max()
                if turn > _SMALL_TURN_RAD or step.max() > _SMALL_SHIFT:
                    return True
            elif pack({key: old}).localCoordinates(pack({key: new})).norm() > _SMALL_TURN_RAD:
                return True
        return False

    def converge(self, keys: Sequence[int]) -> Iterator[None]:
        """Iterate after a large correction at these variables."""
        self._updates_since_relinearizing = 0
        for _ in range(_MOST_ITERATIONS):
            yield
            before = {key: self.estimate_at(key) for key in keys}
            if not self.tree.update(last=keys, relinearize=True) or not self.moved_far(before):
                return
        # Gauss-Newton is going round in circles.
        yield
        graph = graph_of(m.factor for m in self.tree.measurements.values())
        self.tree.rebuild(gtsam.LevenbergMarquardtOptimizer(graph, self.tree.estimate()).optimize(), keys)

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
                ends[stop.chain] = max(stop, ends.get(stop.chain, stop), key=lambda end: end.index)
            elif key in self._loose and key not in loose:
                loose.append(key)
                values.insert(key, self._loose[key])
                needed += self._anchor(key, values, add)
        for end in ends.values():
            self._reckon(end, values)
        for chain, end in ends.items():
            needed += [stop.step for stop in chain.stops[chain.solved : end.index + 1]]
            chain.solved = end.index + 1
        for key in loose:
            del self._loose[key]
        return needed, values

    def _reckon(self, until: Stop, values: gtsam.Values) -> None:
        chain = until.chain
        base = chain.stops[chain.solved - 1]
        map_from_chain = self.estimate_at(base.key).compose(base.reckoned.inverse())
        for stop in chain.stops[chain.solved : until.index + 1]:
            values.insert(stop.key, map_from_chain.compose(stop.reckoned))

    def _anchor(self, key: int, values: gtsam.Values, add: Sequence[Measurement]) -> list[Measurement]:
        """A prior too weak to bend anything, unless a trusted one is coming that holds the variable by itself."""
        for m in add:
            if m.trusted and m.keys == [key]:
                jacobian = m.factor.linearize(values).jacobian()[0]
                if np.linalg.matrix_rank(jacobian) == jacobian.shape[1]:
                    return []
        first = not self.tree.measurements and values.size() == 1
        return [Measurement(next(self._anchor_ids), prior_at(values, key, _FIRST_ANCHOR_SIGMA if first else _ANCHOR_SIGMA), [key], True)]
