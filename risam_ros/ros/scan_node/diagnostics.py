"""The front end's health on /diagnostics, and in the log when scans are missing or skipped."""

import time
from collections.abc import Callable

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from risam_ros.mapping import Fault, Notice
from risam_ros.ros.node.inputs import SILENCE_S

from .inbox import Inbox
from .scan_source import ScanSource
from .tasks import LocalisingTask, MappingTask


class ScanDiagnostics:
    def __init__(
        self,
        node: Node,
        source: ScanSource,
        inbox: Inbox,
        task: MappingTask | LocalisingTask,
        say: Callable[[Notice], None],
    ) -> None:
        self._source, self._inbox, self._task, self._say = source, inbox, task, say
        self._clock, self._name = node.get_clock(), node.get_fully_qualified_name()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._received = self._dropped = 0
        self._heard_at, self._said_silent = time.monotonic(), False

    def publish(self, odometry_received: int, unsent: int, silence: str) -> None:
        """`silence` names the other inputs that are silent."""
        inbox, (complaint, values) = self._inbox, self._task.health()
        if inbox.received > self._received:
            self._heard_at, self._said_silent = time.monotonic(), False
        if time.monotonic() - self._heard_at > SILENCE_S:
            if not self._said_silent:
                text = f"no scans for {SILENCE_S:g} s on {self._source.topic}: {self._source.why_silent()}"
                self._say(Notice(Fault.SILENCE, text, "scan"))
            complaint, self._said_silent = "no scans", True
        elif skipped := inbox.dropped - self._dropped:
            self._say(Notice(Fault.SCAN, f"the front end is behind, and has skipped {skipped} scans", "behind"))
            complaint = complaint or "behind: skipping scans"
        complaint = complaint or silence
        self._received, self._dropped = inbox.received, inbox.dropped
        values = {
            "scans_received": inbox.received,
            "scans_skipped": inbox.dropped,
            "odometry_received": odometry_received,
            "backlog": inbox.backlog + unsent + self._task.is_busy,
            **values,
        }
        status = DiagnosticStatus(
            level=DiagnosticStatus.WARN if complaint else DiagnosticStatus.OK,
            name=f"{self._name.lstrip('/')}: front end",
            message=complaint or self._task.state,
            hardware_id=self._name,
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self._clock.now().to_msg()
        self._publisher.publish(message)
