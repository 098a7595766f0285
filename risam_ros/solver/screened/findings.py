"""What the solver has to say: doubts, which mean that the map may be wrong, and notes, which do not."""

from collections.abc import Iterable, Iterator

import numpy as np

from risam_ros.solver.results import Concern, Doubt, LearntNoise, Note, Reason, Slip
from risam_ros.solver.steady import SteadyError

from .conventions import Conventions
from .model.model import Stretch
from .model.record import FAR_SHARE
from .review import steadying, summary
from .review.review import Ending
from .review.state import State
from .screening.candidate import Candidate
from .screening.gate import Outcome, Test
from .screening.ledger import Ledger
from .screening.loop import NEIGHBOURING_STEPS

_UNDERSTATED, _OVERSTATED = 3.0, 1 / 8
"""The real sigmas over the stated, beyond which that is worth a note."""
_LOOK = "look at one of these loops, and override it if the verdict is wrong"


class Findings:
    def __init__(self, ledger: Ledger, conventions: Conventions) -> None:
        self._ledger, self._conventions = ledger, conventions
        self.reviewed_up_to = -1
        """The id of the last measurement that a review has seen."""
        self.forget()

    def forget(self) -> None:
        self.noise_scale = 1.0
        self.learnt: LearntNoise | None = None
        self.slips: dict[Stretch, Slip] = {}
        self.steady_errors: tuple[SteadyError, ...] = ()
        self._twin_m = 0.0
        self._rival: summary.Rival | None = None
        self._leaps: dict[int, float] = {}  # How far each loop that nothing has tested moved the map.
        self._look_alike: list[Candidate] = []
        self._let_in: list[int] = []
        self._implausible: list[int] = []
        self._notes: list[Note] = []

    @property
    def rival_loops(self) -> tuple[int, ...]:
        return self._rival.to_accept if self._rival else ()

    @property
    def is_open(self) -> bool:
        """Whether there is a doubt that a review might settle."""
        return bool(self._rival or self._leaps or self._twin_m)

    def note_test(self, candidate: Candidate, test: Test) -> None:
        """Of each loop that the gate has let in, or has told to wait."""
        if not (loop := candidate.loop):
            return
        ledger, confirmed = self._ledger, []
        if test.outcome is Outcome.FITS and self._leaps:
            leaps = (ledger.accepted.get(number) or ledger.parked.get(number) for number in self._leaps)
            confirmed = [leap.id for leap in leaps if leap and loop.steps_to(leap.loop) <= NEIGHBOURING_STEPS]
            for number in confirmed:
                del self._leaps[number]
        if not confirmed and summary.is_open(test.log_odds, test.moves_m / (FAR_SHARE * loop.spread_m2**0.5)):
            self._leaps[candidate.id] = test.moves_m

    def note_review(self, endings: list[Ending]) -> None:
        state, slipping = endings[0].state, endings[0].state.scene.slipping
        poses = state.poses()
        self.reviewed_up_to = max(candidate.id for candidate in state.graph.judged)
        folded = {slip: amount for slip, amount in self.slips.items() if not slipping.is_open(slip)}
        self.slips = folded | {slip: slipping.amount(slip, poses) for slip in state.loosened()}
        self.noise_scale, self.learnt = summary.noise_scale(state), summary.learnt_noise(state) or self.learnt
        self.steady_errors = tuple(steadying.evidence(state).errors(state.steady.found)) if state.steady.found else ()
        self._twin_m = summary.twin_m(endings)
        self._rival = summary.closest_rival(endings, has_slips=bool(self.slips))
        self._leaps, self._implausible = summary.open_leaps(state), summary.implausible_runs(state)
        self._look_alike, self._let_in = (
            [],
            summary.let_in_by_stated_noise(state) if self.noise_scale < _OVERSTATED else [],
        )
        self._notes = list(self._notes_on(state))

    def doubts(self) -> Iterator[Doubt]:
        ledger = self._ledger
        if (text := self._misstatement()) and self._conventions.refuses_loops:
            yield Doubt(Concern.CONVENTION, f"{text}; no loop is used until that changes")
        if (rival := self._rival) and (ids := self._unruled(rival.to_accept + rival.to_reject)):
            counts = (len(rival.to_accept), "of the rejected loops in it"), (len(rival.to_reject), "accepted ones out")
            text = f"another map, with {' and '.join(f'{count} {what}' for count, what in counts if count)}"
            text += f", is about as likely as this one, and up to {rival.metres:.1f} m from it"
            yield Doubt(Concern.REJECTED_RUN, f"{text}: {_LOOK}", ids)
        elif run := self._waiting_run():
            text = f"{len(run)} loops that agree with each other were rejected, and the odometry may have slipped"
            yield Doubt(Concern.REJECTED_RUN, f"{text}: {_LOOK}", run)
        if ids := self._unruled(self._implausible):
            text = (
                f"{len(ids)} loops that agree with their neighbours were rejected, more than were accepted: either "
                "the front end confuses many places, or the odometry is wrong in a steady way, and the map with it"
            )
            yield Doubt(Concern.REJECTED_RUN, f"{text}; {_LOOK}", ids)
        if self._twin_m:
            text = (
                f"another steady error fits about as well as the one that is named, and its map is up to "
                f"{self._twin_m:.1f} m from this one; drive on, with loops in bends or in the other direction"
            )
            yield Doubt(Concern.STEADY_ERROR, text)
        if ids := self._unruled(number for number in self._let_in if number in ledger.accepted):
            text = (
                f"the real noise is about {self.noise_scale:.2g} times the stated sigmas, and lone loops got in that "
                "fit only the stated ones; check the covariances' units, and override these loops if they are false"
            )
            yield Doubt(Concern.NOISE, text, ids)
        for judged, did in ((ledger.accepted, "has moved"), (ledger.parked, "was left out, but would move")):
            if ids := self._unruled(number for number in self._leaps if number in judged):
                text = (
                    f"a loop that no other has confirmed {did} the map by {max(map(self._leaps.__getitem__, ids)):.1f} "
                    "m, where a false one might fit too; drive on until a second loop agrees, or check it yourself"
                )
                yield Doubt(Concern.UNTESTED_LINK, text, ids)
        links = [ledger.accepted[number] for number in sorted(ledger.pieces.bridges) if number in ledger.accepted]
        if ids := tuple(c.id for c in links if _ties_pieces(c) and ledger.verdicts[c.id].reason is Reason.UNTESTED):
            text = (
                "a piece of the map hangs on one loop that nothing has tested, so it may be anywhere; "
                "drive on until a second loop joins it, or check that loop yourself"
            )
            yield Doubt(Concern.UNTESTED_LINK, text, ids)

    def notes(self) -> Iterator[Note]:
        if (text := self._misstatement()) and not self._conventions.refuses_loops:
            yield Note(Concern.CONVENTION, f"{text}; the others seem right as they are")
        yield from self._notes
        # The run may have grown since the review.
        members = {*self._look_alike, *(self._look_alike[-1].run or ())} if self._look_alike else set()
        ids = tuple(sorted(member.id for member in members if member.id in self._ledger.parked))
        if len(ids) >= summary.LONG_RUN and not self._rival:
            text = (
                f"{len(ids)} loops that agree with each other were rejected: the front end seems to confuse two places"
            )
            yield Note(Concern.REJECTED_RUN, text, ids)

    def _misstatement(self) -> str:
        found = self._conventions.misstatement
        return (
            f"{found.votes} of the last {found.pairs} loops would fit if they were {found.convention.advice}"
            if found
            else ""
        )

    def _unruled(self, ids: Iterable[int]) -> tuple[int, ...]:
        return tuple(sorted(number for number in ids if self._ledger.verdicts[number].reason is not Reason.FORCED))

    def _waiting_run(self) -> tuple[int, ...]:
        """The latest rejected run, if it is long and no review has weighed most of it yet."""
        recent = self._ledger.recently_parked
        run = (recent[-1].run if recent else None) or []
        is_waiting = len(run) >= summary.LONG_RUN and run[len(run) // 3].id > self.reviewed_up_to
        return tuple(sorted(member.id for member in run)) if is_waiting else ()

    def _notes_on(self, state: State) -> Iterator[Note]:
        if state.is_in.sum() >= summary.FEWEST_FOR_NOISE and not _OVERSTATED <= self.noise_scale <= _UNDERSTATED:
            text = (
                f"the real noise is about {self.noise_scale:.2g} times the stated sigmas; verdicts allow for that, but "
                "the map weighs odometry and loops as stated, so check the units and the order of their covariances"
            )
            yield Note(Concern.NOISE, text)
        if not (events := state.events):
            return
        loops = state.graph.loops
        is_out = ~state.is_in[: len(loops)]
        if (sizes := events.sizes * is_out).max() >= summary.LONG_RUN / 2:
            self._look_alike = [
                loops[place] for place in np.flatnonzero(events.numbers == events.numbers[sizes.argmax()])
            ]
        if is_out.sum() >= max(summary.LONG_RUN, len(loops) / 2):
            yield Note(Concern.REJECTED_RUN, f"most loops ({is_out.sum()} of {len(loops)}) were rejected as false")


def _ties_pieces(candidate: Candidate) -> bool:
    """A stray pose or two are no piece of a map."""
    return candidate.loop is not None and min(len(candidate.loop.old.chain), len(candidate.loop.new.chain)) > 2
