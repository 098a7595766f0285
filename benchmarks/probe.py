"""Runs the real node for a benchmark, plays its front end over DDS on loopback, and notes what comes back and when."""

import itertools
import os
import signal
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path as PathMessage
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from risam_ros.mapping import Loop, Odometry, Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.intake.messages import stamp_ns
from risam_ros.mapping.journal.database import Journal
from risam_ros.msg import LoopClosure, LoopStatus
from risam_ros.ros.conversions import time_message, write_pose
from risam_ros.ros.polling import drain

_DEPTH = 20_000
_PATH_ROW = np.dtype([("sec", "i4"), ("nanosec", "u4"), ("frame", "V8"), ("pose", "f8", 7)])
"""A serialised `PoseStamped` in the frame `map`."""
_numbers = itertools.count()


def start_ros() -> None:
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(40 + os.getpid() % 20)
    os.environ.pop("ROS_STATIC_PEERS", None)
    rclpy.init()


def write_journal(path: Path, inputs: Iterable[Odometry | Loop]) -> None:
    """As a node would have, but without waiting for the solver."""
    with closing(Journal(path)) as journal:
        builder = GraphBuilder(Settings(), journal.latest_map)
        for count, item in enumerate(inputs):
            builder.add(item)
            if count % 1000 == 0:
                journal.append(builder.take().records)
        journal.append(builder.take().records)


class Probe:
    """A context manager. Times are on the clock of `time.perf_counter`."""

    def __init__(self, journal: Path | None, *parameters: str) -> None:
        namespace = f"/benchmark_{os.getpid()}_{next(_numbers)}"
        self._node = rclpy.create_node("probe", namespace=namespace)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self._node)
        self._odom = self._node.create_publisher(OdometryMessage, "odom", _DEPTH)
        self._loops = self._node.create_publisher(LoopClosure, "loop_closure", _DEPTH)
        self.odometry_sent = self.loops_sent = 0
        self.verdicts: dict[int, LoopStatus] = {}
        self.diagnostics: dict[str, float] = {}
        self.path = self.markers = b""
        self.forget_times()
        latched = QoSProfile(depth=_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        subscribe = self._node.create_subscription
        self._subscriptions = [
            subscribe(OdometryMessage, "risam/odometry", self._on_odometry, _DEPTH),
            subscribe(LoopStatus, "risam/loop_status", self._on_status, latched),
        ]
        subscribe(DiagnosticArray, "diagnostics", self._on_diagnostics, 1)
        subscribe(TFMessage, "tf", lambda _: self.tf_times.append(time.perf_counter()), 100, raw=True)
        # Left as bytes: to unpack a long path here would stall the probe, and be blamed on the node.
        last = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        subscribe(PathMessage, "risam/path", lambda data: setattr(self, "path", data), last, raw=True)
        subscribe(MarkerArray, "risam/markers", lambda data: setattr(self, "markers", data), last, raw=True)

        command = [sys.executable, "-m", "risam_ros.ros.node.main", "--ros-args", "--log-level", "error"]
        for rule in (f"__ns:={namespace}", f"/tf:={namespace}/tf", f"/diagnostics:={namespace}/diagnostics"):
            command += ["-r", rule]
        for value in ("odometry.reliable:=true", *([f"journal:={journal}"] if journal else []), *parameters):
            command += ["-p", value]
        self.started_at, self.process = time.perf_counter(), subprocess.Popen(command)

    def __enter__(self) -> "Probe":
        return self

    def __exit__(self, *_: object) -> None:
        self.process.send_signal(signal.SIGINT)
        self.process.wait()
        self._executor.shutdown()
        self._node.destroy_node()

    def forget_times(self) -> None:
        self.odometry_delays: list[float] = []
        self.verdict_delays: list[float] = []
        self.tf_times: list[float] = []
        self._sent_at: dict[object, float] = {}

    @property
    def is_matched(self) -> bool:
        return bool(self._odom.get_subscription_count() and self._loops.get_subscription_count())

    @property
    def is_heard(self) -> bool:
        return self.is_matched and bool(self.diagnostics)

    def send(self, item: Odometry | Loop) -> None:
        if isinstance(item, Odometry):
            key, publisher, message = item.stamp_ns, self._odom, OdometryMessage(child_frame_id=item.body_frame)
            message.header.frame_id, message.header.stamp = item.odom_frame, time_message(item.stamp_ns)
            self.odometry_sent += 1
        else:
            key, publisher = (item.from_stamp_ns, item.to_stamp_ns), self._loops
            message = LoopClosure(from_stamp=time_message(key[0]), to_stamp=time_message(key[1]))
            message.pose.covariance = item.covariance.ravel()
            self.loops_sent += 1
        write_pose(item.pose, message.pose.pose.position, message.pose.pose.orientation)
        self._sent_at[key] = time.perf_counter()
        publisher.publish(message)

    def send_quickly(self, inputs: Iterable[Odometry | Loop]) -> None:
        """As fast as the node solves them, with a few thousand on the way."""
        self.wait_for(lambda: self.is_heard)
        for count, item in enumerate(inputs):
            self.send(item)
            if count % 100 == 0:
                self.listen(0)
                self.wait_for(lambda: self._unheard() + self.diagnostics["backlog"] < 4000)
        self.settle()

    def send_on_time(self, ticks: Iterable[Iterable[Odometry | Loop]], rate_hz: float) -> None:
        began = time.perf_counter()
        for index, inputs in enumerate(ticks):
            while (left := began + index / rate_hz - time.perf_counter()) > 0:
                self._executor.spin_once(timeout_sec=left)
            for item in inputs:
                self.send(item)

    def listen(self, timeout_s: float) -> None:
        self._executor.spin_once(timeout_sec=timeout_s)
        for subscription in self._subscriptions:
            drain(subscription, subscription.callback, 1.0)

    def wait_for(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.process.poll() is not None:
                sys.exit("the node ended")
            self.listen(0.05)

    def settle(self) -> None:
        """Until the node has solved and published all that it was sent."""
        self.diagnostics = {}
        self.wait_for(lambda: self.is_heard and not self._unheard() and not self.diagnostics["backlog"])

    def path_rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The stamps and the poses of the last path."""
        count = struct.unpack_from("I", self.path, 20)[0] if self.path else 0
        if not count:
            return np.empty(0, np.int64), np.empty((0, 7))
        # The first pose has four bytes of padding that the others lack.
        rows = np.frombuffer(self.path[24:40] + self.path[44:], _PATH_ROW, count)
        return rows["sec"].astype(np.int64) * 10**9 + rows["nanosec"], rows["pose"]

    def workers(self) -> list[int]:
        found = []
        for children in Path(f"/proc/{self.process.pid}/task").glob("*/children"):
            with suppress(OSError):
                found += map(int, children.read_text().split())
        return found

    def cpu_s(self) -> float:
        """Of the node and its worker together."""
        stats = (Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split() for pid in self._processes())
        return sum(int(stat[11]) + int(stat[12]) for stat in stats) / os.sysconf("SC_CLK_TCK")

    def peak_mb(self) -> list[float]:
        """The node's and the worker's greatest resident memory. Each counts the libraries that they share."""
        statuses = (Path(f"/proc/{pid}/status").read_text() for pid in self._processes())
        return [int(status.split("VmHWM:")[1].split()[0]) / 1e3 for status in statuses]

    def _processes(self) -> list[int]:
        return [self.process.pid, *self.workers()]

    def _unheard(self) -> float:
        heard = self.diagnostics["odometry_received"] + self.diagnostics["loops_received"]
        return self.odometry_sent + self.loops_sent - heard

    def _on_odometry(self, message: OdometryMessage) -> None:
        if sent := self._sent_at.pop(stamp_ns(message.header.stamp), None):
            self.odometry_delays.append(time.perf_counter() - sent)

    def _on_status(self, message: LoopStatus) -> None:
        self.verdicts[message.id] = message
        key = stamp_ns(message.from_stamp), stamp_ns(message.to_stamp)
        if message.status != LoopStatus.WAITING and (sent := self._sent_at.pop(key, None)):
            self.verdict_delays.append(time.perf_counter() - sent)

    def _on_diagnostics(self, message: DiagnosticArray) -> None:
        for pair in message.status[0].values:
            with suppress(ValueError):
                self.diagnostics[pair.key] = float(pair.value)
