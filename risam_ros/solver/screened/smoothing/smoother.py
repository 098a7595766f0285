"""The least-squares estimate from the measurements that are in, with as little as possible in the Bayes tree."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import gtsam

from risam_ros.solver.engine import Measurement
from risam_ros.solver.gtsam_errors import GTSAM_ERRORS
from risam_ros.solver.variables import factor_graph, pack

from .anchors import Anchors
from .lie import POSES
from .odometry import Chain, Chains
from .ordering import LoopOrdering
from .places import Places
from .trajectory import Trajectory
from .tree import Tree
from .window import Window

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
_LINEAR_SIGMAS = 0.1
"""A factor whose residual is this near to what the linear model says needs no new one."""
_LONGEST_LEVER_M = 100.0
"""A shift with no turn at one pose may be a turn about another this far behind it."""


class Smoother:
    """A variable enters the tree when a factor that could move it does. `trajectory` says where all of them are."""

    def __init__(self) -> None:
        self.odometry = Chains()
        self.tree = Tree()
        self._window = Window(self.odometry, self.tree)
        self.places = Places(self.odometry, self.tree.own_ids)
        self.trajectory = Trajectory(self.odometry, self.tree, self._window, self.places)
        self.anchors = Anchors(self.odometry, self.tree)
        self._ordering = LoopOrdering(self.odometry, self.tree)
        self._updates = 0  # Since the last relinearisation.
        self._newest: Sequence[Measurement] = ()
        self._strict_left: float = _MOST_STRICT
        self._log_sigma = math.log(_COARSEST)
        self._tolerance = math.inf
        self.real_drift_share = 1.0
        """Of the odometry's stated variance, as far as loops have shown. The less, the fewer nodes it needs."""

    def introduce(self, values: dict[int, Any], trusted: list[Measurement]) -> list[Measurement]:
        """Take new variables, and the trusted odometry that leads to them. Returns the other trusted factors."""
        loose, others = self.odometry.place(values, trusted)
        if loose:
            self.trajectory.add_loose(loose)
        return others

    def positions(self, measurements: Iterable[Measurement], roughly: bool = False) -> dict[int, Any]:
        return {key: self.trajectory.at(key, roughly) for measurement in measurements for key in measurement.keys}

    def whole_tree(self) -> Tree:
        """To read from. If any variable is frozen it is a new one, at the cost of a batch solve."""
        if (whole := self._window.whole()) is None:
            return self.tree
        tree = Tree()
        tree.restart(*whole, self.tree.last)
        return tree

    def note_precision(self, sigma: float) -> None:
        """Say how precise a measurement is. The tolerances follow, so that their error stays below the noise."""
        self._log_sigma += 0.1 * (math.log(min(max(sigma, 1e-6), _COARSEST)) - self._log_sigma)

    def change(
        self, add: Sequence[Measurement] = (), remove: Sequence[Measurement] = (), touch: Sequence[int] = ()
    ) -> None:
        """One update of the tree. It takes in the variables of `add` and `touch`, and the odometry to them."""
        if self.places.folded and any(m.id in self.places.folded for m in remove):
            remove = [m for m in remove if not self._take_out_if_folded(m)]
            if not (add or remove or touch):
                return
        keys = list(dict.fromkeys([*touch, *(key for m in (*remove, *add) for key in m.keys)]))
        if self.tree.is_worn and not remove:
            self.restart(self.tree.measurements.values(), self.tree.estimate())
        if not self.places.keys:
            self._window.cover(keys)
        needed, outdated, values = self._bring_in(keys, add)
        self._updates, self._newest = self._updates + max(len(add), 1), add
        self._strict_left = min(self._strict_left + _STRICT_PER_FACTOR * (len(needed) + 1), _MOST_STRICT)
        relinearize = not remove and self._updates > _UPDATES_PER_RELINEARIZATION * len(self.tree)
        if relinearize:
            self._prepare_to_relinearize()
        order = self._ordering.order(keys, add, needed[0].keys if needed else ())
        self.trajectory.invalidate()
        if self.tree.update([*needed, *add], values, [*outdated, *remove], order, relinearize):
            self._ordering.forget()

    def regroup(self) -> None:
        """Hold each piece that has come loose."""
        self._window.thaw()
        if roots := self.anchors.regroup():
            self.trajectory.invalidate()
            new, old = self.anchors.renewed(roots, pack({root: self.trajectory.at(root) for root in roots}))
            self.tree.update(new, gtsam.Values(), old, [roots], False)

    def remodel(self, add: Sequence[Measurement], remove: Iterable[int], move: Callable[[gtsam.Values], None]) -> None:
        """Weigh the odometry afresh, and start again from where `move` puts the variables.

        An added measurement takes the place of any with its id.
        """
        self._window.thaw()
        if missing := [key for m in add for key in m.keys if key not in self.tree]:
            self.change(touch=missing)
        measurements, values = self.tree.measurements | {m.id: m for m in add}, self.tree.estimate()
        for number in remove:
            del measurements[number]
        for chain in self.odometry.chains:
            chain.forget_drift()
            skeleton = self.trajectory.skeleton(chain)
            if nodes := skeleton.divide(skeleton.nodes[0], skeleton.nodes[1:], 0, self.real_drift_share):
                self.trajectory.insert(chain, [node for node in nodes if node not in skeleton.edges], values)
                for edge in skeleton.edges.values():
                    del measurements[edge.id]
                measurements.update((edge.id, edge) for edge in skeleton.link(skeleton.nodes[0], nodes))
        move(values)
        for new, old in zip(*self.anchors.renewed(self.anchors.give_way(add), values), strict=True):
            del measurements[old.id]
            measurements[new.id] = new
        self.restart(measurements.values(), values)

    def moved_far(self, before: dict[int, Any]) -> bool:
        """Whether any of these variables is now so far from that value that the tree's linear model is in doubt."""
        allowed = _STRICT if self._strict_left >= 1 else _LAX
        for key, old in before.items():
            new = self.trajectory.at(key)
            if type(new) in POSES:
                step = old.logmap(new).tolist()
                turn, size = abs(step[2]) if len(step) == 3 else math.hypot(*step[:3]), math.hypot(*step)
                # The error is of second order.
                if max(turn, size / _LONGEST_LEVER_M) * size > allowed * self._tolerance:
                    return True
            elif self._is_off_its_line(key, old, new):
                return True
        return False

    def _is_off_its_line(self, key: int, old: Any, new: Any) -> bool:
        """Of a variable that is no pose. Its units say little, so the newest factor on it is asked."""
        if pack({key: old}).localCoordinates(pack({key: new})).squaredNorm() <= self._tolerance:
            return False
        newest = next((m for m in reversed(self._newest) if key in m.keys and m.id in self.tree.measurements), None)
        if newest is None or not isinstance(newest.factor, gtsam.NoiseModelFactor):
            return True
        missed = newest.factor.whitenedError(pack(self.positions([newest]))) - self.tree.linearized(newest.id)[1]
        return not missed.dot(missed) < _LINEAR_SIGMAS**2

    def converge(self, keys: list[int]) -> Iterator[None]:
        """Iterate after a large correction at these variables, or with none at those that were last changed."""
        keys = keys or list(self.tree.last)
        self._prepare_to_relinearize()
        self._strict_left = max(self._strict_left - 1, 0)
        for _ in range(_MOST_ITERATIONS):
            yield
            before = {key: self.trajectory.at(key) for key in keys}
            self.trajectory.invalidate()
            if not self.tree.update([], gtsam.Values(), [], [keys], True):
                return
            self._ordering.forget()
            if not self.moved_far(before):
                return
        # Gauss-Newton is going round in circles.
        yield
        graph = factor_graph(m.factor for m in self.tree.measurements.values())
        try:
            values = gtsam.LevenbergMarquardtOptimizer(graph, self.tree.estimate()).optimize()
        except GTSAM_ERRORS:
            return
        self.restart(self.tree.measurements.values(), values)

    def thaw(self) -> None:
        self._window.thaw()

    def restart(self, measurements: Iterable[Measurement], values: gtsam.Values) -> None:
        self._prepare_to_relinearize()
        self._ordering.forget()
        self.trajectory.invalidate()
        self.tree.restart(measurements, values, self.tree.last)

    def _take_out_if_folded(self, measurement: Measurement) -> bool:
        if measurement.id not in self.places.folded:
            return False
        places = [self.places.place_of(key)[0] for key in measurement.keys]
        add, remove = self.places.take_out(measurement.id, {key: self.trajectory.at(key).matrix() for key in places})
        if remove:
            self.change(add, remove)
        return True

    def _prepare_to_relinearize(self) -> None:
        self._updates = 0
        self._tolerance = math.exp(self._log_sigma) * min(max(len(self.tree) / _SMALL_TREE, 0.1), 1) ** 2
        self.tree.tolerate(self._tolerance * _UNPROPAGATED_SHARE, math.sqrt(self._tolerance))

    def _bring_in(
        self, keys: list[int], add: Sequence[Measurement]
    ) -> tuple[list[Measurement], list[Measurement], gtsam.Values]:
        """Make variables of these keys. Returns the factors that this needs, those that it outdates, and the values."""
        trajectory, values, loose, tethers = self.trajectory, gtsam.Values(), [], []
        stretches: dict[tuple[Chain, int], set[int]] = {}  # The new nodes, by the node that they follow.
        wanted = [key for key in keys if key not in self.tree]
        while wanted:
            key = wanted.pop()
            if key in trajectory.loose:
                if key not in loose:
                    loose.append(key)
                    values.insert(key, trajectory.loose[key])
                continue
            if self.places.holds(key):
                if not values.exists(key):
                    values.insert(key, trajectory.at(key))
                    tethers.append(self.places.tether(key))
                continue
            chain, index = self.odometry.sites[key]
            skeleton = trajectory.skeleton(chain)
            start, end = (skeleton.nodes[-1], index) if index > skeleton.nodes[-1] else skeleton.around(index)
            if not start and chain.keys[0] not in self.tree:
                wanted.append(chain.keys[0])
            stretches.setdefault((chain, start), set()).update((index, end))

        # All values come first, as each is found from the skeleton as it was.
        loops = len(self.tree.measurements) - len(self.tree) + len(add) if stretches else 0
        plans = [
            (chain, start, trajectory.skeleton(chain).divide(start, sorted(new), loops, self.real_drift_share))
            for (chain, start), new in stretches.items()
        ]
        needed, outdated = self.anchors.new(loose, values, add, next(iter(trajectory.kinds))) if loose else [], []
        for chain, _, nodes in plans:
            split = trajectory.skeleton(chain).edges.get(nodes[-1])
            outdated += [split] if split else []
            trajectory.insert(chain, nodes[:-1] if split else nodes, values)
        if roots := self.anchors.give_way(add):
            weak, firm = self.anchors.renewed(roots, pack({root: trajectory.at(root) for root in roots}))
            unused = {m.id for m in firm if m.id not in self.tree.measurements}
            needed = [*(m for m in needed if m.id not in unused), *weak]
            outdated += [m for m in firm if m.id not in unused]
        for chain, start, nodes in plans:
            needed += trajectory.skeleton(chain).link(start, nodes)
        for key in loose:
            del trajectory.loose[key]
        return needed + tethers, outdated, values
