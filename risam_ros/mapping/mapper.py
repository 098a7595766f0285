"""Both halves of mapping in one process, for bags, journals and tests. The node runs the same two on either side
of a pipe."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from .building.builder import GraphBuilder
from .journal.stored_map import StoredMap
from .model.inputs import Input
from .model.notices import Notice
from .model.records import NewMap, Record, SolverRecord
from .model.results import LoopStatus, Snapshot
from .model.settings import Settings
from .solving.estimator import Estimator


@dataclass(frozen=True, slots=True)
class Report:
    """What came of one call: each verdict reached or changed, and what the user should hear."""

    statuses: list[LoopStatus]
    notices: list[Notice]


class Mapper:
    """Takes what a front end sends, however malformed, and keeps the solved map."""

    def __init__(self, settings: Settings | None = None, *, keep_odometry: bool = False) -> None:
        """With `keep_odometry`, snapshots hold every odometry pose, and `save_map` writes trajectory_full.tum."""
        self._builder = GraphBuilder(settings or Settings(), keep_odometry=keep_odometry)
        self._estimator: Estimator
        self._report()

    @classmethod
    def from_records(
        cls,
        records: Sequence[Record] | StoredMap,
        progress: Callable[[int, int], object] | None = None,
        *,
        keep_odometry: bool = False,
        algorithm: str | None = None,
    ) -> Mapper:
        """Solve one map as `read_journal` gives it. `progress` is told the records done and their total.

        `algorithm` takes the place of the one that the map was made with.
        """
        mapper, settings = cls(), Settings()
        for done, record in enumerate(records, 1):
            if isinstance(record, NewMap):
                settings = Settings(planar=record.planar, algorithm=record.algorithm)
                record = replace(record, algorithm=algorithm or record.algorithm)
            mapper._solve(record)
            if progress:
                progress(done, len(records))
        mapper._builder = GraphBuilder(settings, records, keep_odometry)
        mapper._report()
        return mapper

    def add(self, item: Input) -> Report:
        self._builder.add(item)
        return self._report()

    def override(self, loop_id: int, accept: bool | None) -> Report:
        """Force a loop or fix in or out, or with None have it judged again."""
        self._builder.override(loop_id, accept)
        return self._report()

    def snapshot(self, *, compact: bool = False) -> Snapshot:
        """A `compact` one keeps keyframes and edges in arrays, and makes each object only when it is asked for."""
        snapshot = self._estimator.snapshot(self._builder.turned_away)
        if self._builder.recorder:
            snapshot = replace(snapshot, odometry=self._builder.recorder.log())
        if compact:
            return snapshot
        return replace(snapshot, keyframes=tuple(snapshot.keyframes), edges=tuple(snapshot.edges))

    def _report(self) -> Report:
        built = self._builder.take()
        for record in built.records:
            self._solve(record)
        return Report(
            built.statuses + self._estimator.status_table.take_news(), built.notices + self._estimator.notices.take()
        )

    def _solve(self, record: Record) -> None:
        if isinstance(record, NewMap):
            self._estimator = Estimator(record)
        elif isinstance(record, SolverRecord):
            self._estimator.extend([record])
            self._estimator.work()
