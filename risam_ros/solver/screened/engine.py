"""The life of a measurement: the gate, riSAM's graduated update if that does not settle it, and then the reviews."""

from collections import Counter
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import gtsam

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.engine import Engine, Measurement
from risam_ros.solver.hints import NO_HINT
from risam_ros.solver.params import RiSAMParams
from risam_ros.solver.results import Doubt, LearntNoise, Note, Reason, Slip
from risam_ros.solver.steady import Steady, SteadyError
from risam_ros.solver.variables import pack

from .conventions import Conventions
from .findings import Findings
from .model.model import Kind
from .model.record import LONG_STREAK
from .review.adoption import adopt
from .review.learning import are_pauses_harmless, levelled
from .review.review import FAILURES, Reviewer
from .review.schedule import Schedule
from .screening.candidate import Candidate
from .screening.gate import Gate, Outcome, Test
from .screening.graduation import graduate
from .screening.ledger import Ledger
from .smoothing.folding import Folding
from .smoothing.marginals import marginal_covariance

_GROSS_STRAIN = 30.0
"""The chi-square of a known inlier's innovation beyond which accepted measurements are suspected."""
_GRADUATED_RUNS = (2, 3)
"""The sizes at which a rejected run gets the graduated update. A longer one is left to the review."""
_NEAR_SHARE = 0.03
"""Of the map's radius. A loop that is off by less is a near miss."""
_RUN_FOR_A_REVIEW = 6
"""A shorter one that nothing else speaks for waits for the next regular review."""
_PRESSURE_OF_A_SURPRISE, _PRESSURE_OF_A_NEAR_MISS = 6.0, 2.0


class ScreenedEngine(Engine):
    def __init__(self, params: RiSAMParams) -> None:
        self._params = params
        self._ledger = Ledger(params)
        self._smoother = self._ledger.smoother
        self._gate = Gate(self._ledger)
        self._schedule, self._reviewer = Schedule(), Reviewer(params)
        self._folding = Folding(self._smoother)
        self._conventions = Conventions(self._ledger)
        self._findings = Findings(self._ledger, self._conventions)
        self._streaks = Counter[Kind]()  # How many were rejected since the last that was accepted.
        self._may_know_gravity = self._has_assumed_noise = False
        self.verdicts, self.news = self._ledger.verdicts, self._ledger.news

    @property
    def noise_scale(self) -> float:
        return self._findings.noise_scale

    def doubts(self) -> list[Doubt]:
        return list(self._findings.doubts())

    def notes(self) -> list[Note]:
        return list(self._findings.notes())

    def learnt_noise(self) -> LearntNoise | None:
        return None if self._conventions.refuses_loops else self._findings.learnt

    def slips(self) -> list[Slip]:
        return list(self._findings.slips.values())

    def steady_errors(self) -> list[SteadyError]:
        return list(self._findings.steady_errors)

    def marginal_covariance(self, key: int) -> Matrix | None:
        return marginal_covariance(self._smoother, key)

    def pose_matrices(self, keys: Sequence[int]) -> Matrix | None:
        return self._smoother.trajectory.pose_matrices(keys)

    def estimate(self) -> gtsam.Values:
        return self._smoother.trajectory.values()

    def estimate_at(self, key: int) -> Any:
        return self._smoother.trajectory.at(key)

    def kind_of(self, key: int) -> type | None:
        site = self._smoother.odometry.sites.get(key)
        return site.chain.kind if site else self._smoother.trajectory.kinds.get(key)

    def absorb(self, measurements: list[Measurement], values: dict[int, Any]) -> Iterator[None]:
        trusted = [m for m in measurements if m.trusted]
        for hint in (m.hint for m in measurements if m.hint is not NO_HINT):
            self._may_know_gravity |= hint.may_know_gravity
            self._has_assumed_noise |= True in hint.assumed
        if trusted or values:
            others = self._smoother.introduce(values, trusted)
            undeferred = [] if self._params.defer else list(values)
            if others or undeferred:
                yield from self._trust(others, undeferred)
            self._schedule.drive(len(trusted))
        for measurement in measurements:
            if not measurement.trusted:
                yield from self._take(self._ledger.candidate(measurement))
                yield
            if self._schedule.is_due(len(self.verdicts)):
                is_learning = self._has_assumed_noise or self._ledger.model.is_wider or self._ledger.steady.found
                yield from self._review(unless_calm=not is_learning)
        if len(trusted) < len(measurements):
            yield from self._ledger.settle()
            if self._folding.is_due and self._params.defer:
                yield
                self._folding.fold()
                self._ledger.archive_folded()

    def override(self, factor_id: int, inlier: bool | None) -> Iterator[None]:
        ledger = self._ledger
        candidate = ledger.at_hand(factor_id)
        if inlier is None and not candidate.forced:
            return
        was_forced, candidate.forced = candidate.forced, inlier is not None
        ledger.withdraw(candidate)
        if candidate.id in ledger.accepted:
            was_folded = candidate.id in self._smoother.places.folded
            ledger.evict([candidate])
            yield from ledger.settle()
            if was_folded and not inlier and (was_forced or self._gate.has_bent_map(candidate)):
                # The poses were folded as it had bent them, and true loops may have been rejected for its sake.
                self._folding.unfold(ledger.unarchive())
                yield from self._smoother.converge([])
        if inlier:
            ledger.restate([candidate])
            ledger.rescale(candidate)
            ledger.postpone(candidate)
            ledger.accept(candidate, Reason.FORCED)
        elif inlier is False:
            ledger.bar(candidate, Reason.FORCED)
        yield from ledger.settle()
        self._schedule.press(_PRESSURE_OF_A_SURPRISE if inlier else 1)
        # The noise and the slips may have been fitted to a loop. Other factors are ruled on by the dozen.
        if candidate.loop or (inlier and self._schedule.is_due(len(self.verdicts))):
            yield from self._review()
        if inlier is None:
            yield from self._judge(candidate)
        yield from ledger.settle()

    def reject(self, factor_ids: Sequence[int]) -> Iterator[None]:
        ledger = self._ledger
        candidates = [ledger.at_hand(number) for number in factor_ids]
        if accepted := [candidate for candidate in candidates if candidate.id in ledger.accepted]:
            ledger.evict(accepted)
        for candidate in candidates:
            candidate.forced = True
            ledger.bar(candidate, Reason.FORCED)
        self._schedule.press(len(accepted))
        yield from ledger.settle()

    def state(self, stated: Mapping[Steady, tuple[float, ...]], estimates_others: bool) -> Iterator[None]:
        yield from self._ledger.state(stated, estimates_others and self._params.calibrate and self._params.graduate)
        self._findings.steady_errors = ()
        yield from self._review()

    def _trust(self, measurements: list[Measurement], touch: list[int]) -> Iterator[None]:
        ledger, smoother = self._ledger, self._smoother
        closing = [m for m in measurements if len(ledger) and not ledger.pieces.are_apart(m)]
        before = pack(smoother.positions(closing))
        ledger.trust(measurements, touch)
        if any(smoother.tree.strain(m.id, before) > _GROSS_STRAIN * max(ledger.drift_variance, 1) for m in closing):
            self._schedule.press(_PRESSURE_OF_A_SURPRISE, is_owed=True)
        yield from ledger.settle()

    def _take(self, candidate: Candidate) -> Iterator[None]:
        ledger, conventions = self._ledger, self._conventions
        refused = conventions.refuses_loops
        if candidate.loop and refused:
            ledger.bar(candidate, Reason.MISSTATED)
        else:
            yield from self._judge(candidate)
        if candidate.loop and conventions.note(candidate):
            if (mount := conventions.likely_mount()) is not None:
                for misstated in self._misstated():
                    ledger.park(misstated, Reason.INCONSISTENT)
                refused = False
                yield from self._review(mount=mount)
            conventions.check()
        if conventions.refuses_loops != refused:
            yield from self._follow_convention()

    def _misstated(self) -> list[Candidate]:
        return [each for each in self._ledger.barred.values() if self.verdicts[each.id].reason is Reason.MISSTATED]

    def _judge(self, candidate: Candidate) -> Iterator[None]:
        ledger, params = self._ledger, self._params
        ledger.restate([candidate])
        ledger.rescale(candidate)
        if params.screen or ledger.pieces.are_apart(candidate.measurement):
            test = yield from self._gate.test(candidate)
        else:
            test = Test(Outcome.UNSETTLED)
        if test.outcome is Outcome.UNSETTLED and (params.graduate or not params.screen):
            test = yield from self._graduate_alone(candidate)
        if test.outcome is Outcome.FITS:
            self._accept(candidate, test, Reason.CONSISTENT)
            yield from self._retest(self._gate.waiting_beside(candidate))
        else:
            yield from self._park(candidate, test)
        if not params.defer:
            yield from ledger.settle()

    def _accept(self, candidate: Candidate, test: Test, reason: Reason) -> None:
        self._ledger.accept(candidate, reason)
        self._findings.note_test(candidate, test)
        self._streaks.pop(candidate.kind, None)
        variance = self._ledger.variance(candidate)
        self._schedule.press(self._findings.is_open + test.is_narrow)
        if candidate.chi2:
            self._schedule.note_fit(candidate.chi2 / variance / candidate.kind[1])
        if candidate.loop:
            variances = sorted(candidate.loop.covariance.diagonal().tolist())
            self._smoother.note_precision((variance * variances[len(variances) // 2]) ** 0.5)

    def _park(self, candidate: Candidate, test: Test) -> Iterator[None]:
        ledger = self._ledger
        ledger.park(candidate, Reason.UNCONFIRMED if test.outcome is Outcome.WAITS else Reason.INCONSISTENT)
        if test.outcome is Outcome.WAITS:
            self._findings.note_test(candidate, test)
        if not candidate.loop and not candidate.landmarks:
            self._streaks[candidate.kind] += 1
            if (streak := self._streaks[candidate.kind]) >= LONG_STREAK and streak.bit_count() == 1:
                self._schedule.hasten()  # Each time that the streak has doubled.
        run = list(self._gate.find_run(candidate)) if candidate.loop else self._gate.rivals(candidate)
        # If the odometry alone rules a run out, no accepted loop is to blame, and only a slip could let it in.
        is_within_reach = len(run) > 1 and self._gate.agree(candidate, None)
        if len(run) > 1 and test.outcome is Outcome.WAITS:
            yield from self._retest(run)
        elif len(run) > 1 and self._params.graduate and (link := ledger.untested_link(candidate)):
            # Two that agree outweigh one that nothing has tested, however far that moves the piece.
            others = [c for c in ledger.recently_parked if c not in run and ledger.untested_link(c) is link]
            yield from self._overturn([link])
            yield from self._retest([*others, *run])
        elif len(run) in _GRADUATED_RUNS and is_within_reach and self._params.graduate:
            yield from self._graduate_run(run)
        if candidate.id in ledger.parked:
            errors = ledger.model.errors(candidate.kind)
            is_near = candidate.loop is not None and test.moves_m < _NEAR_SHARE * candidate.loop.spread_m2**0.5
            # A near miss is the more surprising, the fewer of them this front end is known to make.
            self._schedule.press(test.is_narrow or _PRESSURE_OF_A_NEAR_MISS * (1 - errors.near_share) * is_near)
            is_serious = is_within_reach or test.is_narrow or len(run) >= _RUN_FOR_A_REVIEW
            if is_serious and len(run) > 1 and self._reviewer.is_ripe(run):
                usual = 0 if test.is_narrow else errors.record.false_runs
                self._schedule.press(len(run) / (1 + usual) ** 0.5, is_owed=True)

    def _retest(self, candidates: list[Candidate]) -> Iterator[None]:
        for candidate in reversed(candidates):
            self._ledger.rescale(candidate)
            if (test := (yield from self._gate.test(candidate))).outcome is Outcome.FITS:
                self._accept(candidate, test, Reason.CONFIRMED)
            else:
                self._ledger.park(candidate, self.verdicts[candidate.id].reason)

    def _graduate_alone(self, candidate: Candidate) -> Generator[None, None, Test]:
        ledger = self._ledger
        if candidate in (left_out := (yield from graduate(ledger, [candidate], self._params))):
            return Test(Outcome.MISFITS, is_narrow=True)
        yield from self._overturn(left_out)
        ledger.postpone(candidate)
        return Test(Outcome.FITS)

    def _graduate_run(self, run: list[Candidate]) -> Iterator[None]:
        """The kernel counts each member, where the model counts one event. So it may overturn fewer accepted loops
        than the run has, but the run must then pass the gate."""
        left_out = yield from graduate(self._ledger, run, self._params)
        winners, losers = [c for c in run if c not in left_out], [c for c in left_out if c not in run]
        if 0 < len(losers) < len(winners):
            yield from self._overturn(losers)
            yield from self._retest([*losers, *winners])

    def _overturn(self, candidates: list[Candidate]) -> Iterator[None]:
        if candidates:
            self._ledger.evict(candidates)
            for candidate in candidates:
                self._ledger.park(candidate, Reason.OUTWEIGHED)
            yield from self._ledger.settle()

    def _review(
        self, unless_calm: bool = False, is_repeat: bool = False, mount: Matrix | None = None
    ) -> Iterator[None]:
        ledger = self._ledger
        size = len(ledger.accepted) + len(ledger.parked) // 4  # Those that are out cost a review little.
        if unless_calm and self._schedule.is_calm:
            ledger.recount()
            self._schedule.restart(len(self.verdicts), size, has_reviewed=False)
            return
        yield from ledger.settle()
        found = ledger.steady.found
        with suppress(*FAILURES):
            if endings := (yield from self._reviewer.review(ledger, self._findings.rival_loops, mount)):
                if self._may_know_gravity and self._params.calibrate and len(endings[0].state.graph.axes) == 6:
                    endings[0].state = levelled(endings[0].state)
                yield from adopt(ledger, endings[0].state)
                self._findings.note_review(endings)
                if are_pauses_harmless(endings[0].state):
                    yield from ledger.trust_pauses()
            elif ledger.model.kinds and not len(ledger):
                yield from ledger.forget_model()
                self._findings.forget()
        self._schedule.restart(len(self.verdicts), size, has_reviewed=True)
        if ledger.steady.found != found and not is_repeat:  # Runs and slips were made out with the odometry as it was.
            yield from self._review(is_repeat=True)
        # A piece whose links all went out hangs on the next that it has.
        yield from self._retest([c for c in ledger.parked.values() if ledger.pieces.are_apart(c.measurement)])

    def _follow_convention(self) -> Iterator[None]:
        """Put every loop out if they have turned out to be misstated, or judge them afresh if they no longer are."""
        ledger = self._ledger
        if self._conventions.refuses_loops:
            loops = [c for c in (*ledger.accepted.values(), *ledger.parked.values()) if c.loop and not c.forced]
            if accepted := [candidate for candidate in loops if candidate.id in ledger.accepted]:
                ledger.evict(accepted)
            for candidate in loops:
                ledger.bar(candidate, Reason.MISSTATED)
            yield from ledger.forget_model()
            self._findings.forget()
        else:
            for candidate in reversed(self._misstated()):
                yield from self._judge(candidate)
