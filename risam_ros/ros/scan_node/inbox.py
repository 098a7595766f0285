"""What waits for the front end's thread. Only scans are ever dropped, and the oldest first."""

import queue
import time
from typing import Any, NamedTuple

_LONGEST_WAIT_S, _MOST_SCANS = 0.5, 200


class ScanMessage(NamedTuple):
    message: Any
    arrived: float


class Inbox:
    def __init__(self, may_skip: bool) -> None:
        self._may_skip = may_skip
        self._items: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.received = self.taken = 0
        """Scans. The node's thread counts the first, and the front end's the others."""
        self.skipped = self._refused = 0

    @property
    def backlog(self) -> int:
        return self.received - self._refused - self.taken - self.skipped

    @property
    def dropped(self) -> int:
        return self.skipped + self._refused

    @property
    def is_empty(self) -> bool:
        return self._items.empty()

    def put(self, item: Any) -> None:
        self._items.put(item)

    def put_scan(self, message: Any) -> None:
        self.received += 1
        if self._may_skip and self.backlog > _MOST_SCANS:
            self._refused += 1
        else:
            self._items.put(ScanMessage(message, time.monotonic()))

    def get(self, timeout_s: float) -> Any:
        """None if nothing came. A scan stays in the backlog until `taken` counts it."""
        try:
            while isinstance(item := self._items.get(timeout=timeout_s), ScanMessage) and self._is_stale(item):
                self.skipped += 1
        except queue.Empty:
            return None
        return item

    def _is_stale(self, scan: ScanMessage) -> bool:
        return self._may_skip and self.backlog > 1 and time.monotonic() - scan.arrived > _LONGEST_WAIT_S
