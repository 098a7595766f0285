"""Keeps a worker running, and tells each new one all that the last knew."""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from itertools import count
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from queue import SimpleQueue

from risam_ros.mapping import Fault, LoopStatus, Notice, Settings
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.model.records import Record, SolverRecord
from risam_ros.solver.compat import OWN_PROCESS_GROUP, run_module

from .history import History
from .protocol import Failed, Journalled, Place, Progress, Save, Saved, Solving, Start, WantCovariance

_LONGEST_PAUSE_S, _CLEANING_UP_S = 10.0, 2.0
_CRASHES = (signal.SIGSEGV, signal.SIGABRT, signal.SIGBUS, signal.SIGFPE, signal.SIGILL)


class Supervisor:
    """Nothing here blocks the caller. `on_progress` and `say` are called from another thread."""

    def __init__(
        self,
        settings: Settings,
        journalled: StoredMap | None,
        on_progress: Callable[[Progress], None],
        say: Callable[[Notice], None],
    ) -> None:
        self._settings, self._on_progress, self._say = settings, on_progress, say
        self._lock = threading.Lock()
        self._history = History(journalled)
        self._journal = None if journalled is None else journalled.path
        self._sent = self._briefed = self._history.size
        self._outbox: SimpleQueue[bytes | None] = SimpleQueue()
        self._saves: dict[int, tuple[bytes, Future[Saved]]] = {}
        self._tickets = count()
        self._quarantine: set[int] = set()
        self._set_aside: set[Place] = set()
        self._solving = Solving(None)
        self._wanted = WantCovariance(False)
        self._process: subprocess.Popen[bytes] | None = None
        self._closing = threading.Event()
        self.progress = Progress()
        self.restarts = 0
        self.failures = 0
        """How many workers in a row have failed since one last caught up. One that was killed has not failed."""
        # The kernel ends a worker when the thread that started it ends, so that thread must be this lasting one.
        self._thread = threading.Thread(target=self._supervise, name="supervisor", daemon=True)
        self._thread.start()

    @property
    def backlog(self) -> int:
        """Records not solved yet; at least 1 until the last state is published."""
        progress = self.progress
        return max(self._sent - progress.records_done, int(progress.unpublished))

    @property
    def arrears(self) -> int:
        """The backlog without the past that a new worker solves again, which shows no overload however long it is."""
        return min(self.backlog, self._sent - self._briefed)

    @property
    def rebuilt(self) -> float:
        """The share of its past that the worker has solved again: 1 once it has caught up."""
        progress = self.progress
        return 1.0 if progress.is_caught_up or not self._briefed else min(progress.records_done / self._briefed, 0.99)

    @property
    def set_aside(self) -> int:
        """How many records of the present map are left out."""
        return sum(number == self.progress.map_number for number, _ in self._set_aside.copy())

    def want_covariance(self, is_wanted: bool) -> None:
        with self._lock:
            if is_wanted != self._wanted.is_wanted:
                self._wanted = WantCovariance(is_wanted)
                self._outbox.put(pickle.dumps(self._wanted))

    def send(self, records: Iterable[Record], stored: StoredMap | None) -> None:
        """`stored` is given if it holds the whole map, these records included."""
        batch: list[Record] = [record for record in records if isinstance(record, SolverRecord)]
        if not batch:
            return
        data = pickle.dumps([*batch, Journalled(stored)] if stored else batch)
        with self._lock:
            self._history.add(batch, data, stored)
            self._sent += len(batch)
            self._outbox.put(data)

    def save(self, directory: Path, turned_away: list[LoopStatus]) -> Future[Saved]:
        """Done once everything sent so far is solved and written."""
        ticket, future = next(self._tickets), Future[Saved]()
        data = pickle.dumps(Save(ticket, directory, turned_away))
        with self._lock:
            self._saves[ticket] = data, future
            self._outbox.put(data)
        return future

    def close(self) -> None:
        with self._lock:
            self._closing.set()
            process, is_saving = self._process, bool(self._saves)
        if process and is_saving:  # It then takes its half-written files away.
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_CLEANING_UP_S)
        if process:
            process.kill()
        self._thread.join()

    def _supervise(self) -> None:
        pause_s = 0.0
        while not self._closing.wait(pause_s):
            began = time.monotonic()
            try:
                why = self._run_worker()
            except OSError as error:
                why = f"could not be started ({error})"
            if self._closing.is_set():
                return
            self.restarts += 1
            self._say(Notice(Fault.WORKER, f"the solver's process {why}; rebuilding the map in a new one", why))
            pause_s = 0.0 if time.monotonic() - began > 60 else min(max(0.1, 2 * pause_s), _LONGEST_PAUSE_S)

    def _run_worker(self) -> str:
        ours, theirs = Pipe()
        with ours:
            with theirs, self._lock:
                if self._closing.is_set():
                    return "was not needed"
                process = self._process = _spawn(theirs)
                outbox = self._outbox = self._briefing()
                self._sent, self._briefed, self.progress = self._history.size, self._history.size, Progress()
            sender = threading.Thread(target=_pump, args=(outbox, ours), name="sender", daemon=True)
            sender.start()
            try:
                failure = self._listen(ours)
            finally:
                process.kill()
                outbox.put(None)
                sender.join()
                code = process.wait()
        why = f"failed ({failure.error})" if failure else f"ended with status {code}"
        solving, self._solving = self._solving, Solving(None)
        self.progress = replace(self.progress, is_caught_up=False, records_done=0)
        if self._closing.is_set() or not (failure or -code in _CRASHES):
            return why
        self.failures += 1
        if failure and failure.judging is not None and failure.judging not in self._quarantine:
            self._quarantine.add(failure.judging)
        elif solving.place and solving.place not in self._set_aside:
            self._set_aside.add(solving.place)
            text = f"the solver's process {why} on {solving.record}, so the map is made without that"
            self._say(Notice(Fault.WORKER, text, f"set aside {solving.place}"))
        elif failure:
            self._fail_saves(failure.error)
        return why

    def _briefing(self) -> SimpleQueue[bytes | None]:
        settings, outbox = self._settings, SimpleQueue[bytes | None]()
        past, quarantine, set_aside = self._history.past(), frozenset(self._quarantine), frozenset(self._set_aside)
        start = Start(
            settings.budget_ms, settings.publish_period, quarantine, past, set_aside, self.failures > 0, self._journal
        )
        outbox.put(pickle.dumps(start))
        if self._wanted.is_wanted:
            outbox.put(pickle.dumps(self._wanted))
        for data, _ in self._saves.values():
            outbox.put(data)
        return outbox

    def _listen(self, connection: Connection) -> Failed | None:
        while True:
            try:
                message = connection.recv()
            except (EOFError, OSError):
                return None
            if isinstance(message, Failed):
                return message
            if isinstance(message, Solving):
                self._solving = message
            elif isinstance(message, Saved):
                with self._lock:
                    future = self._saves.pop(message.ticket)[1]
                future.set_result(message)
            else:
                self._on_progress(message)
                self.progress = message
                self.failures *= not message.is_caught_up

    def _fail_saves(self, error: str) -> None:
        """A save may have caused the failure, so it is not sent to the next worker."""
        with self._lock:
            saves, self._saves = self._saves, {}
        for ticket, (_, future) in saves.items():
            future.set_result(Saved(ticket, False, f"the solver's process failed ({error})"))


def _spawn(connection: Connection) -> subprocess.Popen[bytes]:
    command = [sys.executable, *run_module("risam_ros.ros.worker.worker"), str(connection.fileno()), str(os.getpid())]
    # Its matrices are 6x6, where threads only spin on the core that the node needs.
    environment = {
        "OPENBLAS_NUM_THREADS": "1",
        **os.environ,
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    # In a group of its own, it is spared the terminal's Ctrl-C, and is ended by the node in good order.
    return subprocess.Popen(
        command, pass_fds=[connection.fileno()], stdin=subprocess.DEVNULL, env=environment, **OWN_PROCESS_GROUP
    )


def _pump(outbox: SimpleQueue[bytes | None], connection: Connection) -> None:
    with suppress(OSError):
        for data in iter(outbox.get, None):
            connection.send_bytes(data)
