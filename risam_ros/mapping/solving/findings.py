"""What the solver has found out about a map, in the user's terms: doubts, notes, slips and learnt noise."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from risam_ros import solver
from risam_ros.mapping.gnss.receiver import Receiver
from risam_ros.mapping.model.notices import Fault, Notice, Notices, is_in_doubt, named_ids, seconds
from risam_ros.mapping.model.results import MapSlip
from risam_ros.mapping.model.steady_errors import warning_of

from .pose_solver import PoseSolver


class Findings:
    def __init__(
        self, pose_solver: PoseSolver, stamp_of: Callable[[int], int] | None = None, receiver: Receiver | None = None
    ) -> None:
        """`stamp_of` gives a keyframe's time. Without it, places are named by their keys."""
        self._solver, self._stamp_of, self._receiver = pose_solver, stamp_of, receiver
        self._worded: tuple[list[solver.SteadyError], tuple[Notice, ...]] = [], ()
        self._told: set[tuple[Fault, str]] = set()
        self._of_slips: dict[solver.Slip, Notice] = {}
        self._told_learnt: Mapping[str, float | str] = {}

    def doubts(self) -> tuple[Notice, ...]:
        """Those that stand now, with one for each slip."""
        risam = self._solver.risam
        self._of_slips = {slip: self._of_slips.get(slip) or self._of_slip(slip) for slip in risam.slips()}
        return *self._notices(Fault.DOUBT, "the map is in doubt: ", risam.doubts()), *self._of_slips.values()

    def notes(self) -> tuple[Notice, ...]:
        """With a warning for each steady error that was found."""
        if (errors := self.steady_errors()) != self._worded[0]:
            self._worded = errors, tuple(warning_of(error, self._stamp_of is not None) for error in errors)
        return *self._worded[1], *self._notices(Fault.NOTE, "", self._solver.risam.notes())

    def steady_errors(self) -> list[solver.SteadyError]:
        return [*self._solver.risam.steady_errors(), *(self._receiver.errors if self._receiver else ())]

    def slips(self) -> tuple[MapSlip, ...]:
        stamp_of = self._stamp_of or (lambda key: 0)
        ends = [(slip.from_key, slip.to_key) for slip in self._solver.risam.slips()]
        return tuple(MapSlip(a, b, stamp_of(a), stamp_of(b)) for a, b in ends)

    def report_changes(
        self, notices: Notices, learnt: Mapping[str, float | str]
    ) -> tuple[tuple[Notice, ...], tuple[Notice, ...]]:
        """Say what has arisen or passed since the last call. Returns `doubts` and `notes`."""
        doubts, notes = self.doubts(), self.notes()
        standing = {(notice.fault, notice.cause): notice for notice in (*doubts, *notes)}
        for key in sorted(standing.keys() - self._told):
            notices.add(standing[key])
        for fault, cause in sorted(self._told - standing.keys()):
            if fault is Fault.STEADY:
                notices.add(Notice(fault, f"the map allows for {cause} no longer", f"no {cause}", True, stands=True))
            elif fault is not Fault.NOTE:
                notices.say(Fault.DOUBT, f"later loops have settled the doubt ({cause})", f"settled {cause}", True)
        self._told = set(standing)
        if learnt and learnt != self._told_learnt and not is_in_doubt(doubts):
            self._told_learnt = learnt
            notices.say(Fault.LEARNT, f"learnt so far: {as_yaml(learnt)}", as_yaml(learnt), expected=True)
        return doubts, notes

    def _notices(self, fault: Fault, opening: str, found: Iterable[solver.Doubt | solver.Note]) -> Iterator[Notice]:
        seen = Counter[solver.Concern]()
        for each in found:
            ids = tuple(self._solver.ids_of(each.factor_ids))
            if each.factor_ids and not ids:
                continue  # It is about an initial pose, which has notices of its own.
            seen[each.concern] += 1
            cause = each.concern.value + (f" {seen[each.concern]}" if seen[each.concern] > 1 else "")
            text = opening + each.text + (f" ({named_ids(ids)})" if ids else "")
            yield Notice(fault, text, cause, expected=fault is Fault.NOTE, ids=ids)

    def _of_slip(self, slip: solver.Slip) -> Notice:
        a, b = (
            seconds(self._stamp_of(key)) if self._stamp_of else f"pose {key}" for key in (slip.from_key, slip.to_key)
        )
        x, y = self._solver.risam.estimate(slip.from_key).translation()[:2]
        errors = (
            [f"{abs(slip.metres):.1f} m too {'little' if slip.metres > 0 else 'much'} motion"] if slip.metres else []
        )
        errors += [f"a turn that is wrong by {abs(math.degrees(slip.radians)):.0f} degrees"] if slip.radians else []
        text = (
            f"the odometry slipped between {a} and {b}, near ({x:.1f}, {y:.1f}): loops or fixes that agree "
            f"with each other show {' and '.join(errors)}; that stretch was loosened for them, so check the map there"
        )
        return Notice(Fault.SLIP, text, f"slip from {a}")


def as_yaml(parameters: Mapping[str, float | str]) -> str:
    """On one line that can follow `ros__parameters:`. YAML takes 1e-05 for text, so there are no exponents."""
    texts = (
        value if isinstance(value, str) else np.format_float_positional(value, trim="0")
        for value in parameters.values()
    )
    return "{" + ", ".join(f"{name}: {text}" for name, text in zip(parameters, texts, strict=True)) + "}"
