"""What the solver has to say: doubts, which mean that the map may be wrong, and notes, which do not."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.results import Concern, Doubt, LearntNoise, Note, Reason, Slip

from .conventions import Conventions
from .model.model import STATED, TILT, Stretch
from .model.record import FAR_SHARE
from .review.learning import LEVEL
from .review.review import Ending
from .review.state import Mask, State
from .screening.candidate import Candidate
from .screening.gate import Outcome, Test
from .screening.ledger import Ledger
from .screening.loop import NEIGHBOURING_STEPS

_CLOSE_CALL, _OPEN_CALL = math.log(20), 10.0
"""Log odds below which the other explanation cannot be set aside."""
_OTHER_MAP_SHARE = 0.05
"""Of the map's radius. Two maps that differ by more, somewhere, are different maps."""
_LONG_RUN, _MANY_RUNS = 12, 3
_FEWEST_FOR_NOISE, _UNDERSTATED, _OVERSTATED = 8, 3.0, 1 / 8
_LOOK = "look at one of these loops, and override it if the verdict is wrong"


class Rival(NamedTuple):
    """Another map that is about as likely."""

    to_accept: tuple[int, ...]
    to_reject: tuple[int, ...]
    metres: float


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
        self._rival: Rival | None = None
        self._leaps: dict[int, float] = {}  # How far each loop that nothing has tested moved the map.
        self._look_alike: list[Candidate] = []
        self._implausible: list[int] = []
        self._notes: list[Note] = []

    @property
    def rival_loops(self) -> tuple[int, ...]:
        return self._rival.to_accept if self._rival else ()

    @property
    def is_open(self) -> bool:
        """Whether there is a doubt that a review might settle."""
        return bool(self._rival or self._leaps)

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
        if not confirmed and _is_open(test.log_odds, test.moves_m / (FAR_SHARE * loop.spread_m2**0.5)):
            self._leaps[candidate.id] = test.moves_m

    def note_review(self, endings: list[Ending]) -> None:
        state, slipping = endings[0].state, endings[0].state.scene.slipping
        poses = state.poses()
        self.reviewed_up_to = max(candidate.id for candidate in state.graph.judged)
        folded = {slip: amount for slip, amount in self.slips.items() if not slipping.is_open(slip)}
        self.slips = folded | {slip: slipping.amount(slip, poses) for slip in state.loosened()}
        self.noise_scale, self.learnt = _noise_scale(state), _learnt(state) or self.learnt
        # While rejected loops keep coming, only the prior decides between a slip and a look-alike, and that is rough.
        latest = [
            bool(other.state.is_in[-1] and not state.is_in[-1] and (other.state.is_in >= state.is_in).all())
            for other in endings
        ]
        margins = np.where(latest, _OPEN_CALL, _CLOSE_CALL)
        close = [
            other for other, margin in zip(endings, margins, strict=True) if other.score > endings[0].score - margin
        ]
        # A slip is told anyway, so the map without it is not.
        told = [other for other in close[1:] if not self.slips or (other.state.is_in > state.is_in).any()]
        rivals = [_rival(state, other.state) for other in told]
        self._rival = max(filter(None, rivals), key=lambda rival: rival.metres, default=None)
        self._leaps, self._implausible = _leaps(state), _implausible(state)
        self._look_alike = []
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
        elif ids := self._unruled(self._implausible):
            text = (
                f"{len(ids)} loops that agree with their neighbours were rejected, far more than were accepted: either "
                "the front end confuses many places, or the odometry is wrong in a steady way, and the map with it"
            )
            yield Doubt(Concern.REJECTED_RUN, f"{text}; {_LOOK}", ids)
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
        if len(ids) >= _LONG_RUN and not self._rival:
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
        is_waiting = len(run) >= _LONG_RUN and run[len(run) // 3].id > self.reviewed_up_to
        return tuple(sorted(member.id for member in run)) if is_waiting else ()

    def _notes_on(self, state: State) -> Iterator[Note]:
        if state.is_in.sum() >= _FEWEST_FOR_NOISE and not _OVERSTATED <= self.noise_scale <= _UNDERSTATED:
            text = (
                f"the real noise is about {self.noise_scale:.2g} times the stated sigmas; verdicts allow for that, but "
                "the map weighs odometry and loops as stated, so check the units and the order of their covariances"
            )
            yield Note(Concern.NOISE, text)
        if not (events := state.events):
            return
        loops = state.graph.loops
        is_out = ~state.is_in[: len(loops)]
        if (sizes := events.sizes * is_out).max() >= _LONG_RUN / 2:
            self._look_alike = [
                loops[place] for place in np.flatnonzero(events.numbers == events.numbers[sizes.argmax()])
            ]
        if is_out.sum() >= max(_LONG_RUN, len(loops) / 2):
            yield Note(Concern.REJECTED_RUN, f"most loops ({is_out.sum()} of {len(loops)}) were rejected as false")


def _ties_pieces(candidate: Candidate) -> bool:
    """A stray pose or two are no piece of a map."""
    return candidate.loop is not None and min(len(candidate.loop.old.chain), len(candidate.loop.new.chain)) > 2


def _noise_scale(state: State) -> float:
    """Of what is stated: the geometric mean over the odometry and each kind, by their shares of the redundancy."""
    graph, posterior = state.graph, state.posterior
    stated: list[tuple[Matrix, Matrix, slice, Mask]]
    stated = [(state.model.odometry, graph.learnt_parts, graph.edge_rows, np.ones(graph.edge_rows.stop, bool))]
    stated += [(state.errors(g).scales, g.parts, g.rows, state.is_in[g.members].repeat(g.dim)) for g in graph.groups]
    logs = squares = redundancy = 0.0
    for scales, parts, rows, is_in in stated:
        if parts[STATED].any():
            own = float(np.square(posterior.probes[1][rows][is_in]).mean(axis=1).sum())
            logs, redundancy = logs + own * math.log(scales[STATED]), redundancy + own
            squares += float(np.square(posterior.residual[rows]).sum())
    # What is left in the residuals counts too, as the fitted scales keep near the stated ones.
    return math.exp(logs / redundancy) * math.sqrt(squares / redundancy) if min(squares, redundancy) > 1e-6 else 1.0


def _learnt(state: State) -> LearntNoise | None:
    graph = state.graph
    if not graph.loops or state.is_in[: len(graph.loops)].sum() < 6:
        return None

    def assumed(scales: Matrix, parts: Matrix) -> tuple[float | None, ...]:
        return tuple(scale if part.any() else None for scale, part in zip(scales[1:].tolist(), parts[1:], strict=True))

    odometry = assumed(state.model.odometry, graph.learnt_parts)
    loops = assumed(state.errors(graph.groups[0]).scales, graph.groups[0].parts)
    return LearntNoise(odometry, loops, bool(state.model.odometry[TILT] == LEVEL)) if any(odometry + loops) else None


def _radius(state: State) -> float:
    return float(state.graph.groups[0].spreads.max()) ** 0.5


def _rival(state: State, other: State) -> Rival | None:
    if not state.graph.loops:
        return None
    ours, theirs = (each.poses()[:, :-1, -1] for each in (state, other))
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    left, _, right = np.linalg.svd(theirs.T @ ours)
    left[:, -1] *= np.linalg.det(left @ right)
    metres = float(np.linalg.norm(theirs @ left @ right - ours, axis=1).max())
    ids = np.array([candidate.id for candidate in state.graph.judged])
    to_accept, to_reject = (tuple(ids[a.is_in & ~b.is_in].tolist()) for a, b in ((other, state), (state, other)))
    return Rival(to_accept, to_reject, metres) if metres > _OTHER_MAP_SHARE * _radius(state) else None


def _implausible(state: State) -> list[int]:
    """The members of the rejected runs, if the best fit has to call most of the front end's runs false."""
    if not (events := state.events) or events.record.false_runs < _MANY_RUNS:
        return []
    if events.record.false_followers < 2 * events.record.true_followers + _LONG_RUN:
        return []
    places = np.flatnonzero((events.sizes > 1) & ~state.is_in[: len(events.sizes)])
    return [state.graph.loops[place].id for place in places]


def _leaps(state: State) -> dict[int, float]:
    if not (events := state.events):
        return {}
    group, innovations = state.graph.groups[0], state.innovations[0]
    metres = np.linalg.norm(innovations.residuals[:, ~group.is_angle], axis=1)
    odds = state.densities[0].evidence + events.record.event_odds(1)
    is_lone = (~state.scene.is_fixed & ~state.scene.is_bridge)[group.members] & (events.sizes == 1)
    far = metres / (FAR_SHARE * _radius(state))
    places = [place for place in np.flatnonzero(is_lone & (far > 1)) if _is_open(odds[place], far[place])]
    return {state.graph.loops[place].id: float(metres[place]) for place in places}


def _is_open(log_odds: float, far: float) -> bool:
    """Of a lone loop that moves the map `far` times what counts as far. The farther, the surer it has to be."""
    return far > 1 and 0 < log_odds < _CLOSE_CALL + math.log(far)
