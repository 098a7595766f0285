"""Weighs the whole map afresh as measurements accumulate: robust weights, and the noise that was only assumed."""

import math
from collections.abc import Collection, Generator, Iterator
from contextlib import suppress

import numpy as np

from risam_ros.solver.hints import Axes, Hint
from risam_ros.solver.results import LearntNoise, Reason
from risam_ros.solver.screened.screening.calibration import Calibration
from risam_ros.solver.screened.screening.candidate import Candidate
from risam_ros.solver.screened.screening.inliers import Inliers
from risam_ros.solver.screened.smoothing.noise import AS_GIVEN

from .batch import UnsolvableError
from .learning import LEVEL, TILT, NoiseFit
from .trial import Trial

_FIRST, _GROWTH = 4, 1.3
"""Accepted measurements at the first weighing, and their growth from each to the next."""
_GROWTH_WITH_HEAVY_TAILS = 1.12
_FEWEST_FOR_TAILS, _HEAVY_RATIO = 20, 10.0
"""Of the 90th percentile of chi-square over the 25th. With Gaussian noise on three axes it is 5.2."""
_WIDTHS = (25, 5, 1, 1)
"""Of the kernel at each iteration, in its final width."""
_NOTABLE_SCALE = math.log(1.9)


class Weighing:
    def __init__(self, inliers: Inliers) -> None:
        self._inliers = inliers
        self._has_assumed_noise = self._may_know_gravity = False
        self.loop_scales = AS_GIVEN
        self.learnt: LearntNoise | None = None
        self._learn_at = self._reweight_at = _FIRST

    def note(self, hint: Hint) -> None:
        self._has_assumed_noise |= True in hint.assumed
        self._may_know_gravity |= hint.may_know_gravity

    @property
    def is_due(self) -> bool:
        return len(self._inliers) >= min(self._learn_at, self._reweight_at)

    def weigh(self, candidates: Collection[Candidate]) -> Iterator[None]:
        count = len(self._inliers)
        with suppress(UnsolvableError, np.linalg.LinAlgError):
            if count >= self._learn_at:
                self._learn_at = math.ceil(_GROWTH * count)
                if self._can_learn:
                    yield from self._learn(candidates)
            is_needed = self._find_heavy_tails()
            self._reweight_at = math.ceil((_GROWTH_WITH_HEAVY_TAILS if is_needed else _GROWTH) * count)
            if is_needed:
                misfits = yield from self._reweight()
                yield from self.unlearn(misfits, candidates)

    def unlearn(self, put_out: list[Candidate], candidates: Collection[Candidate]) -> Iterator[None]:
        """Fit the noise again if one of these is a gross misfit. Noise that was fitted to it would let it back in."""
        inliers = self._inliers
        has_learnt = self.learnt is not None and self._can_learn and len(inliers) >= _FIRST
        if has_learnt and any(inliers.misfit(candidate) > candidate.limit for candidate in put_out):
            with suppress(UnsolvableError, np.linalg.LinAlgError):
                # More noise would explain away a slip that has not been looked for yet.
                yield from self._learn(candidates, may_grow=False)

    @property
    def _can_learn(self) -> bool:
        # A merged factor keeps the weights that it was made with.
        return self._has_assumed_noise and not self._inliers.smoother.places.keys

    def _find_heavy_tails(self) -> bool:
        """Says whether any loop has a weight, or should have."""
        innovations: dict[Calibration, list[float]] = {}
        loops = [candidate for candidate in self._inliers.accepted.values() if candidate.loop]
        for candidate in loops:
            innovations.setdefault(candidate.calibration, []).append(candidate.innovation.chi2)
        for calibration, chi2 in innovations.items():
            chi2.sort()
            core, tail = chi2[len(chi2) // 4], chi2[len(chi2) * 9 // 10 - 1]
            # Where the noise is fitted, a moderate tail is as likely to be the odometry's.
            least = calibration.stated_limit * (2 if self.learnt else 0.5)
            is_heavy = len(chi2) >= _FEWEST_FOR_TAILS and tail > max(least, _HEAVY_RATIO * core)
            calibration.has_heavy_tails = is_heavy
        return any(candidate.weight < 1 or candidate.calibration.has_heavy_tails for candidate in loops)

    def _reweight(self) -> Generator[None, None, list[Candidate]]:
        """Returns the loops that it puts out.

        The kernel starts wide, so that of two loops that disagree, the one that came first has no advantage.
        """
        inliers, trial = self._inliers, Trial(self._inliers)
        loops = [candidate for candidate in trial.accepted if candidate.loop]
        places, point, weights = trial.places(loops), trial.point, trial.weights.copy()
        for width in _WIDTHS:
            yield
            chi2 = (point.chi2()[places] / width).tolist()
            weights[places] = [c.calibration.weight(each) for c, each in zip(loops, chi2, strict=True)]
            point = point.moved(point.posterior(weights).step)
        yield
        for candidate, weight in zip(loops, weights[places].tolist(), strict=True):
            candidate.weight = weight
        misfits = [c for c, chi2 in zip(loops, point.chi2()[places].tolist(), strict=True) if chi2 > c.limit]
        inliers.exchange(point.values, [], misfits, Reason.OUTWEIGHED, reweighted=loops)
        return misfits

    def _learn(self, candidates: Collection[Candidate], may_grow: bool = True) -> Iterator[None]:
        inliers, smoother = self._inliers, self._inliers.smoother
        odometry = smoother.odometry
        if not odometry.chains:
            return
        fit = NoiseFit(Trial(inliers), [smoother.trajectory.skeleton(chain) for chain in odometry.chains])
        before = np.log([*odometry.scales, *self.loop_scales])
        best = yield from fit.best(before)
        if self._may_know_gravity and fit.free[TILT]:
            yield
            best = fit.levelled(best)
        if not may_grow:
            best = np.minimum(best, before)
        scales = [scale if free else None for scale, free in zip(np.exp(best).tolist(), fit.free, strict=True)]
        self.learnt = LearntNoise(tuple(scales[:3]), tuple(scales[3:]), math.isclose(best[TILT], LEVEL))
        if np.allclose(best, before):
            return
        odometry.rescale(Axes(*np.exp(best[:3]).tolist()))
        self.loop_scales = Axes(*np.exp(best[3:]).tolist())
        assumed = [candidate for candidate in candidates if candidate.is_assumed]
        for candidate in assumed:
            candidate.rescale(self.loop_scales, odometry)
        inliers.find_short_cuts()
        smoother.remodel(odometry.chains, [c.weighted() for c in assumed if c.id in inliers.accepted])
        yield from smoother.converge([])
        if np.abs(best - before).max() > _NOTABLE_SCALE:
            for calibration in dict.fromkeys(c.calibration for c in candidates if c.loop):
                calibration.reset(is_fitted=True)
        # More noise may let in what was rejected narrowly.
        growth = math.exp(2 * max((best - before).max(), 0))
        inliers.give_another_chance(
            c for c in inliers.parked.candidates.values() if c.innovation.chi2 < growth * c.limit
        )
