"""Which measurements are in the map and which are out, with the verdicts kept in step."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from risam_ros.solver.engine import Measurement
from risam_ros.solver.kernel import MU_FINAL, sig_weight
from risam_ros.solver.params import RiSAMParams
from risam_ros.solver.results import Reason, Verdict
from risam_ros.solver.screened.model.model import STATED, Model
from risam_ros.solver.screened.model.steadiness import ON_ODOMETRY, SentLoops, Steadiness
from risam_ros.solver.screened.smoothing.noise import AS_GIVEN, Scales
from risam_ros.solver.screened.smoothing.smoother import Smoother
from risam_ros.solver.steady import Steady, mask_of, vector_of
from risam_ros.solver.variables import pack

from .archive import Archive
from .candidate import Candidate
from .pieces import Pieces

_RECENT = 32
"""Loops, on either side, among which a new one's neighbours are looked for."""
_NOTABLE_WEIGHT, _GROSS_WEIGHT = 0.7, 0.05
"""A true loop with more keeps its whole weight: than the first, or than the second unless the tails are heavy.
So Gaussian noise gives the least-squares map."""


class Ledger:
    def __init__(self, params: RiSAMParams) -> None:
        self.smoother = Smoother()
        self.model = Model()
        self.steady = Steadiness() if params.calibrate and params.graduate else Steadiness(open=())
        self.pieces = Pieces(self.smoother.odometry)
        self.accepted: dict[int, Candidate] = {}
        """But for those in `archive`."""
        self.archive = Archive(self.smoother.odometry)
        self.parked: dict[int, Candidate] = {}
        """The rejected ones that may yet be accepted."""
        self.barred: dict[int, Candidate] = {}
        """The others that are out: forced out, misstated, or between folded poses."""
        self.recently_accepted: deque[Candidate] = deque(maxlen=_RECENT)
        self.recently_parked: deque[Candidate] = deque(maxlen=_RECENT)
        self.stand_ins: dict[int, Measurement] = {}
        """With parking off, a rejected measurement stays in the tree at the kernel's weight."""
        self.verdicts: dict[int, Verdict] = {}
        self.news: list[Verdict] = []
        self._params = params
        self._trusted: list[Measurement] = []
        self._held: set[int] = set()  # The variables of those.
        self._postponed: list[Measurement] = []
        self._unsettled: dict[int, Any] = {}  # Variables as they were before the changes that are not settled yet.

    def __len__(self) -> int:
        return len(self.accepted) + self.archive.size

    def at_hand(self, number: int) -> Candidate:
        """Any judged measurement. One that is taken from the archive stays folded."""
        if found := self.accepted.get(number) or self.parked.get(number) or self.barred.get(number):
            return found
        self.accepted[number] = self.archive.take(number)
        self.smoother.places.folded[number] = self.accepted[number].weighted()
        return self.accepted[number]

    def untested_link(self, candidate: Candidate) -> Candidate | None:
        """The one loop that ties together the pieces that this one is on, unless the user has set it."""
        bridges = self.pieces.bridges_between(candidate.measurement) if candidate.loop else []
        link = self.accepted.get(bridges[0]) if len(bridges) == 1 else None
        return link if link and link.loop and not link.forced else None

    def candidate(self, measurement: Measurement) -> Candidate:
        """For one that has just come."""
        candidate, sites = Candidate.of(measurement, self.smoother.odometry), self.smoother.odometry.sites
        if candidate.loop:
            candidate.sent = measurement
        else:
            candidate.landmarks = tuple(key for key in measurement.keys if key not in self._held and not sites.get(key))
        return candidate

    def rescale(self, candidate: Candidate) -> None:
        """Give it the noise that has been learnt, where its own is only assumed."""
        if candidate.is_assumed:
            candidate.rescale(Scales(*self.model.errors(candidate.kind).scales[1:].tolist()), self.smoother.odometry)

    def restate(self, candidates: Iterable[Candidate]) -> None:
        """Take the steady errors off these loops, as they were sent."""
        loops = [candidate for candidate in candidates if candidate.sent]
        loops = loops if self.steady.has_loop_errors else [c for c in loops if c.given is not c.sent]
        for kind in {candidate.kind for candidate in loops}:
            alike = [candidate for candidate in loops if candidate.kind == kind]
            restated = SentLoops([c.sent for c in alike if c.sent]).restated(self.steady.values)
            for candidate, measured, new_from_old in zip(alike, *restated, strict=True):
                candidate.restate(measured, new_from_old, self.smoother.odometry)

    def mend(self, steady: Steadiness) -> list[Candidate]:
        """Take other steady errors off all that is not folded. Returns the accepted loops among that.

        The tree is then out of date, until the smoother has remodelled it with them.
        """
        smoother, odometry, self.steady = self.smoother, self.smoother.odometry, steady
        smoother.thaw()
        odometry.veer = odometry.veer._replace(rates=tuple(steady.values[ON_ODOMETRY].tolist()))
        for chain in odometry.chains:
            chain.mend(odometry.veer, smoother.trajectory.skeleton(chain).nodes[0])
        smoother.trajectory.invalidate()
        inside = [c for c in self.accepted.values() if c.loop and c.id in smoother.tree.measurements]
        self.restate([*inside, *self.parked.values()])
        return inside

    def state(self, stated: Mapping[Steady, tuple[float, ...]], estimates_others: bool) -> Iterator[None]:
        """Any steady error that was found, and may still be, stays."""
        yield from self.settle()
        open_ = tuple(kind for kind in Steadiness().open if estimates_others and kind not in stated)
        found = self.steady.found.intersection(open_)
        values = vector_of(stated) + self.steady.values * mask_of(found)
        inside = self.mend(Steadiness(values, found, open_, self.steady.sigmas))
        if len(self.smoother.tree):
            yield from self._remodel(inside)

    def variance(self, candidate: Candidate) -> float:
        """Its real variance over that which the map gives it. The map keeps to noise that was stated."""
        return 1.0 if candidate.is_assumed else float(self.model.errors(candidate.kind).scales[STATED]) ** 2

    @property
    def drift_variance(self) -> float:
        """The same for the odometry."""
        return float(self.model.odometry[STATED]) ** 2

    def map_weight(self, candidate: Candidate, weight: float) -> float:
        """What the map makes of the weight that the model gives a true measurement."""
        has_tails = self.model.errors(candidate.kind).has_heavy_tails
        weight /= min(self.variance(candidate), 1)  # Nothing that is within its stated noise is weighed down.
        return weight if candidate.loop and weight < (_NOTABLE_WEIGHT if has_tails else _GROSS_WEIGHT) else 1.0

    def trust(self, measurements: list[Measurement], touch: list[int]) -> None:
        """Put in known inliers, and the variables in `touch`."""
        for measurement in measurements:
            self._join(measurement)
        self._trusted += measurements
        self._held.update(key for measurement in measurements for key in measurement.keys)
        self.watch(self.smoother.positions(measurements))
        self.smoother.change(add=measurements, touch=touch)

    def postpone(self, candidate: Candidate) -> None:
        """Have it put into the tree with the next change."""
        self._postponed.append(candidate.weighted())

    def flush(self) -> None:
        if self._postponed:
            measurements, self._postponed = self._postponed, []
            self.watch(self.smoother.positions(measurements[-1:]))
            self.smoother.change(add=measurements)

    def watch(self, before: dict[int, Any]) -> None:
        """Say where the variables of a coming change are."""
        self._unsettled = before | self._unsettled

    def settle(self) -> Iterator[None]:
        """Bring the tree up to date, and iterate if the map has moved far."""
        self.flush()
        before, self._unsettled = self._unsettled, {}
        if before and self.smoother.moved_far(before):
            yield from self.smoother.converge(list(before))

    def accept(self, candidate: Candidate, reason: Reason) -> None:
        """Record that a measurement is in the tree, or postponed."""
        self.withdraw(candidate)
        self.accepted[candidate.id] = candidate
        self._join(candidate.measurement)
        if candidate.loop:
            self.recently_accepted.append(candidate)
        is_bridge = candidate.id in self.pieces.bridges and reason is not Reason.FORCED
        self._announce(candidate, True, Reason.UNTESTED if is_bridge else reason)

    def park(self, candidate: Candidate, reason: Reason) -> None:
        """Record that a measurement is not in the tree."""
        if candidate.id not in self.parked:
            self.recently_parked.append(candidate)
        self.barred.pop(candidate.id, None)
        self.parked[candidate.id] = candidate
        standing = self.verdicts.get(candidate.id)
        if not standing or standing.reason is not Reason.OUTWEIGHED:
            self._announce(candidate, False, reason)
        if not self._params.park and candidate.id not in self.stand_ins:
            values = pack(self.smoother.positions([candidate.measurement]))
            chi2 = 2 * candidate.measurement.factor.error(values) / self.variance(candidate)
            weight = float(sig_weight(chi2, MU_FINAL, self._params.kernel_c))
            self.stand_ins[candidate.id] = self.smoother.tree.stand_in(candidate.measurement, values, weight)
            self.smoother.change(add=[self.stand_ins[candidate.id]])

    def bar(self, candidate: Candidate, reason: Reason) -> None:
        self.withdraw(candidate)
        self.barred[candidate.id] = candidate
        self._announce(candidate, False, reason)

    def withdraw(self, candidate: Candidate) -> None:
        """Take it off the lists of those that are out."""
        self.barred.pop(candidate.id, None)
        if self.parked.pop(candidate.id, None) and candidate in self.recently_parked:
            self.recently_parked.remove(candidate)
        if candidate.run:
            candidate.run.remove(candidate)
            candidate.run = None
        self.drop_stand_in(candidate)

    def drop_stand_in(self, candidate: Candidate) -> None:
        if candidate.id in self.stand_ins:
            self.smoother.change(remove=[self.stand_ins.pop(candidate.id)])

    def evict(self, candidates: list[Candidate]) -> None:
        """Take measurements out of the tree. Their verdicts stand until the caller gives others."""
        self.flush()
        self.watch(self.smoother.positions(candidate.measurement for candidate in candidates[-4:]))
        self.smoother.change(remove=[candidate.measurement for candidate in candidates])
        self.forget(candidates)

    def forget(self, candidates: Iterable[Candidate]) -> None:
        """Record that these are no longer in the tree."""
        joined_pieces = False
        for candidate in candidates:
            del self.accepted[candidate.id]
            candidate.weight, loop = 1.0, candidate.loop
            joined_pieces |= not loop or loop.old.chain.root != loop.new.chain.root
            if candidate in self.recently_accepted:
                self.recently_accepted.remove(candidate)
        if joined_pieces:
            judged = (candidate.measurement for candidate in self.accepted.values())
            self.pieces = Pieces(self.smoother.odometry, [*self._trusted, *self.archive.ties(), *judged])
            self.smoother.regroup()
            for number in self.pieces.bridges:
                if number in self.verdicts and not (link := self.at_hand(number)).forced:
                    self._announce(link, True, Reason.UNTESTED)

    def recount(self) -> None:
        """Bring the records up to date without a review: each new verdict is taken to be one of many, or alone."""
        kinds = dict(self.model.kinds)
        accepted, rejected = (Counter(c.kind for c in each.values()) for each in (self.accepted, self.parked))
        for kind in accepted | rejected:
            errors = self.model.errors(kind)
            kinds[kind] = replace(errors, record=errors.record.recounted(accepted[kind], rejected[kind]))
        self.model = replace(self.model, kinds=kinds)

    def trust_pauses(self) -> Iterator[None]:
        for chain in self.smoother.odometry.chains:
            chain.trust_pauses()
        yield from self._remodel([])

    def forget_model(self) -> Iterator[None]:
        """Go back to the noise as it was given, with no slips, and only the steady errors that were stated."""
        self.model, inside = Model(), self.mend(self.steady.forgotten())
        for chain in self.smoother.odometry.chains:
            chain.slack = {}
        self.smoother.odometry.rescale(AS_GIVEN)
        yield from self._remodel(inside)

    def archive_folded(self) -> None:
        """A loop that the user has ruled on, or that a piece hangs on, stays at hand."""
        places = self.smoother.places
        for number in [n for n in places.folded if not self.accepted[n].forced and n not in self.pieces.bridges]:
            self.archive.add(self.accepted.pop(number))
            del places.folded[number]
        for candidate in [c for c in self.parked.values() if all(map(places.holds, c.measurement.keys))]:
            self.bar(candidate, self.verdicts[candidate.id].reason)

    def unarchive(self) -> list[Measurement]:
        """Open to review all that folding has closed. Returns the accepted ones, which the tree lacks."""
        restored = self.archive.take_all()
        self.accepted.update((candidate.id, candidate) for candidate in restored)
        for candidate in list(self.barred.values()):
            if (reason := self.verdicts[candidate.id].reason) not in (Reason.FORCED, Reason.MISSTATED):
                self.park(candidate, reason)
        return [*self.smoother.places.folded.values(), *(candidate.weighted() for candidate in restored)]

    def _remodel(self, restated: list[Candidate]) -> Iterator[None]:
        """Solve again from where the map is, with the odometry as it is weighed now and with these loops anew."""
        self.smoother.remodel([candidate.weighted() for candidate in restated], [], lambda values: None)
        yield from self.smoother.converge([])

    def _announce(self, candidate: Candidate, accepted: bool, reason: Reason) -> None:
        standing = self.verdicts.get(candidate.id)
        if standing is None or (standing.accepted, standing.reason) != (accepted, reason):
            verdict = self.verdicts[candidate.id] = Verdict(candidate.id, accepted, candidate.chi2, reason)
            self.news.append(verdict)

    def _join(self, measurement: Measurement) -> None:
        for number in self.pieces.join(measurement):
            if number in self.accepted and self.verdicts[number].reason is Reason.UNTESTED:
                self._announce(self.accepted[number], True, Reason.CONFIRMED)
