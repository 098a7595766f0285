"""The life of a measurement: screened, then accepted or parked, and judged again when the evidence changes."""

from collections.abc import Iterator
from typing import Any

import gtsam

from ..engine import Measurement
from ..params import RiSAMParams
from ..results import Reason
from .appeals import Appeals
from .calibration import Calibration
from .case import Case
from .court import Court
from .loop import Loop


class ScreenedEngine:
    def __init__(self, params: RiSAMParams) -> None:
        self._params = params
        self._court = Court(params)
        self._smoother = self._court.smoother
        self._appeals = Appeals(self._court, params.graduate)
        self._cases: dict[int, Case] = {}
        self._calibrations: dict[tuple[type, int], Calibration] = {}
        self.verdicts, self.news = self._court.verdicts, self._court.news

    @property
    def noise_scale(self) -> float:
        return max(self._calibrations.values(), key=lambda c: c.count).scale if self._calibrations else 1.0

    def estimate(self) -> gtsam.Values:
        return self._smoother.estimate()

    def estimate_at(self, key: int) -> Any:
        return self._smoother.estimate_at(key)

    def absorb(self, measurements: list[Measurement], values: dict[int, Any]) -> Iterator[None]:
        self._appeals.earn(len(measurements))
        trusted = [m for m in measurements if m.trusted]
        if trusted or values:
            others = self._smoother.introduce(values, trusted)
            undeferred = [] if self._params.defer else list(values)
            if others or undeferred:
                yield from self._court.trust(others, undeferred)
                yield from self._court.judge_again()
        for measurement in measurements:
            if not measurement.trusted:
                yield from self._judge_new(self._open(measurement))

    def override(self, factor_id: int, inlier: bool | None) -> Iterator[None]:
        court, case = self._court, self._cases[factor_id]
        if inlier is None and not case.forced:
            return
        before = self._smoother.positions([case.measurement])
        case.forced = inlier is not None
        court.unpark(case)
        if inlier:
            if case.id not in court.accepted:
                self._smoother.change(add=[case.measurement])
            court.accept(case, Reason.FORCED)
        elif case.id in court.accepted:
            court.evict([case])
        if inlier is False:
            court.announce(case, False, Reason.FORCED)
        yield from court.settle(before)
        court.look_again(court.parking.cases.values())
        yield from court.judge_again() if case.forced else self._judge_new(case)

    def _open(self, measurement: Measurement) -> Case:
        kind = type(measurement.factor), measurement.factor.dim()
        if kind not in self._calibrations:
            self._calibrations[kind] = Calibration(kind[1], self._params.calibrate)
        loop = None if measurement.covariance is None else Loop(measurement, self._smoother.odometry)
        case = self._cases[measurement.id] = Case(measurement.id, measurement, loop, self._calibrations[kind])
        return case

    def _judge_new(self, case: Case) -> Iterator[None]:
        court = self._court
        if not (yield from court.judge(case)):
            group, crowd = court.parking.gather(case)
            # A run of false measurements is one accident, not many: the more so if they agree with each other.
            # And the more that the present scale lets in, the less a rejection says against it.
            rejected_share = len(court.parking.cases) / (len(court.parking.cases) + len(court.accepted))
            case.calibration.learn(case.innovation, rejected_share * (crowd * len(group.members)) ** -0.5)
            yield from self._appeals.consider(case, group)
        if case.calibration.has_changed():
            yield from self._review(case.calibration)
        yield
        yield from court.judge_again()

    def _review(self, calibration: Calibration) -> Iterator[None]:
        """Judge again the measurements whose last test reads differently at the new noise scale."""
        court = self._court

        def passes(case: Case, least_log_odds: float) -> bool:
            innovation = case.innovation
            return innovation.chi2 <= calibration.gate(innovation) and (
                not case.loop or calibration.log_odds(innovation) > least_log_odds
            )

        doubted = [
            case
            for case in court.accepted.values()
            if case.calibration is calibration
            and case.innovation.chi2 > calibration.limit(case.innovation) / 4
            and court.verdicts[case.id].reason is Reason.CONSISTENT
            and not passes(case, 0.0)
        ]
        court.give_another_chance(
            c for c in court.parking.cases.values() if c.calibration is calibration and passes(c, -1)
        )
        if doubted:
            before = self._smoother.positions([case.measurement for case in doubted])
            court.reopen(doubted)
            yield from court.settle(before)
