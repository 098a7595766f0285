"""Watches the verdicts for signs that the map is wrong, and says what the likely cause is."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import islice

from risam_ros.solver.results import Concern, Doubt, Reason

from .conventions import Misstatement, find_misstatement
from .cycle_noise import find_overstatement
from .review.rivals import Rivals
from .screening.calibration import Calibration
from .screening.candidate import Candidate
from .screening.inliers import Inliers
from .smoothing.noise import AS_GIVEN

_LONG_RUN = 12
"""Rejected loops that agree with each other."""
_LONG_STREAK, _BY_CHANCE = 25, 1e-3
"""Loops rejected in a row, agreeing or not, and how improbable that must be at the rate of rejection before them."""
_FEWEST_FOR_MOST = 6
_FEWEST_FOR_NOISE, _UNDERSTATED, _OVERSTATED = 10, 3.0, 1 / 8
_NOTABLE_SHARE = 0.01
"""Of the accepted loops. Where untestable ones are fewer, the others have tested them since."""
_WHILE_THE_MAP_IS_LOOSE = 64
"""Accepted loops."""
_FIRST_CHECK, _CHECKED = 8, 24
"""Loops before the first check for another convention, and how many of the latest it looks at."""


class Doubts:
    def __init__(self, inliers: Inliers, rivals: Rivals) -> None:
        self._inliers, self._rivals = inliers, rivals
        self.misstatement: Misstatement | None = None
        self._latest: deque[Candidate] = deque(maxlen=_CHECKED)
        self._streak: list[Candidate] = []
        self._loops = self._rejected = 0
        self._check_at = _FIRST_CHECK
        self._overstatement = lru_cache(maxsize=4)(find_overstatement)

    @property
    def refuses_loops(self) -> bool:
        return self.misstatement is not None and self.misstatement.is_general

    def note(self, candidate: Candidate) -> None:
        """Of each loop, after it has first been judged."""
        self._latest.append(candidate)
        self._loops += 1
        if candidate.id in self._inliers.accepted:
            self._streak.clear()
        else:
            self._streak.append(candidate)
            self._rejected += 1
        if self._loops >= self._check_at:
            self._check_at += min(self._loops, 12 * _CHECKED)
            rejected = sum(each.id not in self._inliers for each in self._latest)
            # Misstated loops are rejected, or else they are taken for noise.
            odometry = self._inliers.smoother.odometry
            is_suspect = 4 * rejected > len(self._latest) or candidate.calibration.scale > 1.5
            is_suspect |= candidate.measurement is not candidate.given or odometry.scales != AS_GIVEN
            self.misstatement = find_misstatement(self._latest, odometry) if is_suspect else None

    def standing(self, calibrations: Iterable[Calibration]) -> Iterator[Doubt]:
        if found := self.misstatement:
            use = "no loop is used until that changes" if found.is_general else "the others seem right as they are"
            text = f"{found.votes} of the last {found.pairs} loops would fit if they were {found.convention.advice}"
            yield Doubt(Concern.CONVENTION, f"{text}; {use}")
        if not self.refuses_loops:
            yield from self._rejections()
            yield from self._noise(calibrations)
        inliers = self._inliers
        if ids := tuple(candidate.id for candidate in self._rivals.strained if candidate.id in inliers):
            text = (
                "loops that agree with each other got in only by bending the odometry far beyond its noise: either "
                "the odometry is worse than it claims, or two places look alike; check the map there, and override "
                "the loops if they are false"
            )
            yield Doubt(Concern.NOISE, text, ids)
        links = [inliers.accepted[number] for number in sorted(inliers.pieces.bridges) if number in inliers.accepted]
        if ids := tuple(c.id for c in links if c.loop and inliers.verdicts[c.id].reason is Reason.UNTESTED):
            text = (
                "a piece of the map hangs on one loop that nothing has tested, so it may be anywhere; "
                "drive on until a second loop joins it, or check that loop yourself"
            )
            yield Doubt(Concern.UNTESTED_LINK, text, ids)

    def _rejections(self) -> Iterator[Doubt]:
        parked, accepted = self._inliers.parked, len(self._inliers)
        runs = [run.members for run in parked.long_runs if run.members[0].loop]
        longest = max(runs, key=len, default=[])
        agreeing = {c.id for run in runs for c in run}.union(parked.waiting if len(parked) > accepted else ())
        streak = [candidate for candidate in self._streak if candidate.id in parked.candidates]
        rate = (self._rejected - len(self._streak) + 1) / (self._loops - len(self._streak) + 2)
        accidents = len({candidate.run or candidate for candidate in streak})
        if len(longest) >= _LONG_RUN:
            ids, text = [c.id for c in longest], f"{len(longest)} loops that agree with each other were rejected"
        elif len(agreeing) >= max(_FEWEST_FOR_MOST, accepted + 1, len(parked) * 0.7) and self._is_most(agreeing):
            ids, text = list(agreeing), f"most loops ({len(agreeing)}) were rejected, though they may well agree"
        elif len(streak) >= _LONG_STREAK and accidents * math.log(rate) < math.log(_BY_CHANCE):
            ids, text = [c.id for c in streak], f"the last {len(streak)} loops were all rejected"
        elif len(ids := [c.id for c in self._rivals.runner_up if c.id in parked.candidates]) > 1:
            text = f"another map, with {len(ids)} of the rejected loops in it, is about as likely as this one"
        else:
            return
        advice = (
            "either the front end confuses places, or the odometry or an accepted loop is wrong, and the map with it; "
            "look at one of these loops, and override it if it is true"
        )
        yield Doubt(Concern.REJECTED_RUN, f"{text}: {advice}", tuple(sorted(ids)))

    def _is_most(self, agreeing: set[int]) -> bool:
        """One run may be one false match, and a robot that has not come back anywhere yet has only false loops."""
        parked = self._inliers.parked.candidates
        return len(agreeing) >= _LONG_RUN or len({parked[number].run or number for number in agreeing}) > 1

    def _noise(self, calibrations: Iterable[Calibration]) -> Iterator[Doubt]:
        for calibration in (each for each in calibrations if each.count >= _FEWEST_FOR_NOISE):
            scale, lone = self._let_in_by_overstated_noise(calibration)
            if lone or not _OVERSTATED <= scale <= _UNDERSTATED:
                text = (
                    f"the real noise is about {scale:.2g} times the stated sigmas; verdicts allow for that, but the "
                    "map weighs odometry and loops as stated, so check the units and the order of their covariances"
                )
                advice = ", and the lone loops that got in where any loop would have fitted" if lone else ""
                yield Doubt(Concern.NOISE, text + advice, lone)
                return

    def _let_in_by_overstated_noise(self, calibration: Calibration) -> tuple[float, tuple[int, ...]]:
        """The real noise over the stated, and the ids of such loops."""
        inliers, scale = self._inliers, calibration.scale
        leaps = inliers.odds.blind_leaps.values()
        lone = {c.id for c in leaps if c.calibration is calibration and c.id in inliers}
        if not calibration.is_drift_overstated or len(lone) < _NOTABLE_SHARE * len(inliers):
            lone.clear()
        first = {
            c.loop: c.id
            for c in islice(inliers.accepted.values(), _WHILE_THE_MAP_IS_LOOSE)
            if c.calibration is calibration and c.loop and not c.loop.new.chain.is_assumed
        }
        if found := self._overstatement(tuple(first), calibration.stated_limit):
            unruled = {first[loop] for loop in found.unsupported if not inliers.accepted[first[loop]].forced}
            scale, lone = (found.scale, lone | unruled) if unruled else (scale, lone)
        return scale, tuple(sorted(lone))
