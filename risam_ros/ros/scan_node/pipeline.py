"""The front end's thread. A loop search takes longer than TF may be silent, so the node's own thread does none."""

from __future__ import annotations

import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

from risam_ros import RisamError
from risam_ros.formats.scans.messages import scan_from
from risam_ros.frontend.intake import Intake
from risam_ros.frontend.rigid import flat
from risam_ros.frontend.scan import Scan
from risam_ros.mapping import Fault, InitialPose, LoopStatus, Notice, Odometry, Transform
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.notices import Notices
from risam_ros.mapping.model.records import Track

from .inbox import Inbox, ScanMessage
from .tasks import LocalisingTask, MappingTask

_IDLE_S = 0.1
_LONGEST_PAUSE_S = 0.5
"""Messages go before drawing the map, but cannot hold it up for longer than this."""


class Reckoned(NamedTuple):
    """Where the robot was at a scan, in the frame that hangs from the map."""

    stamp_ns: int
    odom_from_body: Matrix
    frames: Track
    is_ours: bool
    """The robot has no odometry, so this pose is from the scans."""


class Pipeline:
    def __init__(
        self,
        inbox: Inbox,
        intake: Intake,
        task: MappingTask | LocalisingTask,
        notices: Notices,
        say: Callable[[Notice], None],
    ) -> None:
        self._inbox, self._intake, self._task, self._notices, self._say = inbox, intake, task, notices, say
        self.reckoned: deque[Reckoned] = deque(maxlen=2000)
        self.failure: RisamError | None = None
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, name="front end")
        self._thread.start()

    def call(self, function: Callable[[], Any]) -> Future[Any]:
        """In the front end's thread, after all that has arrived so far."""
        future: Future[Any] = Future()
        self._inbox.put(lambda: future.set_result(function()))
        return future

    def close(self) -> None:
        self._is_closing = True
        self._thread.join()
        self._task.close()

    def _run(self) -> None:
        worked_at = 0.0
        try:
            while not self._is_closing:
                self._take(self._inbox.get(0.001 if self._task.view.is_drawing else _IDLE_S))
                if self._inbox.is_empty or time.monotonic() - worked_at > _LONGEST_PAUSE_S:
                    self._task.work()
                    worked_at = time.monotonic()
                for notice in self._notices.take():
                    self._say(notice)
        except RisamError as error:
            self.failure = error

    def _take(self, item: Any) -> None:
        if isinstance(item, ScanMessage):
            try:
                scan = scan_from(item.message)
            except ValueError as error:
                self._notices.say(Fault.BAD_MESSAGE, f"scan: scans are left out: {error}", str(error))
            else:
                self._sense(scan)
            self._inbox.taken += 1
        elif isinstance(item, Odometry | Transform):
            self._sense(item)
        elif isinstance(item, LoopStatus | InitialPose):
            self._task.hear(item)
        elif item is not None:
            item()

    def _sense(self, item: Scan | Odometry | Transform) -> None:
        for sweep in self._intake.add(item):
            pose, frames = self._task.add(sweep), Track(sweep.odom_frame, sweep.body_frame)
            if sweep.odom_from_body is not None:
                pose = flat(sweep.odom_from_body) if sweep.is_planar else sweep.odom_from_body
            if (is_ours := self._intake.odometry.latest_ns is None) or sweep.odom_from_body is not None:
                self.reckoned.append(Reckoned(sweep.stamp_ns, pose, frames, is_ours))
