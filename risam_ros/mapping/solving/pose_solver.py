"""Gives poses, odometry and loops to the solver and keeps their verdicts. Maps and graph files both go this way."""

import math
import time
from collections.abc import Collection, Generator, Iterable, Iterator, Mapping
from typing import Any

import gtsam

from risam_ros.mapping.model.results import Status
from risam_ros.mapping.model.settings import ALGORITHMS
from risam_ros.solver import Hint, InvalidParameterError, RiSAM, RisamError, RiSAMParams, Steady, UpdateResult
from risam_ros.solver.variables import factor_graph

from .status_table import StatusTable


def params_of(algorithm: str) -> RiSAMParams:
    if algorithm not in ALGORITHMS:
        raise InvalidParameterError(f"algorithm must be one of {', '.join(ALGORITHMS)}, not {algorithm!r}")
    return RiSAMParams.paper() if algorithm == "paper" else RiSAMParams()


class PoseSolver:
    """Each method that adds something is a generator. It yields when `deadline` has passed with work still to do."""

    def __init__(self, params: RiSAMParams | None = None, quarantine: Collection[int] = ()) -> None:
        self.risam = RiSAM(params)
        self._quarantine = quarantine
        self._factor_of: dict[int, int] = {}
        self._id_of_factor: dict[int, int] = {}
        self._overrides: dict[int, bool | None] = {}
        self.status_table = StatusTable()
        self.deadline = math.inf
        """On the clock of `time.perf_counter`."""
        self.judging: int | None = None
        """The id of the loop or fix that the solver is working on."""
        self.version = 0
        """Changes whenever the map may have."""

    def add_pose(
        self, key: int, parent: int | None, pose: Any, factor: Any, hint: Hint | None = None
    ) -> Iterator[None]:
        """A new pose that starts at `pose`, seen from `parent` or else from the map.

        `factor` is its odometry or prior. With None it begins a segment, which only loops can place.
        """
        values = gtsam.Values()
        values.insert(key, pose if parent is None else self.risam.estimate(parent).compose(pose))
        yield from self.add_trusted(factor, values, hint)

    def add_trusted(self, factor: Any, values: gtsam.Values | None = None, hint: Hint | None = None) -> Iterator[None]:
        yield from self._finish(self._update(factor, values, True, hint))

    def judge(self, number: int, factor: Any, hint: Hint | None = None) -> Iterator[None]:
        """Add the loop or fix with that id, which must be in `status_table` already."""
        self.judging = number
        try:
            if number in self._quarantine:
                raise RisamError("it stopped the solver once")
            result = self._update(factor, None, False, hint)
        except RisamError as error:
            self.status_table.change(number, Status.REFUSED, f"the solver cannot use it: {error}")
            return
        self._factor_of[number], self._id_of_factor[result.factor_ids[0]] = result.factor_ids[0], number
        yield from self._finish(result)
        if number in self._overrides:
            yield from self.override(number, self._overrides[number])

    def judge_together(self, factors: dict[int, Any]) -> Iterator[None]:
        """Add several loops, by id. They are judged in order, but most share one update of the map."""
        try:
            result = self.risam.update(factor_graph(factors.values()), budget_ms=self._left_ms())
        except RisamError:
            for number, factor in factors.items():
                yield from self.judge(number, factor)
            return
        for number, factor_id in zip(factors, result.factor_ids, strict=True):
            self._factor_of[number], self._id_of_factor[factor_id] = factor_id, number
        yield from self._finish(result)

    def take_back(self, numbers: Iterable[int]) -> Iterator[None]:
        """Take out any factors with these ids. Each id can then be judged again with another."""
        if factor_ids := [self._factor_of.pop(number) for number in numbers if number in self._factor_of]:
            for factor_id in factor_ids:
                del self._id_of_factor[factor_id]
            yield from self._finish(self.risam.withdraw(factor_ids, budget_ms=self._left_ms()))

    def judge_unlisted(self, factor: Any) -> Generator[None, None, int]:
        """Add an untrusted factor that has no id and no status. Returns the solver's id for it."""
        result = self._update(factor, None, False)
        yield from self._finish(result)
        return result.factor_ids[0]

    def withdraw(self, factor_id: int) -> Iterator[None]:
        """Force out what `judge_unlisted` added."""
        yield from self._finish(self.risam.override(factor_id, False, budget_ms=self._left_ms()))

    def override(self, number: int, accept: bool | None) -> Iterator[None]:
        """For an id that `judge` has not been given yet, this takes effect when it is."""
        self._overrides[number] = accept
        if number not in self._factor_of:
            return
        yield from self._finish(self.risam.override(self._factor_of[number], accept, budget_ms=self._left_ms()))

    def state(self, stated: Mapping[Steady, tuple[float, ...]], estimates_others: bool) -> Iterator[None]:
        yield from self._finish(self.risam.state_steady_errors(stated, estimates_others, budget_ms=self._left_ms()))

    def ids_of(self, factor_ids: Iterable[int]) -> list[int]:
        """Of the loops and fixes among these factors, ascending."""
        return sorted(self._id_of_factor[each] for each in factor_ids if each in self._id_of_factor)

    def _update(
        self, factor: Any, values: gtsam.Values | None, trusted: bool, hint: Hint | None = None
    ) -> UpdateResult:
        graph, hints = factor_graph([] if factor is None else [factor]), None if hint is None else [hint]
        return self.risam.update(graph, values, trusted, budget_ms=self._left_ms(), hints=hints)

    def _finish(self, result: UpdateResult) -> Iterator[None]:
        while True:
            self.version += 1
            for verdict in result.verdicts:
                if (number := self._id_of_factor.get(verdict.factor_id)) is None:
                    continue
                status = Status.ACCEPTED if verdict.accepted else Status.REJECTED
                self.status_table.change(number, status, verdict.reason.value, verdict.chi2)
            if not self.risam.pending:
                return
            yield
            result = self.risam.update(budget_ms=self._left_ms())

    def _left_ms(self) -> float | None:
        return None if self.deadline == math.inf else max(1e-3, 1e3 * (self.deadline - time.perf_counter()))
