"""Compares the map with a rival one, in which some parked measurements are in and some accepted ones may be out."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from dataclasses import dataclass
from itertools import pairwise

import gtsam
import numpy as np

from risam_ros.solver.arrays import Indices, Matrix
from risam_ros.solver.screened.screening.calibration import Innovation
from risam_ros.solver.screened.screening.candidate import Candidate
from risam_ros.solver.screened.screening.inliers import Inliers
from risam_ros.solver.screened.screening.parked import NEIGHBOURING_STEPS
from risam_ros.solver.screened.smoothing.skeleton import Skeleton

from .batch import Batch, Linearization, Posterior
from .graduation import graduate

_TESTED_PER_RUN = 6
_MOST_RUNS = 24
_MOST_FOR_FIT = 3.0
"""Nats. Of two explanations that both fit, the one that happens to fit more closely has shown little by that."""


@dataclass(frozen=True, slots=True)
class Rival:
    values: gtsam.Values
    admitted: list[Candidate]
    evicted: list[Candidate]
    gain: float
    """Its score, less that of the map."""
    innovations: dict[Candidate, Innovation]
    """Of some of the admitted, each given those before it. The first is given only the rest of the map."""


class Trial:
    """The graph that is in the tree, and some parked measurements. Nothing here changes the map."""

    def __init__(self, inliers: Inliers, parked: Iterable[Candidate] = ()) -> None:
        self._odds, self._parked = inliers.odds, list(dict.fromkeys(parked))
        smoother, accepted = inliers.smoother, inliers.accepted
        if self._parked:
            smoother.change(touch=[key for candidate in self._parked for key in candidate.measurement.keys])
        inside = smoother.tree.measurements
        self.accepted = [accepted[number] for number in inside if number in accepted and not accepted[number].forced]
        judged = {candidate.id for candidate in self.accepted}
        fixed = [m for m in inside.values() if m.id not in judged]
        candidates = [*self.accepted, *self._parked]
        self._place = {candidate: len(fixed) + index for index, candidate in enumerate(candidates)}
        values = smoother.tree.estimate()
        self.batch = Batch([*fixed, *(candidate.measurement for candidate in candidates)], values)
        self.point = self.batch.linearize(values)
        self.weights = np.array([1.0] * len(fixed) + [c.weight for c in self.accepted] + [0.0] * len(self._parked))
        self._limits = np.array([np.inf] * len(fixed) + [candidate.limit for candidate in candidates])
        self.variance = min((candidate.calibration.own.variance for candidate in candidates), default=1.0)

    def places(self, candidates: Iterable[Candidate]) -> np.ndarray:
        return np.array([self._place[candidate] for candidate in candidates], np.int64)

    def edges_of(self, skeleton: Skeleton) -> tuple[Indices, Indices, Indices]:
        """For each edge of a skeleton that is in the tree: its two nodes, and its place among the factors."""
        place = {m.id: index for index, m in enumerate(self.batch.measurements)}
        edges = ((a, b, skeleton.edges[b].id) for a, b in pairwise(skeleton.nodes) if b in skeleton.edges)
        rows = [(a, b, place[number]) for a, b, number in edges if number in place]
        starts, ends, places = np.array(rows, np.int64).reshape(-1, 3).T
        return starts, ends, places

    def with_(self, admitted: Iterable[Candidate], evicted: Iterable[Candidate] = ()) -> Matrix:
        """The weights of a rival map."""
        weights = self.weights.copy()
        weights[self.places(admitted)], weights[self.places(evicted)] = 1, 0
        return weights

    def add(self, run: list[Candidate], most_for_fit: float = _MOST_FOR_FIT) -> Generator[None, None, Rival]:
        """The rival in which `run` is in as well. `most_for_fit` caps the evidence that a run's first member gives."""
        return (yield from self._score(self.point, run, [], most_for_fit))

    def swap(self, run: list[Candidate], out: list[Candidate]) -> Generator[None, None, Rival]:
        """The rival in which `run` is in, in place of `out`."""
        return (yield from self._score(self.point, run, [c for c in out if c in self._place]))

    def overturn(
        self, run: list[Candidate], conflict: float, kernel_c: float, must_evict: bool = False
    ) -> Generator[None, None, Rival | None]:
        """The rival in which the last of `run` is in, and whatever opposes it is out. None if that is hopeless."""
        limits = self._limits.copy()
        limits[self.places(run[-1:])] = np.inf
        point, fits = yield from graduate(self.point, self.with_(run), limits, conflict, kernel_c)
        admitted = [candidate for candidate in run if fits[self._place[candidate]]]
        gave_way = ~fits & (self.point.chi2() <= self._limits) if run else ~fits
        evicted = [candidate for candidate in self.accepted if gave_way[self._place[candidate]]]
        if not evicted and (not admitted or must_evict):
            return None
        if len(runs_in(evicted)) > _MOST_RUNS or (run and len(evicted) > 2 * len(self._parked) + 2):
            return None
        return (yield from self._score(point, admitted, evicted))

    def _score(
        self,
        point: Linearization,
        admitted: list[Candidate],
        evicted: list[Candidate],
        most_for_fit: float = _MOST_FOR_FIT,
    ) -> Generator[None, None, Rival]:
        """Converge, take in the other parked measurements that then fit, and compare."""
        admitted, others = list(admitted), [c for c in self._parked if c not in admitted and c.loop]
        while True:
            point = yield from point.converged(self.with_(admitted, evicted), self.variance)
            if not others:
                break
            yield
            posterior = point.posterior(self.with_(admitted, evicted))
            evidence = [self._evidence(c, self._innovations(point, posterior, [c])[0]) for c in others]
            if max(evidence) < 0:
                break
            admitted.append(others[int(np.argmax(evidence))])
            others = [c for c, each in zip(others, evidence, strict=True) if each > -2 and c is not admitted[-1]]
        yield
        rest = self.with_((), evicted)
        gain, innovations = self._joint_evidence(point, rest, admitted, most_for_fit)
        yield
        gain -= self._joint_evidence(self.point, rest, evicted)[0]
        return Rival(point.values, admitted, evicted, gain, innovations)

    def _joint_evidence(
        self, point: Linearization, rest: Matrix, candidates: list[Candidate], most_for_fit: float = _MOST_FOR_FIT
    ) -> tuple[float, dict[Candidate, Innovation]]:
        """That these are all true, given the `rest` of the graph. `point` is the solution with them in."""
        if not candidates:
            return 0.0, {}
        runs = runs_in(candidates)
        samples = [run[:: -(-len(run) // _TESTED_PER_RUN)] for run in runs]
        tested = [candidate for sample in samples for candidate in sample]
        innovations = dict(zip(tested, self._innovations(point, point.posterior(rest), tested), strict=True))
        total = 0.0
        for run, (first, *later) in zip(runs, samples, strict=True):
            own = first.run if first.run and len(first.run.members) <= 4 * len(run) else None
            total += min(self._evidence(first, innovations[first]), most_for_fit)
            total += self._odds.run_price(len(run), own) + sum(min(self._evidence(c, innovations[c]), 0) for c in later)
        return total, innovations

    def _evidence(self, candidate: Candidate, innovation: Innovation) -> float:
        evidence = self._odds.evidence(candidate, innovation)
        return max(evidence, 0) if not candidate.loop and innovation.chi2 <= candidate.limit else evidence

    def _innovations(self, point: Linearization, posterior: Posterior, candidates: list[Candidate]) -> list[Innovation]:
        """Of each in turn, given the posterior and those before it."""
        places = self.places(candidates)
        rows = self.batch.rows(places)
        jacobian = point.jacobian[rows]
        residual, covariance = point.residual[rows] + jacobian @ posterior.step, posterior.covariance(jacobian)
        innovations = []
        for candidate, size in zip(candidates, self.batch.sizes[places].tolist(), strict=True):
            own = covariance[:size, :size]
            innovations.append(Innovation.of(residual[:size], own, candidate.log_random))
            gain = covariance[size:, :size] @ np.linalg.pinv(own + np.eye(size), 1e-15, hermitian=True)
            residual = residual[size:] - gain @ residual[:size]
            covariance = covariance[size:, size:] - gain @ covariance[:size, size:]
        return innovations


def runs_in(candidates: list[Candidate]) -> list[list[Candidate]]:
    """Loops that are neighbours may be one mistake, and so may other measurements of one kind."""
    runs: list[list[Candidate]] = []
    for candidate in sorted(candidates, key=lambda each: each.id):
        run = next((run for run in reversed(runs) if _may_follow(candidate, run[-1])), None)
        if run is None:
            runs.append([candidate])
        else:
            run.append(candidate)
    return runs


def _may_follow(later: Candidate, earlier: Candidate) -> bool:
    if later.loop and earlier.loop:
        return later.loop.steps_beside(earlier.loop) <= NEIGHBOURING_STEPS
    return later.calibration is earlier.calibration
