"""The node's health on /diagnostics."""

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.node import Node

from risam_ros.mapping import Fault, Status
from risam_ros.mapping.model.notices import is_in_doubt
from risam_ros.mapping.solving.findings import as_yaml
from risam_ros.ros.worker.supervisor import Supervisor

from .inputs import Inputs
from .journal_writer import JournalWriter
from .log import NoticeLog

PERIOD_S = 0.5


class Diagnostics:
    def __init__(
        self, node: Node, inputs: Inputs, journal_writer: JournalWriter, supervisor: Supervisor, log: NoticeLog
    ) -> None:
        self._inputs, self._journal_writer, self._supervisor, self._log = inputs, journal_writer, supervisor, log
        self._clock, self._name = node.get_clock(), node.get_fully_qualified_name()
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._overruns = 0

    def publish(self, backlog: int) -> None:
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
            "warnings": self._log.warnings,
        }
        level, message = DiagnosticStatus.OK, "mapping"
        if self._journal_writer.failure:
            level, message = DiagnosticStatus.ERROR, self._journal_writer.failure
        elif self._inputs.silent:
            level, message = DiagnosticStatus.WARN, "no odometry"
        elif doubt := next((each for each in progress.doubts if each.fault is Fault.DOUBT), None):
            level, message = DiagnosticStatus.WARN, doubt.text
        elif progress.overruns > self._overruns:
            level, message = DiagnosticStatus.WARN, "the solver overran its budget"
        self._overruns = progress.overruns
        status = DiagnosticStatus(level=level, name=self._name.rsplit("/")[-1], message=message, hardware_id=self._name)
        status.values = [KeyValue(key=key, value=str(value)) for key, value in values.items()]
        array = DiagnosticArray(status=[status])
        array.header.stamp = self._clock.now().to_msg()
        self._publisher.publish(array)
