"""The solver's process. GTSAM holds the GIL through an update, so in the node's process it would stall odometry."""

import ctypes
import gc
import os
import signal
import sys
import time
import traceback
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain, islice
from multiprocessing.connection import Connection
from typing import Any

from risam_ros import RisamError
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.notices import Notices
from risam_ros.mapping.model.records import NewMap, Record, SolverRecord
from risam_ros.mapping.model.results import Outline
from risam_ros.mapping.solving.estimator import Estimator

from .checkpoints import Checkpoints
from .protocol import Failed, Journalled, Progress, Save, Saved, Solving, Start, WantCovariance
from .set_aside import described, stand_in_for

_PR_SET_PDEATHSIG = 1
_REPORT_PERIOD_S = 0.01
_OUTLINE_SHARE = 0.1
"""The most of its time that a busy worker spends on copying the map out."""
_POSES_PER_S = 10_000
"""A long path is published less often, so that publishing costs no more as the map grows."""
_MOST_UNSOLVED = 1000
"""No more records than this are unpacked ahead of the solver. The rest wait in the journal, or in the pipe."""
_TOLD_AT_ONCE = 100
"""Verdicts of the past in one report, so that a new one does not wait for a day's to be published again."""
_MOST_INTERRUPTIONS = 3
"""How often in a row a long path may be put off for a message that has come, which may be a loop to judge."""


class Interrupted(Exception):
    """A message came while the map was being copied out."""


class CaughtUp:
    """Follows the records that were known when the worker started."""


class Worker:
    def __init__(self, connection: Connection, start: Start) -> None:
        self._connection, self._start = connection, start
        self.estimator = Estimator(NewMap(0, "", False, 0))
        self._inbox: deque[Any] = deque()
        self._taken = self._outline_size = self._interruptions = 0
        self._caught_up = self._wants_covariance = self._is_paper = False
        self._position = 0
        self._solving = Solving(None)
        self._outlined: tuple[int, int] | None = None
        self._outlined_at = self._outline_took = self._reported_at = 0.0
        self._turns_ms: deque[float] = deque(maxlen=200)
        self._overruns = 0
        self._covariance: tuple[int, Matrix | None] | None = None
        self._notices = Notices()
        self._untold: deque[int] = deque()  # The ids of the past whose verdicts this worker has yet to report.
        # A checkpoint would hide which records were left out, and why.
        is_whole = not (start.quarantine or start.set_aside)
        self._checkpoints = Checkpoints(start.journal, self._notices.add) if start.journal and is_whole else None
        self._past = chain(self._resume(), start.past.unstored(), [CaughtUp()])

    def _resume(self) -> Iterable[Record | Journalled]:
        """Take up the checkpoint, unless it may be what made the last worker fail. Returns what it lacks."""
        if not (stored := self._start.past.stored):
            return ()
        rest = stored
        if self._checkpoints and not self._start.is_careful and (found := self._checkpoints.resume(stored)):
            self.estimator, self._position, rest = found
            self._taken = self._position + 1
        return chain(rest.records(SolverRecord), [Journalled(stored)])

    def run(self) -> None:
        while True:
            self._receive()
            self._take()
            if self.estimator.backlog:
                self._work()
            if not self._busy or time.monotonic() - self._reported_at > _REPORT_PERIOD_S:
                self._report()

    @property
    def _busy(self) -> bool:
        return bool(self._inbox or self.estimator.backlog)

    @property
    def _unpublished(self) -> bool:
        return self._outlined != (self.estimator.number, self.estimator.version)

    @property
    def _is_careful(self) -> bool:
        return self._start.is_careful and not self._caught_up

    @property
    def _room(self) -> int:
        return max(0, _MOST_UNSOLVED - len(self._inbox) - self.estimator.backlog)

    def _until_outline(self) -> float:
        pause = max(self._start.publish_period_s, self._outline_size / _POSES_PER_S)
        pause = max(pause, self._outline_took / _OUTLINE_SHARE if self._busy else 0.0)
        return max(0.0, self._outlined_at + pause - time.monotonic())

    def _receive(self) -> None:
        self._inbox.extend(islice(self._past, self._room))
        timeout = self._until_outline() if self._unpublished and self._caught_up else None
        timeout = 0.0 if self._busy else _REPORT_PERIOD_S if self._untold else timeout
        while self._room and self._connection.poll(timeout):
            message, timeout = self._connection.recv(), 0.0
            self._inbox.extend(message if isinstance(message, list) else [message])

    def _take(self) -> None:
        """Pass records on, up to the first item that has to wait for all before it to be solved."""
        while self._inbox:
            if self.estimator.backlog and self._has_to_wait(self._inbox[0]):
                return
            item = self._inbox.popleft()
            if isinstance(item, Journalled):
                if self._checkpoints and self._is_checkpoint_due:
                    self._report()  # No verdict waits for the writing.
                    self._checkpoints.write(self.estimator, self._position, item.stored)
            elif isinstance(item, Save):
                self._connection.send(self._save(item))
            elif isinstance(item, WantCovariance):
                self._wants_covariance, self._outlined = item.is_wanted, None
            elif isinstance(item, CaughtUp):
                self._caught_up = True
                self.estimator.status_table.take_news()
                self._untold = deque(self.estimator.status_table.statuses)
                self._report()
            else:
                if isinstance(item, NewMap):
                    self._report()
                    if self._checkpoints and self._caught_up:
                        self._checkpoints.discard()
                    self.estimator, self._position = Estimator(item, self._start.quarantine), 0
                    self._untold.clear()
                    self._is_paper = item.algorithm == "paper"
                else:
                    self._pass_on(item)
                self._taken += 1

    def _has_to_wait(self, item: Any) -> bool:
        is_for_checkpoint = isinstance(item, Journalled) and self._is_checkpoint_due
        return self._is_careful or is_for_checkpoint or isinstance(item, NewMap | CaughtUp | Save)

    @property
    def _is_checkpoint_due(self) -> bool:
        """The paper's algorithm keeps a tree that cannot be stored."""
        return self._checkpoints is not None and self._checkpoints.is_due and not self._is_paper

    def _pass_on(self, record: Record) -> None:
        self._position += 1
        place = self.estimator.number, self._position
        if self._is_careful:
            self._solving = Solving(place, described(record))
        self.estimator.extend(stand_in_for(record) if place in self._start.set_aside else [record])

    def _work(self) -> None:
        began, began_cpu_s = time.perf_counter(), time.process_time()
        if self._is_careful:
            self._connection.send(self._solving)
        self.estimator.work(self._start.budget_ms)
        if self._is_careful:
            self._connection.send(Solving(None))
        if self._checkpoints:
            self._checkpoints.note_work(time.process_time() - began_cpu_s)
        self._turns_ms.append(1e3 * (time.perf_counter() - began))
        # Any turn that uses up its budget ends a little past it.
        self._overruns += self._turns_ms[-1] > 1.1 * self._start.budget_ms + 1

    def _outline(self) -> Outline | None:
        def give_way() -> None:
            if not self._busy and self._interruptions < _MOST_INTERRUPTIONS and self._connection.poll():
                raise Interrupted

        estimator, began = self.estimator, time.monotonic()
        try:
            outline = estimator.outline(give_way)
        except Interrupted:
            self._interruptions += 1
            return None
        if self._wants_covariance and estimator.size:
            newest = estimator.graph.newest[min(estimator.graph.newest)]
            self._covariance = newest, estimator.covariance_of(newest)
        self._outlined, self._outlined_at = (estimator.number, estimator.version), time.monotonic()
        self._outline_took, self._outline_size, self._interruptions = self._outlined_at - began, len(outline.poses), 0
        return outline

    @property
    def _is_outline_due(self) -> bool:
        return self._caught_up and self._unpublished and not self._until_outline()

    def _report(self) -> None:
        """Verdicts and the correction do not wait for a long path to be copied out."""
        if self._outline_took > _REPORT_PERIOD_S and self._is_outline_due:
            self._send_progress(None)
        self._send_progress(self._outline() if self._is_outline_due else None)

    def _send_progress(self, outline: Outline | None) -> None:
        estimator = self.estimator
        news, untold = estimator.status_table.take_news(), self._untold
        news += [estimator.status_table.statuses[untold.popleft()] for _ in range(min(len(untold), _TOLD_AT_ONCE))]
        turns = self._turns_ms or [0.0]
        progress = Progress(
            map_number=estimator.number,
            records_done=self._taken - estimator.backlog,
            unpublished=self._unpublished or bool(untold),
            is_caught_up=self._caught_up,
            keyframes=estimator.size,
            counts=estimator.status_table.counts,
            noise_scale=estimator.noise_scale,
            overruns=self._overruns,
            update_ms=(sum(turns) / len(turns), max(turns)),
            newest=[(k, estimator.pose_of(k)) for _, k in sorted(estimator.graph.newest.items(), reverse=True)]
            if self._caught_up
            else [],
            veer=estimator.veer,
            covariance=self._covariance,
            guesses=estimator.guesses.judged,
            statuses=news if self._caught_up else [],
            outline=outline,
            datum=estimator.georeference.datum,
            notices=self._notices.take() + estimator.notices.take(),
            doubts=estimator.doubts,
            notes=estimator.notes + estimator.tags.warnings,
            learnt=estimator.learnt,
        )
        self._connection.send(progress)
        self._reported_at, self._covariance = time.monotonic(), None

    def _save(self, request: Save) -> Saved:
        from risam_ros.formats import save_map

        if not self.estimator.size:
            return Saved(request.ticket, False, "the map is empty: no odometry has arrived")
        try:
            save_map(request.directory, self.estimator.snapshot(request.turned_away))
        except (RisamError, OSError) as error:
            return Saved(request.ticket, False, str(error))
        return Saved(request.ticket, True, f"saved {self.estimator.size} keyframes in {request.directory}")


def _die_with(parent: int) -> None:
    """The closed pipe would end this process too, but only once the solver's step is over."""
    with suppress(AttributeError):
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if os.getppid() != parent:
        sys.exit()


def main() -> None:
    descriptor, parent = map(int, sys.argv[1:])
    _die_with(parent)
    os.nice(5)  # Where the two share a core, odometry goes first.
    gc.freeze()  # A full collection would otherwise walk every imported module, and delay a verdict.
    connection = Connection(descriptor)
    with suppress(EOFError, ConnectionError):
        worker = Worker(connection, connection.recv())
        try:
            worker.run()
        except (EOFError, ConnectionError):
            raise
        except Exception as error:
            traceback.print_exc()
            connection.send(Failed(f"{type(error).__name__}: {error}", worker.estimator.judging))


if __name__ == "__main__":
    main()
