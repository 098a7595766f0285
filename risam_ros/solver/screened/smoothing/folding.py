"""Folds all but the latest poses into places, and starts the tree again from what is left."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import gtsam
import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.compat import extract
from risam_ros.solver.components import Components
from risam_ros.solver.engine import Measurement

from . import lie
from .odometry import Chain, Site
from .places import is_well_trodden, usual_step_m
from .skeleton import BETWEEN
from .smoother import Smoother

_LARGE_TREE, _GROWTH = 850, 1.3
"""Factors at which folding is first considered, and their growth until it is considered again."""
_NEW_FACTORS = 350
"""Between one fold and the next."""
_KEPT_STEPS, _KEPT_LOOPS = 200, 100
"""The latest of a chain, whose loops may still be overturned: so many steps, or those that have so many loops."""
_LOOPS_TO_JOIN = 3
"""Until so many tie two chains together, neither hangs on the other's places, and those loops stay open to review."""


class Folding:
    def __init__(self, smoother: Smoother) -> None:
        self._smoother, self._places, self._trajectory = smoother, smoother.places, smoother.trajectory
        self._due_at: float = _LARGE_TREE
        self._joined = Components()  # Of the chains, by their roots.
        self._lengths: dict[Chain, int] = {}  # When folding was last considered.

    @property
    def is_due(self) -> bool:
        return len(self._smoother.tree.measurements) >= self._due_at

    def fold(self) -> None:
        smoother, places = self._smoother, self._places
        stretches = self._old_stretches()
        if self._is_worthwhile(stretches):
            smoother.thaw()
            mergeable = self._join()
            self._hang(stretches, mergeable)
            self._merge(mergeable)
        self._lengths = {chain: len(chain) for chain in smoother.odometry.chains}
        size = len(smoother.tree.measurements)
        self._due_at = max(size + _NEW_FACTORS, _GROWTH * size) if places.keys else _GROWTH * size

    def unfold(self, loops: Iterable[Measurement]) -> None:
        """Make the skeleton whole again, with these folded loops in it."""
        smoother, places, trajectory = self._smoother, self._places, self._trajectory
        made = places.made()
        measurements = [*(m for m in smoother.tree.measurements.values() if m.id not in made), *places.links, *loops]
        wanted: dict[Chain, set[int]] = {chain: set() for chain in smoother.odometry.chains if places.count(chain)}
        keys = [*(key for m in measurements for key in m.keys), *(chain.keys[0] for chain in smoother.odometry.chains)]
        for site in map(smoother.odometry.sites.get, keys):
            if site and 0 < site.step < places.count(site.chain):
                wanted[site.chain].add(site.step)
        # All values come first, as each is found from the places.
        values = smoother.tree.estimate()
        values = extract(values, [key for key in values.keys() if not places.holds(key) or key in trajectory.kinds])  # noqa: SIM118
        plans = {}
        for chain, steps in wanted.items():
            plans[chain] = trajectory.skeleton(chain).divide(0, [*sorted(steps), places.count(chain)])
            trajectory.insert(chain, plans[chain][:-1], values)
        for chain, nodes in plans.items():
            measurements += trajectory.skeleton(chain).prepend(nodes)
        places.clear()
        smoother.restart(measurements, values)
        self._due_at, self._joined = _LARGE_TREE, Components()

    def _old_stretches(self) -> dict[Chain, Matrix]:
        """For each chain, the poses that are not folded yet, up to a node that will then be the first of its skeleton.

        What follows a chain's last loop may have slipped, so only the loops before say what is old. A chain that has
        stopped growing is old up to its last loop.
        """
        ends: dict[Chain, list[int]] = defaultdict(list)
        for m in self._smoother.tree.measurements.values():
            if not m.trusted:
                for chain, step in dict(sorted(self._sites(m), key=lambda site: site.step)).items():
                    ends[chain].append(step)
        stretches = {}
        for chain, steps in ends.items():
            steps.sort()
            latest = steps[-1]
            if len(chain) != self._lengths.get(chain):
                latest = max([latest - _KEPT_STEPS, *steps[-_KEPT_LOOPS - 1 : -_KEPT_LOOPS]])
            nodes, first = self._trajectory.skeleton(chain).nodes, self._places.count(chain)
            if (last := max((node for node in nodes if node <= latest), default=0)) > first:
                stretches[chain] = self._trajectory.matrices(chain, np.arange(first, last))
        return stretches

    def _sites(self, measurement: Measurement) -> list[Site]:
        return [site for site in map(self._smoother.odometry.sites.get, measurement.keys) if site]

    def _pieces(self, measurement: Measurement) -> frozenset[int]:
        return frozenset(self._joined.roots(site.chain.root for site in self._sites(measurement)))

    def _join(self) -> set[int]:
        """Join the chains that enough loops tie together. Returns the ids of the between factors within one piece."""
        ties = betweens = [m for m in self._smoother.tree.measurements.values() if _is_between(m)]
        while ties := [m for m in ties if len(self._pieces(m)) > 1]:
            counts = Counter(map(self._pieces, ties))
            if not [self._joined.join(pieces) for pieces, count in counts.items() if count >= _LOOPS_TO_JOIN]:
                break
        return {m.id for m in betweens} - {m.id for m in ties}

    def _is_worthwhile(self, stretches: dict[Chain, Matrix]) -> bool:
        if not stretches or len({chain.dim for chain in self._smoother.odometry.chains}) > 1:
            return False
        step_m = usual_step_m(max(stretches, key=len))
        return bool(self._places.keys) or is_well_trodden(np.concatenate(list(stretches.values())), step_m)

    def _hang(self, stretches: dict[Chain, Matrix], mergeable: set[int]) -> None:
        smoother, places, sites = self._smoother, self._places, self._smoother.odometry.sites
        measurements = list(smoother.tree.measurements.values())
        kept = {chain.keys[0] for chain in smoother.odometry.chains}
        kept.update(key for m in measurements if m.id not in mergeable for key in m.keys)
        ends: dict[Chain, list[int]] = defaultdict(list)
        for chain, step in (sites[key] for m in measurements if not m.trusted and m.id in mergeable for key in m.keys):
            ends[chain].append(step)
        known, chosen = [self._trajectory.at(key).matrix() for key in places.keys], []
        pieces = [self._joined.root(sites[key].chain.root) for key in places.keys]
        for chain, poses in stretches.items():
            first, piece = places.count(chain), self._joined.root(chain.root)
            numbers, new = places.choose(
                chain, poses, np.array(known), [each == piece for each in pieces], kept, ends[chain]
            )
            pieces += [piece] * len(new)
            known += [poses[sites[key].step - first if sites[key].chain is chain else 0] for key in new]
            places.keys += new
            chosen.append(numbers)
        if missing := [key for key in places.keys if key not in smoother.tree]:
            smoother.change(touch=missing)
        for (chain, poses), numbers in zip(stretches.items(), chosen, strict=True):
            places.hang(chain, poses, numbers, np.array(known))

    def _merge(self, mergeable: set[int]) -> None:
        smoother, places, trajectory = self._smoother, self._places, self._trajectory
        values, is_place = smoother.tree.estimate(), set(places.keys)
        edges: set[int] = set()
        variables = [key for key in values.keys() if smoother.odometry.sites.get(key)]  # noqa: SIM118
        poses = {key: trajectory.at(key).matrix() for key in variables}
        folded = {key for key in variables if places.holds(key) and key not in is_place}
        for key in folded:
            places.move(key, lie.inverse(poses[places.place_of(key)[0]]) @ poses[key])
        for chain in smoother.odometry.chains:
            edges.update(edge.id for edge in trajectory.skeleton(chain).drop_before(places.count(chain)))
            chain.coarsen(places.count(chain))
            smoother.odometry.sites.unlist(chain, places.count(chain))
        merged: list[Measurement] = []
        kept: list[Measurement] = []
        for m in smoother.tree.measurements.values():
            # A loop with a recent end is still open to review, so it stays a factor of its own.
            is_old = m.id in edges or all(map(places.holds, m.keys)) or (m.trusted and any(map(places.holds, m.keys)))
            (merged if is_old and (m.id in mergeable or m.id in edges) else kept).append(m)
        places.links += [m for m in merged if m.trusted and m.id >= 0 and m.id not in edges]
        places.tethered.clear()
        tethered = sorted(folded.intersection(key for m in kept for key in m.keys))
        kept += [*map(places.tether, tethered), *places.merge(merged, poses)]
        gone = folded.difference(tethered)
        smoother.restart(kept, extract(values, [key for key in values.keys() if key not in gone]))  # noqa: SIM118


def _is_between(measurement: Measurement) -> bool:
    factor = measurement.factor
    return type(factor) in BETWEEN.values() and not isinstance(
        factor.noiseModel(), gtsam.noiseModel.Robust | gtsam.noiseModel.Constrained
    )
