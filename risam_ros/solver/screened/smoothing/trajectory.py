"""Where each variable is now: in the tree, frozen, folded, between two nodes, dead-reckoned or loose."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from risam_ros.solver.arrays import Indices, Matrix, ranges
from risam_ros.solver.variables import pack, value_at

from . import lie
from .lie import GtsamPose
from .odometry import AT_ONCE, Chain, Chains
from .places import Places
from .skeleton import Skeleton
from .tree import Tree
from .window import Window

_FEW = 64
"""Poses, below which arrays cost more than they save."""


class Trajectory:
    def __init__(self, odometry: Chains, tree: Tree, window: Window, places: Places) -> None:
        self._odometry, self._tree, self._window, self._places = odometry, tree, window, places
        self.loose: dict[int, Any] = {}
        """The variables that no odometry leads to and no factor has moved yet."""
        self.kinds: dict[int, type] = {}
        """Of every variable that began loose."""
        self._skeletons: dict[Chain, Skeleton] = {}
        self._frames: dict[Chain, GtsamPose] = {}
        self._stretches: dict[tuple[Chain, int], Matrix] = {}

    def add_loose(self, values: dict[int, Any]) -> None:
        self.loose.update(values)
        self.kinds.update((key, type(value)) for key, value in values.items())

    def skeleton(self, chain: Chain) -> Skeleton:
        if chain not in self._skeletons:
            self._skeletons[chain] = Skeleton(chain, self._tree.own_ids, self._odometry.sites)
        return self._skeletons[chain]

    def invalidate(self) -> None:
        """The tree is about to change."""
        self._frames.clear()
        self._stretches.clear()

    def at(self, key: int, roughly: bool = False) -> Any:
        """`roughly` hangs a pose between two nodes on the nearer one, which is far quicker."""
        site = self._odometry.sites.get(key)
        if site is None or not site.step:
            return self.loose[key] if key in self.loose else self._variable(key, self.kinds[key])
        chain, index = site
        skeleton = self.skeleton(chain)
        if index > skeleton.nodes[-1]:
            return self._map_from(chain).compose(chain.reckoned_at(index))
        if index in skeleton.edges:
            return self._variable(key, chain.kind)
        if index <= skeleton.nodes[0]:
            if key in self._tree:
                return self._variable(key, chain.kind)
            place, offset = self._places.place_of(key)
            return self._variable(place, chain.kind).compose(lie.to_pose(offset))
        start, end = skeleton.around(index)
        if roughly:
            node = start if index - start < end - index else end
            return self._variable(chain.keys[node], chain.kind).compose(chain.reckoned_at(node).between(site.reckoned))
        if (chain, start) not in self._stretches:
            self._stretches[chain, start] = self._interpolated(chain, np.array([start]), np.array([end]))
        return lie.to_pose(self._stretches[chain, start][index - start - 1])

    def values(self) -> gtsam.Values:
        values = self._tree.estimate()
        values.insert(self._window.frozen)
        values.insert(pack(self.loose))
        for chain in self._odometry.chains:
            edges, last = self.skeleton(chain).edges, self.skeleton(chain).nodes[-1]
            between = [i for i in range(1, last) if not values.exists(chain.keys[i])] if len(edges) < last else []
            self.insert(chain, [*between, *range(last + 1, len(chain))], values)
        return values

    def pose_matrices(self, keys: Sequence[int]) -> Matrix | None:
        """None unless all are poses of one type."""
        if (located := self._odometry.sites.locate(keys)) is None:
            return None
        serials, steps = located
        chains = [self._odometry.chains[serial] for serial in np.unique(serials).tolist()]
        if len({chain.kind for chain in chains}) != 1:
            return None
        poses = np.empty((len(keys), *chains[0].reckoned.shape[1:]))
        for chain in chains:
            indices, places = np.unique(steps[serials == chain.serial], return_inverse=True)
            poses[serials == chain.serial] = self.matrices(chain, indices)[places]
        return poses

    def insert(self, chain: Chain, indices: Sequence[int], values: gtsam.Values) -> None:
        """Put these poses of a chain into `values`."""
        keys = chain.keys
        if not indices:
            return
        if indices[0] > self.skeleton(chain).nodes[-1] and len(indices) < _FEW:
            poses = [*map(self._map_from(chain).compose, map(chain.reckoned_at, indices))]
        elif len(indices) < _FEW:
            poses = [self.at(keys[index]) for index in indices]
        else:
            poses = [*map(lie.to_pose, self.matrices(chain, np.array(indices)))]
        for index, pose in zip(indices, poses, strict=True):
            lie.insert(values, keys[index], pose)

    def matrices(self, chain: Chain, indices: Indices) -> Matrix:
        """These poses of a chain. The indices must ascend."""
        parts = (indices[first : first + AT_ONCE] for first in range(0, len(indices), AT_ONCE))
        return np.concatenate([self._matrices(chain, part) for part in parts])

    def _matrices(self, chain: Chain, indices: Indices) -> Matrix:
        nodes = self.skeleton(chain).nodes
        if indices[0] < nodes[0]:
            folded, rest = indices[indices < nodes[0]], indices[indices >= nodes[0]]
            poses = self._folded(chain, folded)
            return np.concatenate([poses, self._matrices(chain, rest)]) if len(rest) else poses
        poses, beyond = chain.reckoned[indices], indices > nodes[-1]
        if beyond.any():
            poses[beyond] = self._map_from(chain).matrix() @ poses[beyond]
        near = np.array(nodes[bisect_right(nodes, indices[0]) - 1 : bisect_right(nodes, indices[-1]) + 1])
        is_node = np.isin(indices, near)
        poses[is_node] = self._nodes(chain, indices[is_node])
        if (inner := ~(beyond | is_node)).any():
            after = np.unique(near.searchsorted(indices[inner]))
            starts, ends = near[after - 1], near[after]
            rows = ranges(starts + 1, ends + 1)[0].searchsorted(indices[inner])
            poses[inner] = self._interpolated(chain, starts, ends)[rows]
        return poses

    def _folded(self, chain: Chain, indices: Indices) -> Matrix:
        numbers, offsets = self._places.of(chain, indices)
        used, numbers = np.unique(numbers, return_inverse=True)
        poses = np.array([self.at(self._places.keys[number]).matrix() for number in used.tolist()])[numbers] @ offsets
        for row, index in enumerate(indices.tolist() if self._places.tethered else ()):
            if chain.keys[index] in self._places.tethered:
                poses[row] = self.at(chain.keys[index]).matrix()
        return np.asarray(poses)

    def _interpolated(self, chain: Chain, starts: Indices, ends: Indices) -> Matrix:
        nodes = np.array(sorted({*starts.tolist(), *ends.tolist()}))  # Most ends are the next start.
        poses = self._nodes(chain, nodes)
        at_starts, at_ends = poses[nodes.searchsorted(starts)], poses[nodes.searchsorted(ends)]
        return self.skeleton(chain).interpolated(starts, ends, at_starts, at_ends)

    def _nodes(self, chain: Chain, nodes: Indices) -> Matrix:
        matrices = [self.at(chain.keys[node]).matrix() for node in nodes.tolist()]
        return np.array(matrices).reshape(-1, *chain.reckoned.shape[1:])

    def _variable(self, key: int, kind: type) -> Any:
        return value_at(self._window.frozen, key) if self._window.is_frozen(key) else self._tree.estimate_at(key, kind)

    def _map_from(self, chain: Chain) -> GtsamPose:
        """The frame in which the chain's dead-reckoned poses continue its nodes."""
        unknown = []  # A branch may leave a dead-reckoned pose of another chain, and so on to any depth.
        link: Chain | None = chain
        while link and link not in self._frames:
            unknown.append(link)
            parent, index = self._odometry.sites[link.keys[self.skeleton(link).nodes[-1]]]
            link = parent if index > self.skeleton(parent).nodes[-1] else None
        for link in reversed(unknown):
            node = self.skeleton(link).nodes[-1]
            self._frames[link] = self.at(link.keys[node]).compose(link.reckoned_at(node).inverse())
        return self._frames[chain]
