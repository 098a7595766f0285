"""When a worker writes a checkpoint. That goes by the clock, since it never changes the map."""

import gc
import time
from collections.abc import Callable
from pathlib import Path

from risam_ros.mapping.journal.checkpoint import Checkpoint, UnusableCheckpointError
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.model.notices import Fault, Notice
from risam_ros.mapping.solving.estimator import Estimator

LEAST_WORK_S = 0.5
"""Of the solver's CPU time, since the last checkpoint. A restart has about this much to do again."""
_WORK_PER_WRITE = 3.0
"""Or so many times what writing one takes, if that is more."""
_RETRY_WORK_S = 30.0


class Checkpoints:
    def __init__(self, journal: Path, say: Callable[[Notice], None]) -> None:
        self._file, self._say = Checkpoint(journal), say
        self._work_left_s = LEAST_WORK_S
        self._has_complained = False

    @property
    def is_due(self) -> bool:
        return self._work_left_s <= 0

    def note_work(self, cpu_s: float) -> None:
        self._work_left_s -= cpu_s

    def resume(self, stored: StoredMap) -> tuple[Estimator, int, StoredMap] | None:
        """An estimator, how many records it has had after its map's first, and the rows that it lacks."""
        gc.disable()  # It would walk the objects again and again as they are made.
        try:
            found = self._file.load(stored)
        except UnusableCheckpointError as why:
            text = f"checkpoint {self._file.path} {why}; solving the map again from the journal's records"
            self._say(Notice(Fault.JOURNAL, text, "checkpoint", expected=True))
            return None
        finally:
            gc.enable()
        if found is None:
            return None
        (estimator, position), rest = found
        return estimator, position, rest

    def write(self, estimator: Estimator, position: int, stored: StoredMap) -> None:
        began = time.process_time()
        try:
            self._file.save((estimator, position), stored)
        except UnusableCheckpointError as why:
            if not self._has_complained:
                text = f"checkpoint {self._file.path} {why}; nothing is lost, but a restart will take longer"
                self._say(Notice(Fault.JOURNAL, text, "checkpoint"))
            self._work_left_s, self._has_complained = _RETRY_WORK_S, True
        else:
            self._work_left_s = max(LEAST_WORK_S, _WORK_PER_WRITE * (time.process_time() - began))

    def discard(self) -> None:
        self._file.discard()
        self._work_left_s = LEAST_WORK_S
