"""Folds all but the latest poses into places, and starts the tree again from what is left."""

import gtsam
import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.compat import extract
from risam_ros.solver.engine import Measurement

from . import lie
from .odometry import Chain
from .places import is_well_trodden, usual_step_m
from .skeleton import BETWEEN
from .smoother import Smoother

_LARGE_TREE, _GROWTH = 600, 1.3
"""Variables at which folding is first considered, and their growth until it is considered again."""
_NEW_VARIABLES = 250
"""Between one fold and the next."""
_KEPT_STEPS = 200
"""The latest of a chain, whose loops may still be overturned."""


class Folding:
    def __init__(self, smoother: Smoother) -> None:
        self._smoother, self._places, self._trajectory = smoother, smoother.places, smoother.trajectory
        self._due_at: float = _LARGE_TREE

    @property
    def is_due(self) -> bool:
        return len(self._smoother.tree) >= self._due_at

    def fold(self) -> None:
        smoother, places = self._smoother, self._places
        stretches = {chain: poses for chain in smoother.odometry.chains if len(poses := self._old_poses(chain))}
        if self._is_worthwhile(stretches):
            self._hang(stretches)
            self._merge()
        size = len(smoother.tree)
        self._due_at = max(size + _NEW_VARIABLES, _GROWTH * size) if places.keys else _GROWTH * size

    def _old_poses(self, chain: Chain) -> Matrix:
        """Those that are not folded yet, up to a node that will then be the first of its skeleton."""
        nodes, first = self._trajectory.skeleton(chain).nodes, self._places.count(chain)
        last = max((node for node in nodes if node <= nodes[-1] - _KEPT_STEPS), default=0)
        return self._trajectory.matrices(chain, np.arange(first, last)) if last > first else np.empty(0)

    def _is_worthwhile(self, stretches: dict[Chain, Matrix]) -> bool:
        if not stretches or len({chain.dim for chain in self._smoother.odometry.chains}) > 1:
            return False
        step_m = usual_step_m(max(stretches, key=len))
        return bool(self._places.keys) or is_well_trodden(np.concatenate(list(stretches.values())), step_m)

    def _hang(self, stretches: dict[Chain, Matrix]) -> None:
        smoother, places, sites = self._smoother, self._places, self._smoother.odometry.sites
        smoother.thaw()
        measurements = list(smoother.tree.measurements.values())
        kept = {chain.keys[0] for chain in smoother.odometry.chains}
        kept.update(key for m in measurements if not _is_between(m) for key in m.keys)
        ends = [sites[key] for m in measurements if not m.trusted and _is_between(m) for key in m.keys]
        known, chosen = [self._trajectory.at(key).matrix() for key in places.keys], []
        for chain, poses in stretches.items():
            first, own_ends = places.count(chain), [step for each, step in ends if each is chain]
            numbers, new = places.choose(chain, poses, np.array(known), kept, own_ends)
            known += [poses[sites[key].step - first if sites[key].chain is chain else 0] for key in new]
            places.keys += new
            chosen.append(numbers)
        if missing := [key for key in places.keys if key not in smoother.tree]:
            smoother.change(touch=missing)
        for (chain, poses), numbers in zip(stretches.items(), chosen, strict=True):
            places.hang(chain, poses, numbers, np.array(known))

    def _merge(self) -> None:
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
            (merged if is_old and _is_between(m) else kept).append(m)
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
