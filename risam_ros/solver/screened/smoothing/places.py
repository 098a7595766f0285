"""A reduced pose graph, for a robot that keeps coming back: it adds information to the places that it knows.

Old poses are folded: each hangs on a place, which is a variable, by a fixed offset. The factors on them are carried
over to their places, where those on the same pair become one. That leaves the optimum where it was, but for the
pairs that are dropped since they add little. A folded pose that a new factor names is a variable again until the next
fold, tethered to its place.
"""

import itertools
from collections.abc import Iterator, Sequence

import gtsam
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree

from risam_ros.solver.arrays import GrowingArray, Indices, Matrix
from risam_ros.solver.engine import Measurement

from . import lie
from .odometry import Chain, Chains
from .skeleton import BETWEEN

_RADIUS_STEPS = 4
"""How far a pose may be from its place, in usual steps of the odometry."""
_TIED_STEPS = 40
"""A pose that is farther along the odometry from any loop may have drifted, so it hangs only on its own neighbours."""
_PASSES = 8
"""How often the robot must have been everywhere, on average, before anything is folded."""
_FAR_BETTER = 4.0
"""A ratio of variances."""
_RELATIVE_ROUNDING, _HUGE_LOG, _SOURCES_AT_ONCE = 1e-9, 500.0, 256


class Places:
    def __init__(self, odometry: Chains, ids: Iterator[int]) -> None:
        self._sites, self._ids = odometry.sites, ids
        self.clear()

    def clear(self) -> None:
        self.keys: list[int] = []
        self.folded: dict[int, Measurement] = {}
        """The caller's measurements that are part of a merged factor, by id."""
        self.links: list[Measurement] = []
        """Likewise the known inliers that are no steps of a chain."""
        self.tethered: dict[int, int] = {}
        """The folded poses that are variables for now, each with the id of its tether."""
        self._lone: set[int] = set()  # The numbers of the places that had to stay variables, where none was needed.
        self._numbers: dict[Chain, GrowingArray] = {}  # Of each folded pose's place.
        self._offsets: dict[Chain, GrowingArray] = {}  # They are short, so single precision is ample.
        self._merged: dict[tuple[int, int], Measurement] = {}

    def made(self) -> set[int]:
        """The ids of the merged factors and the tethers."""
        return {*self.tethered.values(), *(m.id for m in self._merged.values())}

    def count(self, chain: Chain) -> int:
        """How many of a chain's first poses are folded."""
        return len(self._numbers[chain]) if chain in self._numbers else 0

    def holds(self, key: int) -> bool:
        site = self._sites.get(key)
        return site is not None and site.step < self.count(site.chain)

    def of(self, chain: Chain, indices: Indices) -> tuple[Indices, Matrix]:
        """For these folded poses, the index of each one's place in `keys`, and the pose seen from there."""
        return self._numbers[chain].rows[indices], lie.homogeneous(self._offsets[chain].rows[indices])

    def place_of(self, key: int) -> tuple[int, Matrix]:
        """A key that is not folded is its own place."""
        chain, index = self._sites[key]
        if index >= self.count(chain):
            return key, np.eye(len(chain.reckoned[0]))
        return self.keys[self._numbers[chain].rows[index]], lie.homogeneous(self._offsets[chain].rows[index])

    def tether(self, key: int) -> Measurement:
        """The factor that makes a folded pose a variable again. It is as loose as the odometry to its place."""
        number = self.tethered[key] = next(self._ids)
        (chain, index), (place, offset) = self._sites[key], self.place_of(key)
        noise = gtsam.noiseModel.Gaussian.Covariance(_RADIUS_STEPS * chain.covariances(np.array([index]))[0], False)
        return Measurement(number, BETWEEN[chain.kind](place, key, lie.to_pose(offset), noise), [place, key], True)

    def choose(
        self, chain: Chain, poses: Matrix, known: Matrix, is_own: list[bool], kept: set[int], loop_ends: Sequence[int]
    ) -> tuple[Indices, list[int]]:
        """Find a place for each of a chain's next `poses`. Returns the number of each, and the keys of new places.

        `known` are the poses of the places so far, and `is_own` says which are in the chain's piece of the map. The
        keys in `kept` must remain variables.
        """
        first, points = self.count(chain), poses[:, :-1, -1]
        indices, radius = first + np.arange(len(poses)), _RADIUS_STEPS * usual_step_m(chain)
        ends = np.array([-np.inf, *sorted(loop_ends), np.inf])
        after = ends.searchsorted(indices)
        is_tied = np.minimum(ends[after] - indices, indices - ends[after - 1]) <= _TIED_STEPS
        distances, numbers = np.full(len(poses), np.inf), np.zeros(len(poses), np.int64)
        if own := [number for number, each in enumerate(is_own) if each and number not in self._lone]:
            distances[is_tied], nearest = cKDTree(known[own, :-1, -1]).query(points[is_tied])
            numbers[is_tied] = np.array(own)[nearest]
        new: list[int] = []
        for row, key in enumerate(chain.keys[first : first + len(poses)]):
            if key in kept and distances[row] <= radius:
                distances[row], numbers[row] = -1, len(known) + len(new)
                self._lone.add(len(known) + len(new))
                new.append(key)
            elif distances[row] > radius:
                to_new = np.linalg.norm(points - points[row], axis=1)
                is_neighbour = (is_tied & is_tied[row]) | (np.abs(indices - indices[row]) <= _TIED_STEPS)
                nearer = is_neighbour & (to_new < distances)
                nearer[row] = True
                distances[nearer], numbers[nearer] = to_new[nearer], len(known) + len(new)
                distances[row] = -1
                new.append(key)
        return numbers, new

    def hang(self, chain: Chain, poses: Matrix, numbers: Indices, places: Matrix) -> None:
        """Fold a chain's next `poses`. `places` are the poses of `keys`."""
        self._numbers.setdefault(chain, GrowingArray(np.int32)).extend(numbers)
        offsets = self._offsets.setdefault(chain, GrowingArray(("f4", poses[0, :-1].shape)))
        offsets.extend((lie.inverse(places)[numbers] @ poses)[:, :-1])

    def move(self, key: int, place_from_pose: Matrix) -> None:
        chain, index = self._sites[key]
        self._offsets[chain].rows[index] = place_from_pose[:-1]

    def merge(self, measurements: Sequence[Measurement], poses: dict[int, Matrix]) -> list[Measurement]:
        """One factor for each pair of places, in place of these between factors. `poses` has the places."""
        self.folded.update((m.id, m) for m in measurements if m.id >= 0 and not m.trusted)
        sums = self._sums(measurements, poses)
        is_needed = _are_needed(list(sums), np.array([information for information, _ in sums.values()]))
        self._merged = {pair: self._factor(pair, *sums[pair], poses) for pair in itertools.compress(sums, is_needed)}
        return list(self._merged.values())

    def take_out(self, number: int, poses: dict[int, Matrix]) -> tuple[list[Measurement], list[Measurement]]:
        """Subtract a folded measurement from its merged factor. Returns the factors to add and to remove."""
        for pair, (information, pull) in self._sums([self.folded.pop(number)], poses).items():
            if (old := self._merged.pop(pair, None)) is None:
                break
            total_information, total_pull = self._sums([old], poses)[pair]
            rest = total_information - information
            if np.linalg.eigvalsh(rest)[0] > _RELATIVE_ROUNDING * np.linalg.eigvalsh(total_information)[0]:
                self._merged[pair] = self._factor(pair, rest, total_pull - pull, poses)
            return [self._merged[pair]] if pair in self._merged else [], [old]
        return [], []

    def _sums(
        self, measurements: Sequence[Measurement], poses: dict[int, Matrix]
    ) -> dict[tuple[int, int], tuple[Matrix, Matrix]]:
        """For each pair of places, the information of the factors on it, and that times their residuals."""
        rows = []
        for m in measurements:
            (a, a_offset), (b, b_offset) = map(self.place_of, m.keys)
            if a != b:
                rows.append((a, b, a_offset, b_offset, m.factor.measured().matrix(), m.factor.noiseModel().R()))
        if not rows:
            return {}
        starts, ends = [row[0] for row in rows], [row[1] for row in rows]
        a_offsets, b_offsets, measured, whiten = (np.array([row[column] for row in rows]) for column in range(2, 6))
        measured, whiten = a_offsets @ measured @ lie.inverse(b_offsets), whiten @ lie.adjoint(lie.inverse(b_offsets))
        is_reversed = np.array([a > b for a, b in zip(starts, ends, strict=True)])
        measured[is_reversed] = lie.inverse(measured[is_reversed])
        whiten[is_reversed] = whiten[is_reversed] @ lie.adjoint(measured[is_reversed])
        pairs = [(min(a, b), max(a, b)) for a, b in zip(starts, ends, strict=True)]
        lows, highs = (np.array([poses[pair[end]] for pair in pairs]) for end in (0, 1))
        information = whiten.swapaxes(1, 2) @ whiten
        pulls = information @ lie.log(lie.inverse(lows @ measured) @ highs)[:, :, None]
        sums: dict[tuple[int, int], tuple[Matrix, Matrix]] = {}
        for pair, own, pull in zip(pairs, information, pulls, strict=True):
            sums[pair] = (sums[pair][0] + own, sums[pair][1] + pull) if pair in sums else (own, pull)
        return sums

    def _factor(
        self, pair: tuple[int, int], information: Matrix, pull: Matrix, poses: dict[int, Matrix]
    ) -> Measurement:
        information = information + _RELATIVE_ROUNDING**2 * information.trace() * np.eye(len(information))
        between = lie.to_pose(poses[pair[0]]).between(lie.to_pose(poses[pair[1]]))
        measured = between.compose(type(between).Expmap(-np.linalg.solve(information, pull[:, 0])))
        noise = gtsam.noiseModel.Gaussian.Information(information, False)
        return Measurement(next(self._ids), BETWEEN[type(between)](*pair, measured, noise), list(pair), True)


def _are_needed(pairs: list[tuple[int, int]], information: Matrix) -> list[bool]:
    """A pair is not if a path of others ties it far better. Or every route between two places would add a factor."""
    if not pairs:
        return []
    keys, ends = np.unique(np.array(pairs, np.uint64), return_inverse=True)
    starts, ends = ends.reshape(-1, 2).T
    variances = np.exp(-np.linalg.slogdet(information)[1].clip(-_HUGE_LOG, _HUGE_LOG) / information.shape[1])
    graph, best = sparse.csr_matrix((variances, (starts, ends)), (len(keys), len(keys))), variances.copy()
    for first in range(0, len(keys), _SOURCES_AT_ONCE):
        sources = np.arange(first, min(first + _SOURCES_AT_ONCE, len(keys)))
        rows = np.isin(starts, sources)
        best[rows] = dijkstra(graph, False, sources)[starts[rows] - first, ends[rows]]
    return list(best * _FAR_BETTER > variances)


def usual_step_m(chain: Chain) -> float:
    return chain.travelled_m[-1] / max(len(chain) - 1, 1) + 1e-9


def is_well_trodden(poses: Matrix, step_m: float) -> bool:
    """Whether these poses, a step apart, pass the same spots again and again."""
    points = poses[:, :-1, -1]
    sample = points[:: max(len(points) // 200, 1)]
    passes = cKDTree(points).query_ball_point(sample, step_m / 2, return_length=True)
    return bool(np.quantile(passes, 0.25) >= _PASSES / 2 and np.median(passes) >= _PASSES)
