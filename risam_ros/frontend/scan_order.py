"""Keeps scans in the order of time. One odd stamp is dropped, and stamps that go back for good begin a new map."""

from risam_ros.mapping import Fault
from risam_ros.mapping.building.odometry.continuity import REWIND_MESSAGES, REWIND_NS
from risam_ros.mapping.model.notices import Notices, seconds

from .scan import Scan


class ScanOrder:
    def __init__(self, notices: Notices) -> None:
        self._notices = notices
        self._last_ns: int | None = None
        self._past: list[Scan] = []
        self._ahead: Scan | None = None

    def add(self, scan: Scan) -> list[tuple[Scan, bool]]:
        """The scans that may pass now, each with whether it begins a new map."""
        if self._ahead and scan.stamp_ns <= self._ahead.stamp_ns:
            self._drop(self._ahead, "is dated ahead of the next")
            self._ahead = None
        passed = self.finish()
        if self._last_ns is not None and scan.stamp_ns <= self._last_ns:
            return passed + self._late(scan, self._last_ns)
        self._past.clear()
        if self._last_ns is not None and scan.stamp_ns - self._last_ns > REWIND_NS:
            self._ahead = scan
            return passed
        self._last_ns = scan.stamp_ns
        return [*passed, (scan, False)]

    def finish(self) -> list[tuple[Scan, bool]]:
        """The scan that was held back after a long gap, if there is one."""
        scan, self._ahead = self._ahead, None
        self._last_ns = scan.stamp_ns if scan else self._last_ns
        return [(scan, False)] if scan else []

    def _late(self, scan: Scan, last_ns: int) -> list[tuple[Scan, bool]]:
        if self._past and scan.stamp_ns > self._past[-1].stamp_ns:
            self._past.append(scan)
        else:
            self._past = [scan] if last_ns - scan.stamp_ns > REWIND_NS else []
            self._drop(scan, "is no later than the one before")
        if len(self._past) < REWIND_MESSAGES:
            return []
        past, self._past, self._last_ns = self._past, [], scan.stamp_ns
        return [(each, each is past[0]) for each in past]

    def _drop(self, scan: Scan, why: str) -> None:
        self._notices.say(Fault.STAMP, f"scan: the scan at {seconds(scan.stamp_ns)} {why}; left out", "scan")
