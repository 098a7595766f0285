"""Decides which rival explanations of rejected measurements are worth a trial, and takes over those that win."""

import heapq
import math
from collections.abc import Generator, Iterator
from contextlib import suppress

from risam_ros.solver.params import RiSAMParams
from risam_ros.solver.results import Reason
from risam_ros.solver.screened.screening.calibration import Innovation
from risam_ros.solver.screened.screening.candidate import Candidate, Run
from risam_ros.solver.screened.screening.inliers import Inliers
from risam_ros.solver.screened.screening.odds import MARGIN, SLIP_PRICE

from .batch import UnsolvableError
from .ration import Ration
from .slips import Slips
from .trial import Rival, Trial

_GROWTH_BETWEEN_REVIEWS = 1.3
_MOST_CHALLENGERS, _MOST_BYSTANDERS = 64, 12
_FEW_LOOPS = 0.1
"""For each pose."""
_MOSTLY_FALSE = 3
"""Rejected loops for each accepted one, beyond which a lone one is not worth a trial."""
_PER_LOOP_AHEAD = 0.5
_GOOD_FIT = 3.0
"""Nats. A run that fits the map less well than this may fit better with some accepted loops out."""
_MOST_EVIDENCE = 6.0
"""About what one loop gives when it fits perfectly."""


class Rivals:
    def __init__(self, inliers: Inliers, slips: Slips, params: RiSAMParams) -> None:
        self._inliers, self._slips, self._params = inliers, slips, params
        self.strained: list[Candidate] = []
        """Loops that got in only by bending all the odometry."""
        self.runner_up: list[Candidate] = []
        """The loops of a rival map that lost so narrowly that it may be the right one."""
        self._retry_at = math.inf  # Accepted measurements at which the runner-up is tried again.
        self._contenders: dict[int, Candidate] = {}  # Rejected, though the odometry allows them and few loops oppose.
        self.ration = Ration()

    def consider(self, leader: Candidate, run: Run) -> Iterator[None]:
        """`leader` has just been rejected, and has joined `run`. Try the cheap explanations first."""
        size, inliers = len(run.members), self._inliers
        if 1 < size < run.review_at:
            return
        members = [*(member for member in run.members[-_MOST_CHALLENGERS:] if member is not leader), leader]
        price = inliers.odds.run_price(size, run)
        if size > 1:
            run.review_at = math.ceil(_GROWTH_BETWEEN_REVIEWS * size)
        with suppress(UnsolvableError):
            # Bending all the odometry is the explanation of last resort for a run that a slip could account for.
            if leader.loop and size > 1 and (yield from self._readmit(members, min(price, SLIP_PRICE / 2))):
                return
            if not self._params.graduate:
                return
            if self._may_win(leader, run):
                if self.ration.allows(size, len(inliers)):
                    if (yield from self._try_rival(members)):
                        return
                elif size > 1:
                    self.ration.owe(leader)
            if leader.loop and price > SLIP_PRICE / 2 and (yield from self._try_without_slip(members)):
                return
            if leader.loop and price > inliers.odds.slip_price(run) and not (yield from self._try_slip(members)):
                self.strained += [leader] if (yield from self._readmit(members, price)) else []

    def next_owed(self) -> Run | None:
        """A run whose trial the ration put off, or whose narrow loss is open to the evidence that has come since."""
        if self.runner_up and len(self._inliers) >= self._retry_at:
            self._retry_at = math.inf
            for candidate in self.runner_up:
                self.ration.owe(candidate)
        return self.ration.next_owed()

    def hold_trial(self, run: Run) -> Iterator[None]:
        with suppress(UnsolvableError):
            if len(run.members) > 1:
                yield from self._try_rival(run.members[-_MOST_CHALLENGERS:])

    def judge_alone(self, candidate: Candidate) -> Iterator[None]:
        """Graduation in place of the screen, for when that is switched off."""
        self._inliers.park(candidate, Reason.INCONSISTENT)
        candidate.misfit = self._inliers.misfit(candidate)
        with suppress(UnsolvableError):
            trial = Trial(self._inliers, [candidate])
            rival = yield from trial.overturn([candidate], 1.0, self._params.kernel_c)
            if rival and not rival.evicted and rival.gain > 0:
                yield from self._take(rival)

    def answer_trusted(self, conflict: float) -> Iterator[None]:
        """A known inlier has strained the map. Put out the accepted measurements that it contradicts."""
        if not self.ration.has_credit:
            return
        with suppress(UnsolvableError):
            rival = yield from Trial(self._inliers).overturn([], conflict, self._params.kernel_c)
            if rival and rival.gain > 0:
                yield from self._take(rival, Reason.INCONSISTENT)
            else:
                self.ration.pay(len(self._inliers.smoother.tree))

    def _readmit(self, members: list[Candidate], support: float) -> Generator[None, None, bool]:
        """The run is true, and so is everything else."""
        inliers, leader = self._inliers, members[-1]
        has_hope = leader.might_fit or inliers.screen.passes(leader, leader.innovation, support)
        if has_hope and (yield from inliers.judge(leader, support)):
            inliers.give_another_chance(reversed(members))
            return True
        return False

    def _may_win(self, leader: Candidate, run: Run) -> bool:
        """Whether the odometry allows a run, and it has more members than opponents. A lone loop needs allies too."""
        inliers, loop, size = self._inliers, leader.loop, len(run.members)
        if not loop or (size == 1 and not self._are_loops_scarce()):
            return size > 1
        hope = _MOST_EVIDENCE
        if loop.steps_to(None) < math.inf:
            hope = max(inliers.odds.evidence(leader, each) for each in (leader.innovation, loop.cycle(None)))
        hope += min(inliers.odds.run_price(size, run), SLIP_PRICE / 2)
        if hope < -MARGIN or len(self._opponents(leader, size)) > size:
            return False
        if size == 1:
            self._contenders[leader.id] = leader
        return size > 1 or bool(self._bystanders([leader]))

    def _are_loops_scarce(self) -> bool:
        """Whether a true loop may come alone and be needed. Where there are many, the true ones come in runs."""
        inliers = self._inliers
        if len(inliers.parked) > _MOSTLY_FALSE * (len(inliers) + _MOST_BYSTANDERS):
            return False
        has_untested_link = any(number in inliers.accepted for number in inliers.pieces.bridges)
        return has_untested_link or len(inliers) < _FEW_LOOPS * inliers.smoother.odometry.sites.size

    def _opponents(self, leader: Candidate, size: int) -> list[Candidate]:
        """Of the accepted loops nearest to a loop, those that contradict it by themselves."""
        loop = leader.loop
        assert loop is not None
        loops = (c for c in self._inliers.accepted.values() if c.loop and loop.steps_to(c.loop) < math.inf)
        nearest = heapq.nsmallest(2 * size + 2, loops, key=lambda other: loop.steps_to(other.loop))
        return [other for other in nearest if leader.calibration.evidence(loop.cycle(other.loop), -math.inf) < -MARGIN]

    def _bystanders(self, members: list[Candidate]) -> list[Candidate]:
        parked = self._inliers.parked
        self._contenders = {number: c for number, c in self._contenders.items() if number in parked.candidates}
        return [c for c in self._contenders.values() if c not in members][-_MOST_BYSTANDERS:]

    def _try_rival(self, members: list[Candidate]) -> Generator[None, None, bool]:
        """The run is true, and so are other parked loops that fit with it. Those that oppose it were false."""
        inliers, leader = self._inliers, members[-1]
        trial = Trial(inliers, [*members, *self._bystanders(members)])
        added = (yield from trial.add(members)) if leader.might_fit else None
        overturned = None
        if added is None or _fit_of_first(added) < _GOOD_FIT:
            conflict = leader.misfit / leader.limit
            overturned = yield from trial.overturn(members, conflict, self._params.kernel_c, added is not None)
        rival = max(filter(None, (added, overturned)), key=self._lead, default=None)
        lead = self._lead(rival) if rival else -math.inf
        if rival and len(members) > 1 and abs(lead) < MARGIN:
            self.runner_up = rival.admitted
            self._retry_at = _GROWTH_BETWEEN_REVIEWS * (len(inliers) + 1)
        elif len(members) > 1 and not set(members).isdisjoint(self.runner_up):
            self.runner_up = []
        if rival is None or lead < MARGIN:
            self.ration.pay(len(inliers.smoother.tree), len(members))
            return False
        yield from self._take(rival)
        return True

    def _try_without_slip(self, members: list[Candidate]) -> Generator[None, None, bool]:
        """The run is true. The latest slip never happened, and the loops that it let in were a false run."""
        out = self._slips.loops_of_the_last(min(members, key=lambda each: each.id)) if self._slips.standing() else []
        if not 0 < len(out) <= _MOST_CHALLENGERS:
            return False
        rival = yield from Trial(self._inliers, members).swap(members, out)
        if self._lead(rival) < MARGIN:
            return False
        yield from self._take(rival)
        return True

    def _lead(self, rival: Rival) -> float:
        if _fit_of_first(rival) < -SLIP_PRICE / 2:
            return -math.inf  # It would get in by the bending that `consider` leaves to last.
        # Had the loops that it puts out been right, the later ones would have been on their side.
        ahead = _PER_LOOP_AHEAD * (len(rival.admitted) - len(rival.evicted)) if rival.evicted else 0
        return rival.gain + ahead + SLIP_PRICE * len(self._slips.needless_without(rival.evicted))

    def _try_slip(self, members: list[Candidate]) -> Generator[None, None, bool]:
        """The run is true, and one stretch of odometry was wrong."""
        if rival := (yield from self._slips.try_for(members)):
            yield from self._take(rival)
            self._inliers.give_another_chance(self._inliers.parked.newest(2 * _MOST_CHALLENGERS))
        return rival is not None

    def _take(self, rival: Rival, why: Reason = Reason.OUTWEIGHED) -> Iterator[None]:
        inliers = self._inliers
        for candidate in rival.admitted:
            candidate.innovation = rival.innovations.get(candidate, Innovation(0.0, 0.0, candidate.log_random))
        inliers.exchange(rival.values, rival.admitted, rival.evicted, why)
        inliers.give_another_chance(rival.evicted)
        inliers.look_again(inliers.parked.candidates.values())
        self._contenders.update((c.id, c) for c in rival.evicted if c.loop)
        yield from self._slips.undo_needless()


def _fit_of_first(rival: Rival) -> float:
    """The evidence that the first admitted loop is no near miss."""
    candidate, innovation = next(iter(rival.innovations.items()))
    return candidate.calibration.evidence(innovation, -math.inf) if candidate.loop else 0.0
