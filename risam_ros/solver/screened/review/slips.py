"""Loosens a stretch of odometry when a slip explains some loops better than anything else does."""

from collections.abc import Generator, Iterator
from contextlib import suppress

from risam_ros.solver.results import Slip
from risam_ros.solver.screened.screening.candidate import Candidate
from risam_ros.solver.screened.screening.inliers import Inliers
from risam_ros.solver.screened.screening.odds import SLIP_PRICE

from .batch import UnsolvableError
from .slip_search import Loosening, find_slip
from .trial import Rival, Trial

_MOST_STRAINED = 8
_LEAST_STRAIN = 6 * SLIP_PRICE
"""The chi-square of accepted loops that is worth explaining. Half of it is in nats."""


class Slips:
    def __init__(self, inliers: Inliers) -> None:
        self._inliers = inliers
        self._loosenings: list[Loosening] = []
        self._strained: list[Candidate] = []
        self._variance = 1.0  # From before the strained loops could raise it.

    def standing(self) -> list[Slip]:
        return [loosening.slip for loosening in self._loosenings]

    def try_for(self, run: list[Candidate]) -> Generator[None, None, Rival | None]:
        """If a slip accounts for this rejected run, loosen the odometry and return the map with the run in."""
        inliers, loop = self._inliers, run[-1].loop
        assert loop is not None
        for chain in dict.fromkeys([loop.new.chain, loop.old.chain]):
            trial, variance = Trial(inliers, run), run[0].calibration.drift.variance
            yield
            if (loosening := find_slip(trial, run, inliers.smoother.trajectory.skeleton(chain), variance)) is None:
                continue
            yield from self._loosen(loosening, 1)
            rival = None
            with suppress(UnsolvableError):
                # The slip was chosen to make the run fit, so that it does is no evidence.
                rival = yield from Trial(inliers, run).add(run, most_for_fit=0)
            if rival and rival.gain > inliers.odds.slip_price(run[-1].run) + loosening.price:
                self._loosenings.append(loosening)
                return rival
            yield from self._loosen(loosening, -1)
        return None

    def watch(self, accepted: list[Candidate], is_urgent: bool) -> Iterator[None]:
        """Loops that bent the odometry would be learnt from as noise. Look for a slip that explains them better.

        This waits for a loop that fits again, so that the slip is over, unless the noise is about to be fitted.
        """
        yield from self.undo_needless()
        is_over = False
        for candidate in accepted:
            calibration = candidate.calibration
            variance = (
                self._variance if self._strained else max(calibration.own.variance, calibration.drift.variance, 1)
            )
            is_over = candidate.innovation.chi2 < calibration.stated_limit * variance
            if not is_over and candidate.loop and candidate.loop.new.chain.is_assumed and not candidate.forced:
                self._strained.append(candidate)
                self._variance = variance
        if self._strained and (is_over or is_urgent or len(self._strained) >= _MOST_STRAINED):
            loops, self._strained = [c for c in self._strained if c.id in self._inliers.accepted], []
            strain = sum(candidate.innovation.chi2 for candidate in loops)
            # A loop that no other has followed buys no slip.
            if strain > _LEAST_STRAIN * self._variance and (is_over or len(loops) > 1):
                with suppress(UnsolvableError):
                    yield from self._explain(loops, strain)

    def loops_of_the_last(self, before: Candidate) -> list[Candidate]:
        """Those that the latest slip let in and those that followed them, up to `before`."""
        first = min(candidate.id for candidate in self._loosenings[-1].run)
        return [c for c in self._inliers.accepted.values() if c.loop and first <= c.id < before.id]

    def needless_without(self, evicted: list[Candidate]) -> list[Loosening]:
        gone = set(evicted)
        return [each for each in self._loosenings if 2 * len(gone.intersection(each.run)) > len(each.run)]

    def undo_needless(self) -> Iterator[None]:
        """A slip stands only as long as most of the loops that showed it do."""
        inliers = self._inliers
        for loosening in [e for e in self._loosenings if 2 * sum(c.id in inliers for c in e.run) <= len(e.run)]:
            self._loosenings.remove(loosening)
            yield from self._loosen(loosening, -1)

    def _explain(self, loops: list[Candidate], strain: float) -> Iterator[None]:
        inliers, loop = self._inliers, loops[-1].loop
        assert loop is not None
        yield from inliers.catch_up()
        trial = Trial(inliers)
        yield
        loosening = find_slip(trial, [], inliers.smoother.trajectory.skeleton(loop.new.chain), self._variance, strain)
        if loosening:
            loosening.run = loops
            self._loosenings.append(loosening)
            yield from self._loosen(loosening, 1)
            inliers.give_another_chance(inliers.parked.newest(4 * _MOST_STRAINED))

    def _loosen(self, loosening: Loosening, sign: int) -> Iterator[None]:
        loosening.apply(sign)
        self._inliers.smoother.remodel([loosening.chain])
        yield from self._inliers.smoother.converge([])
