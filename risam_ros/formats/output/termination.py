"""SIGTERM ends Python at once, with no cleaning up. While files are half written, it is made to wait for that."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Termination:
    """Within `unwinding`, SIGTERM raises an exception. The process still ends by that signal, on the way out."""

    def __init__(self) -> None:
        self._has_come = self._is_postponed = False

    @contextmanager
    def unwinding(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGTERM):
            yield  # The program has its own plan for it.
            return
        signal.signal(signal.SIGTERM, self._on_signal)
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            if self._has_come:
                signal.raise_signal(signal.SIGTERM)

    def postpone(self) -> None:
        """From now on, let the work finish first."""
        self._is_postponed = True

    def _on_signal(self, *_: Any) -> None:
        self._has_come = True
        if not self._is_postponed:
            self._is_postponed = True
            raise SystemExit(128 + signal.SIGTERM)
