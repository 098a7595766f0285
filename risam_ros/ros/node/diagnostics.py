"""The node's health on /diagnostics."""

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from risam_ros.mapping import Fault, Notice, Status
from risam_ros.mapping.model.notices import is_in_doubt
from risam_ros.mapping.solving.findings import as_yaml
from risam_ros.ros.worker.supervisor import Supervisor

from .inputs import Inputs
from .journal_writer import JournalWriter
from .log import NoticeLog

PERIOD_S = 0.5
_FAILURES_TO_AN_ERROR = 3


class Diagnostics:
    def __init__(
        self, node: Node, inputs: Inputs, journal_writer: JournalWriter, supervisor: Supervisor, log: NoticeLog
    ) -> None:
        self._inputs, self._journal_writer, self._supervisor, self._log = inputs, journal_writer, supervisor, log
        self._clock, self._name = node.get_clock(), node.get_fully_qualified_name()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._overruns = 0

    def publish(self, backlog: int, silence: str, two_publishers: Notice | None) -> None:
        progress, received = self._supervisor.progress, self._inputs.received
        values = {
            "odometry_received": received["odom"],
            "loops_received": received["loop_closure"],
            "edges_received": received["edge"],
            "fixes_received": received["fix"],
            "messages_lost": self._inputs.lost,
            "map": progress.map_number,
            "keyframes": progress.keyframes,
            "accepted": progress.counts.get(Status.ACCEPTED, 0),
            "rejected": progress.counts.get(Status.REJECTED, 0),
            "waiting": progress.counts.get(Status.WAITING, 0),
            "backlog": backlog,
            "update_ms_mean": round(progress.update_ms[0], 3),
            "update_ms_max": round(progress.update_ms[1], 3),
            "overruns": progress.overruns,
            "noise_scale": round(progress.noise_scale, 6),
            "learnt": as_yaml({} if is_in_doubt(progress.doubts) else progress.learnt),
            "doubts": " | ".join(map(str, progress.doubts)),
            "notes": " | ".join(map(str, progress.notes)),
            "worker_restarts": self._supervisor.restarts,
            "rebuilt": round(self._supervisor.rebuilt, 3),
            "set_aside": self._supervisor.set_aside,
            "warnings": self._log.warnings,
        }
        level, message = DiagnosticStatus.OK, "mapping"
        if self._journal_writer.failure:
            level, message = DiagnosticStatus.ERROR, self._journal_writer.failure
        elif self._supervisor.failures >= _FAILURES_TO_AN_ERROR:
            level, message = DiagnosticStatus.ERROR, "the solver's process keeps failing, so the map stands still"
        elif (rebuilt := self._supervisor.rebuilt) < 1:
            level, message = DiagnosticStatus.WARN, f"rebuilding the map from its records: {rebuilt:.0%}"
        elif silence:
            level, message = DiagnosticStatus.WARN, silence
        elif two_publishers:
            level, message = DiagnosticStatus.WARN, two_publishers.text
        elif doubt := next((each for each in progress.doubts if each.fault is Fault.DOUBT), None):
            level, message = DiagnosticStatus.WARN, doubt.text
        elif progress.overruns > self._overruns:
            level, message = DiagnosticStatus.WARN, "the solver overran its budget"
        elif not progress.keyframes:
            level, message = DiagnosticStatus.WARN, "no keyframe yet"
        self._overruns = progress.overruns
        status = DiagnosticStatus(level=level, name=self._name.lstrip("/"), message=message, hardware_id=self._name)
        status.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        array = DiagnosticArray(status=[status])
        array.header.stamp = self._clock.now().to_msg()
        self._publisher.publish(array)
