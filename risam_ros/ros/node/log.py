"""Notices into the ROS log, without letting a stream of bad messages flood it."""

import threading
import time
from dataclasses import dataclass
from typing import Any

from risam_ros.mapping import Fault, Notice

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 10.0, 600.0
_GRAVE = (Fault.JOURNAL, Fault.WORKER)


@dataclass
class _Complaint:
    quiet_until: float = 0.0
    pause_s: float = _FIRST_PAUSE_S
    unsaid: int = 0


class NoticeLog:
    """Says a complaint at once, and again at ever longer intervals while it goes on. Any thread may call it."""

    def __init__(self, logger: Any) -> None:
        self._logger = logger
        self._complaints: dict[tuple[Fault, str], _Complaint] = {}
        self._lock = threading.Lock()
        self.warnings = 0

    def say(self, notice: Notice) -> None:
        with self._lock:
            self.warnings += not notice.expected
            complaint, now = self._complaints.setdefault((notice.fault, notice.cause), _Complaint()), time.monotonic()
            if now < complaint.quiet_until:
                complaint.unsaid += 1
                return
            text = f"{notice} (and {complaint.unsaid} like it since the last)" if complaint.unsaid else str(notice)
            complaint.pause_s = min(2 * complaint.pause_s, _LONGEST_PAUSE_S) if complaint.unsaid else _FIRST_PAUSE_S
            complaint.quiet_until, complaint.unsaid = now + complaint.pause_s, 0
        # rclpy allows one severity for each line of source.
        if notice.expected:
            self._logger.info(text)
        elif notice.fault in _GRAVE:
            self._logger.error(text)
        else:
            self._logger.warning(text)
