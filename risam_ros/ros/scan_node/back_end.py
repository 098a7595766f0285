"""The back end's process, and what passes between it and the front end, all on its public topics."""

from __future__ import annotations

import ctypes
import json
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nav_msgs.msg import Odometry as OdometryMessage
from nav_msgs.msg import Path
from rclpy.node import Node

from risam_ros.mapping import Loop, LoopStatus, Odometry, Source, Status
from risam_ros.mapping.intake.messages import stamp_ns
from risam_ros.msg import LoopClosure
from risam_ros.msg import LoopStatus as LoopStatusMessage
from risam_ros.ros.conversions import time_message, write_pose
from risam_ros.ros.node.inputs import DEPTH
from risam_ros.ros.qos import latched
from risam_ros.solver.compat import run_module

SERVICES = {"save": "save_graph", "reset": "reset_graph"}
"""The front end takes these over, under the back end's name, and calls the back end's own in turn."""
_PR_SET_PDEATHSIG = 1


class BackEnd:
    def __init__(
        self,
        node: Node,
        name: str,
        ros_args: Sequence[str],
        hear: Callable[[Any], None],
        on_pose: Callable[[Any], None],
    ) -> None:
        """`hear` is given each verdict, and `on_pose` each corrected odometry message."""
        self._name, self._ros_args = name, ros_args
        self._process: subprocess.Popen[bytes] | None = None
        self._unsent: deque[Odometry | Loop] = deque()
        self._paths: deque[bytes] = deque(maxlen=1)
        self._odometry = node.create_publisher(OdometryMessage, f"{name}/scan_odometry", DEPTH)
        self._loops = node.create_publisher(LoopClosure, "loop_closure", DEPTH)
        self._node, self._is_up = node, False

        node.create_subscription(OdometryMessage, f"{name}/odometry", on_pose, 1)
        node.create_subscription(Path, f"{name}/path", lambda data: self._paths.append(data), latched(1), raw=True)
        node.create_subscription(LoopStatusMessage, f"{name}/loop_status", lambda m: hear(_status(m)), latched(DEPTH))

    @property
    def is_started(self) -> bool:
        return self._process is not None

    @property
    def exit_status(self) -> int | None:
        return self._process.poll() if self._process else None

    @property
    def backlog(self) -> int:
        return len(self._unsent)

    def start(self, parameters: Mapping[str, Any]) -> None:
        """Call this from the main thread: the process ends with the thread that started it."""
        rules = [f"odom:={self._odometry.topic_name}", *(f"~/{old}:=~/{new}" for old, new in SERVICES.items())]
        # Of several rules for one name the first holds.
        words = ["--ros-args", *(word for rule in rules for word in ("-r", rule)), "--"]
        words += [*_without_parameters(self._ros_args), "--ros-args"]
        words += [word for name, value in parameters.items() for word in ("-p", f"{name}:={_as_yaml(value)}")]
        prctl = getattr(ctypes.CDLL(None), "prctl", lambda *_: None)
        self._process = subprocess.Popen(
            [sys.executable, *run_module("risam_ros.ros.node.main"), *words],
            # Were the front end killed, the back end would go on holding the journal.
            preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM),
        )

    def send(self, item: Odometry | Loop) -> None:
        """Any thread may call this."""
        self._unsent.append(item)

    def flush(self) -> None:
        self._is_up = self._is_up or all(map(self._is_heard, (self._odometry, self._loops)))
        while self._is_up and self._unsent:
            item = self._unsent[0]
            if isinstance(item, Odometry):
                self._odometry.publish(odometry_message(item))
            else:
                message = LoopClosure(
                    from_stamp=time_message(item.from_stamp_ns), to_stamp=time_message(item.to_stamp_ns)
                )
                message.header.stamp = message.to_stamp
                self._loops.publish(_with_pose(message, item))
            self._unsent.popleft()

    def discard(self) -> None:
        self._unsent.clear()

    def take_path(self) -> bytes | None:
        """The latest, if it is new. Any one thread may call this."""
        return self._paths.pop() if self._paths else None

    def close(self) -> None:
        if self._process:
            self._process.terminate()
            try:
                self._process.wait(30)
            except subprocess.TimeoutExpired:
                self._process.kill()
                self._process.wait()

    def _is_heard(self, publisher: Any) -> bool:
        """By the back end, and not only by a recorder."""
        subscribers = self._node.get_subscriptions_info_by_topic(publisher.topic_name)
        return publisher.get_subscription_count() > 0 and any(each.node_name == self._name for each in subscribers)


def odometry_message(odometry: Odometry) -> Any:
    message = OdometryMessage(child_frame_id=odometry.body_frame)
    message.header.frame_id, message.header.stamp = odometry.odom_frame, time_message(odometry.stamp_ns)
    return _with_pose(message, odometry)


def _with_pose(message: Any, item: Odometry | Loop) -> Any:
    write_pose(item.pose, message.pose.pose.position, message.pose.pose.orientation)
    if item.covariance is not None:
        message.pose.covariance = item.covariance.ravel()
    return message


def _status(message: Any) -> LoopStatus:
    stamps = stamp_ns(message.from_stamp), stamp_ns(message.to_stamp)
    return LoopStatus(message.id, Source(message.source), Status(message.status), message.reason, *stamps)


def _without_parameters(ros_args: Sequence[str]) -> list[str]:
    flags = ("-p", "--param", "--params-file")
    return [word for before, word in zip(["", *ros_args], ros_args, strict=False) if not {before, word} & {*flags}]


def _as_yaml(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False, default=list)
