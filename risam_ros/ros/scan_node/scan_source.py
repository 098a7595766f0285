"""The subscription to `scan`, of whichever type its publisher has."""

import time
from collections import deque
from collections.abc import Callable
from importlib import import_module
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from risam_ros.formats.bags.message_types import ROLES
from risam_ros.mapping.intake.messages import stamp_ns
from risam_ros.ros.node.inputs import SILENCE_S

_KINDS = [kind for kind, role in ROLES.items() if role == "cloud"]


class ScanSource:
    def __init__(self, node: Node, is_reliable: bool, on_scan: Callable[[Any], None]) -> None:
        self._node, self._on_scan, self._is_reliable = node, on_scan, is_reliable
        self._held: deque[tuple[float, Any]] = deque()
        self._qos = (
            QoSProfile(depth=20_000) if is_reliable else QoSProfile(depth=40, reliability=ReliabilityPolicy.BEST_EFFORT)
        )
        self.topic = node.resolve_topic_name("scan")
        self._is_subscribed, self._missing_package = False, ""

    def look_for_publisher(self) -> None:
        if self._is_subscribed:
            return
        for kind in [kind for kind in self._published() if kind in _KINDS][:1]:
            package, _, name = kind.split("/")
            try:
                message_type = getattr(import_module(f"{package}.msg"), name)
            except ImportError:
                self._missing_package = package
                return
            self._node.create_subscription(message_type, "scan", self._on_message, self._qos)
            self._is_subscribed = True

    def release(self, odometry_until_ns: float) -> None:
        """In a fast replay one topic can be seconds ahead of another, so reliable scans wait for their odometry."""
        while self._held:
            arrived, message = self._held[0]
            if stamp_ns(message.header.stamp) > odometry_until_ns and time.monotonic() - arrived < SILENCE_S:
                return
            self._on_scan(self._held.popleft()[1])

    def why_silent(self) -> str:
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        if self._missing_package and not self._is_subscribed:
            return f"its messages need the package {self._missing_package}; source the workspace that has it"
        if publishers and not self._is_subscribed:
            return f"it is published as {', '.join(self._published())}, where LaserScan or PointCloud2 is needed"
        if any(each.qos_profile.reliability > self._qos.reliability for each in publishers):
            return "its publisher is best effort; set odometry.reliable to false"
        ours = {self.topic, *(publisher.topic_name for publisher in self._node.publishers)}
        others = [t for t, kinds in self._node.get_topic_names_and_types() if t not in ours and {*kinds} & {*_KINDS}]
        state = "its publisher sends nothing" if publishers else "it has no publisher"
        return state + (f"; there are scans on {', '.join(others)}" if others else "")

    def _on_message(self, message: Any) -> None:
        if self._is_reliable:
            self._held.append((time.monotonic(), message))
        else:
            self._on_scan(message)

    def _published(self) -> list[str]:
        return sorted({each.topic_type for each in self._node.get_publishers_info_by_topic(self.topic)})
