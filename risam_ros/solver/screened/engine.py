"""The life of a measurement: screened, then accepted or parked, and judged again when the evidence changes."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import gtsam

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.engine import Engine, Measurement
from risam_ros.solver.hints import NO_HINT
from risam_ros.solver.params import RiSAMParams
from risam_ros.solver.results import Doubt, LearntNoise, Reason, Slip

from .doubts import Doubts
from .review.rivals import Rivals
from .review.slips import Slips
from .review.weighing import Weighing
from .screening.calibration import Calibration
from .screening.candidate import Candidate
from .screening.inliers import Inliers
from .screening.loop import LoopGeometry
from .smoothing.folding import Folding
from .smoothing.marginals import marginal_covariance
from .smoothing.noise import AS_GIVEN
from .smoothing.skeleton import BETWEEN

_BEFORE_THE_SCALE_IS_KNOWN = 64
"""Accepted measurements. Later ones were judged by the noise as it then was, which may really have changed since."""
_GROSS_STRAIN = 30.0
"""The chi-square of a known inlier's innovation beyond which accepted measurements are suspected."""


class ScreenedEngine(Engine):
    def __init__(self, params: RiSAMParams) -> None:
        self._params = params
        self._inliers = Inliers(params)
        self._smoother = self._inliers.smoother
        self._slips = Slips(self._inliers)
        self._rivals = Rivals(self._inliers, self._slips, params)
        self._weighing = Weighing(self._inliers)
        self._folding = Folding(self._smoother)
        self._doubts = Doubts(self._inliers, self._rivals)
        self._candidates: dict[int, Candidate] = {}
        self._calibrations: dict[tuple[type, int, bool], Calibration] = {}
        self.verdicts, self.news = self._inliers.verdicts, self._inliers.news

    @property
    def noise_scale(self) -> float:
        return max(self._calibrations.values(), key=lambda c: c.count).scale if self._calibrations else 1.0

    def doubts(self) -> list[Doubt]:
        return list(self._doubts.standing(self._calibrations.values()))

    def learnt_noise(self) -> LearntNoise | None:
        return None if self._doubts.refuses_loops else self._weighing.learnt

    def marginal_covariance(self, key: int) -> Matrix | None:
        return marginal_covariance(self._smoother, key)

    def pose_matrices(self, keys: Sequence[int]) -> Matrix | None:
        return self._smoother.trajectory.pose_matrices(keys)

    def slips(self) -> list[Slip]:
        return self._slips.standing()

    def estimate(self) -> gtsam.Values:
        return self._smoother.trajectory.values()

    def estimate_at(self, key: int) -> Any:
        return self._smoother.trajectory.at(key)

    def kind_of(self, key: int) -> type | None:
        site = self._smoother.odometry.sites.get(key)
        return site.chain.kind if site else self._smoother.trajectory.kinds.get(key)

    def absorb(self, measurements: list[Measurement], values: dict[int, Any]) -> Iterator[None]:
        inliers = self._inliers
        self._rivals.ration.earn(len(measurements))
        trusted = [m for m in measurements if m.trusted]
        for measurement in measurements:
            if measurement.hint is not NO_HINT:
                self._weighing.note(measurement.hint)
        if trusted or values:
            others = self._smoother.introduce(values, trusted)
            undeferred = [] if self._params.defer else list(values)
            if others or undeferred:
                strain = yield from inliers.trust(others, undeferred)
                if strain > _GROSS_STRAIN * self.noise_scale**2:
                    yield from self._rivals.answer_trusted(strain)
                yield from inliers.judge_again()
        if len(trusted) < len(measurements):
            untrusted = [m for m in measurements if not m.trusted]
            for measurement in untrusted:
                candidate, refused = self._open(measurement), self._doubts.refuses_loops
                if candidate.loop and refused:
                    self._refuse([candidate])
                else:
                    yield from self._judge_new(candidate, len(untrusted) > 1 and self._params.defer)
                if candidate.loop:
                    self._doubts.note(candidate)
                if self._doubts.refuses_loops != refused:
                    yield from self._follow_convention()
            yield from inliers.catch_up()
            yield from inliers.judge_again()
            if self._folding.is_due and self._params.defer:
                yield
                self._folding.fold()
                for number in inliers.archive_folded():
                    self._candidates.pop(number, None)
        if run := self._rivals.next_owed():
            yield from self._rivals.hold_trial(run)
            yield from inliers.judge_again()

    def override(self, factor_id: int, inlier: bool | None) -> Iterator[None]:
        inliers = self._inliers
        if factor_id not in self._candidates:
            self._candidates[factor_id] = inliers.parked.candidates.get(factor_id) or inliers.at_hand(factor_id)
        candidate = self._candidates[factor_id]
        if inlier is None and not candidate.forced:
            return
        before = self._smoother.positions([candidate.measurement])
        candidate.forced = inlier is not None
        inliers.unpark(candidate)
        if was_in := candidate.id in inliers.accepted:
            inliers.evict([candidate])
        candidate.weight = 1.0
        if inlier:
            self._smoother.change(add=[candidate.measurement])
            inliers.accept(candidate, Reason.FORCED)
        elif inlier is False:
            inliers.announce(candidate, False, Reason.FORCED)
        yield from inliers.settle(before)
        yield from self._slips.undo_needless()
        if was_in and not inlier:
            yield from self._weighing.unlearn([candidate], self._candidates.values())
        inliers.look_again(inliers.parked.candidates.values())
        yield from inliers.judge_again() if candidate.forced else self._judge_new(candidate)

    def _open(self, measurement: Measurement) -> Candidate:
        factor, odometry = measurement.factor, self._smoother.odometry
        loop = LoopGeometry(measurement, odometry) if type(factor) in BETWEEN.values() else None
        kind = type(factor), loop.axes if loop else factor.dim(), True in measurement.hint.assumed
        if kind not in self._calibrations:
            self._calibrations[kind] = Calibration(kind[1], self._params.calibrate, kind[2])
        candidate = Candidate(measurement.id, measurement, measurement, loop, self._calibrations[kind])
        if self._weighing.loop_scales != AS_GIVEN and candidate.is_assumed:
            candidate.rescale(self._weighing.loop_scales, odometry)
        self._candidates[candidate.id] = candidate
        return candidate

    def _judge_new(self, candidate: Candidate, may_postpone: bool = False) -> Iterator[None]:
        inliers, parked = self._inliers, self._inliers.parked
        if not self._params.screen and not inliers.pieces.are_apart(candidate.measurement):
            yield from self._rivals.judge_alone(candidate)
        elif not (may_postpone and inliers.accept_in_haste(candidate)):
            yield from inliers.judge(candidate)
        if candidate.id in parked.candidates:
            run, crowd = parked.gather(candidate)
            self._learn_from_rejected(candidate, crowd * len(run.members))
            yield from self._rivals.consider(candidate, run)
        if candidate.calibration.has_changed():
            yield from inliers.catch_up()
            yield from self._retest(candidate.calibration)
        yield
        yield from inliers.judge_again()
        accepted, inliers.just_accepted = inliers.just_accepted, []
        if self._params.graduate:
            yield from self._slips.watch(accepted, self._weighing.is_due)
        if self._weighing.is_due and self._params.calibrate:
            yield from inliers.catch_up()
            yield from self._weighing.weigh(self._candidates.values())
            yield from inliers.judge_again()

    def _learn_from_rejected(self, candidate: Candidate, company: int) -> None:
        """It may be a true one that is noisier than was thought. `company` grows with the rejected ones around it."""
        inliers, calibration, loop = self._inliers, candidate.calibration, candidate.loop
        # Its innovation allows for the drift along one path. Where the map has none, false loops alone would say how
        # large drift is, and in the course of hours they would open the gate.
        if loop and calibration.is_drift(candidate.innovation) and inliers.screen.is_tied_down(loop):
            return
        # A run of false measurements is one accident, not many: the more so if they agree with each other.
        # And the more that the present scale lets in, the less a rejection says against it.
        rejected_share = len(inliers.parked) / (len(inliers.parked) + len(inliers))
        calibration.learn(candidate.innovation, rejected_share * company**-0.5)

    def _follow_convention(self) -> Iterator[None]:
        """Put every loop out if they have turned out to be misstated, or judge them afresh if they no longer are."""
        inliers = self._inliers
        yield from inliers.catch_up()
        loops = [candidate for candidate in self._candidates.values() if candidate.loop and not candidate.forced]
        for calibration in self._calibrations.values():
            calibration.reset()
        if not self._doubts.refuses_loops:
            for candidate in reversed(loops):
                yield from self._judge_new(candidate)
        elif accepted := [candidate for candidate in loops if candidate.id in inliers.accepted]:
            inliers.evict(accepted)
            self._refuse(loops)
            yield from self._smoother.converge([])
        else:
            self._refuse(loops)

    def _refuse(self, loops: list[Candidate]) -> None:
        for candidate in loops:
            self._inliers.unpark(candidate)
            candidate.weight = 1.0
            candidate.innovation = candidate.innovation._replace(chi2=self._inliers.misfit(candidate))
            self._inliers.announce(candidate, False, Reason.MISSTATED)

    def _retest(self, calibration: Calibration) -> Iterator[None]:
        """Judge again the measurements whose last test reads differently at the new noise scale."""
        inliers, passes = self._inliers, self._inliers.screen.passes
        of_its_kind = (candidate for candidate in inliers.accepted.values() if candidate.calibration is calibration)
        # Drift that seemed as wide as the map let anything fit, and may now be seen to be far narrower.
        doubted = [
            candidate
            for candidate in islice(of_its_kind, max(_BEFORE_THE_SCALE_IS_KNOWN - inliers.archive.size, 0))
            if (calibration.is_drift_overstated or candidate.innovation.chi2 > calibration.limit(candidate.innovation))
            and inliers.verdicts[candidate.id].reason in (Reason.CONSISTENT, Reason.CONFIRMED)
            and not passes(candidate, candidate.innovation, 1.0)
        ]
        parked = inliers.parked.candidates.values()
        inliers.give_another_chance(c for c in parked if c.calibration is calibration and passes(c, c.innovation, 1.0))
        if doubted:
            before = self._smoother.positions([candidate.measurement for candidate in doubted])
            inliers.reopen(doubted)
            yield from inliers.settle(before)
            yield from self._weighing.unlearn(doubted, self._candidates.values())
