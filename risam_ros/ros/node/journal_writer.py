"""Writes records to the journal, and only then lets them on to the solver: what was published is always on disk."""

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import chain

from risam_ros.mapping import Fault, JournalError, Notice
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.model.records import Record

_GATHER_S = 0.02
_RETRY_S = 1.0


class JournalWriter:
    """In a thread of its own, so that a slow disk cannot hold up odometry."""

    def __init__(
        self,
        journal: Journal | None,
        forward: Callable[[list[Record], StoredMap | None], None],
        say: Callable[[Notice], None],
    ) -> None:
        self._journal, self._forward, self._say = journal, forward, say
        self._queue: deque[list[Record] | Future[None]] = deque()
        self._unwritten: deque[list[Record]] = deque()
        self._retry_at = 0.0
        self._closing = threading.Event()
        self._added = self._forwarded = 0
        self.failure = ""
        """Why the journal is behind, or empty."""
        self._thread = threading.Thread(target=self._run, name="journal_writer", daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        return self._added - self._forwarded

    def add(self, records: list[Record]) -> None:
        self._added += len(records)
        self._queue.append(records)

    def flushed(self) -> Future[None]:
        """Done once everything added so far has been passed on."""
        future = Future[None]()
        self._queue.append(future)
        return future

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        self._retry_at = 0.0
        self._pass_on()
        if self._unwritten:
            lost = sum(map(len, self._unwritten))
            self._say(Notice(Fault.JOURNAL, f"{self.failure}; the last {lost} records are not in it", "closing"))

    def _run(self) -> None:
        while not self._closing.wait(_GATHER_S):
            self._pass_on()

    def _pass_on(self) -> None:
        items = [self._queue.popleft() for _ in range(len(self._queue))]
        records = list(chain.from_iterable(item for item in items if isinstance(item, list)))
        if self._journal:
            self._write(self._journal, records)
        self._forward(records, self._journal.latest_map if self._journal and not self._unwritten else None)
        self._forwarded += len(records)
        for item in items:
            if isinstance(item, Future):
                item.set_result(None)

    def _write(self, journal: Journal, records: list[Record]) -> None:
        if records:
            self._unwritten.append(records)
        if time.monotonic() < self._retry_at:
            return
        try:
            while self._unwritten:
                journal.append(self._unwritten[0])
                self._unwritten.popleft()
        except JournalError as error:
            if not self.failure:
                self._say(Notice(Fault.JOURNAL, f"{error}; mapping goes on in memory, and writing will be tried again"))
            self.failure, self._retry_at = str(error), time.monotonic() + _RETRY_S
            return
        if self.failure:
            self._say(Notice(Fault.JOURNAL, f"journal {journal.path} is up to date again", "recovered", expected=True))
            self.failure = ""
