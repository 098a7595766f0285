"""Whether a player's messages have someone to go to, and whether they got there.

DDS confirms nothing to a best-effort subscriber, and a match seen by one side may not yet be seen by the other. A
risam node's /diagnostics counts what it has received, which settles both.
"""

import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from rclpy.duration import Duration
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import ReliabilityPolicy

from risam_ros import RisamError

_COUNTS = {
    "odom": "odometry_received",
    "loop_closure": "loops_received",
    "edge": "edges_received",
    "cloud": "scans_received",
}
_SETTLE_S, _FIRST_REPORT_S, _ACKNOWLEDGE_S = 1.0, 10.0, 30.0
# Best effort has only the transport's buffers to wait in; reliable messages have the queues at both ends.
_BEST_EFFORT_WINDOW, _RELIABLE_WINDOW = 250, 2000
_REPORTS_UNTIL_LOST = 16


class DeliveryError(RisamError):
    """Nobody listens, the listener went away, or messages did not arrive."""


class Delivery:
    def __init__(self, node: Node, publishers: Mapping[str, Any]) -> None:
        self._node = node
        self._publishers = {role: publisher for role, publisher in publishers.items() if role in _COUNTS}
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        self._listener = ""
        self._window = _RELIABLE_WINDOW
        self._reports = 0
        self._received = Counter[str]()
        self._due = Counter[str]()
        self._lost = Counter[str]()
        self._unacknowledged = 0
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def wait_for_listener(self, timeout_s: float, say: Callable[[str], object]) -> None:
        if not self._spin_until(lambda: not self._unheard(), min(timeout_s, 3.0)):
            say(f"waiting for a subscriber on {self._unheard()}")
            if not self._spin_until(lambda: not self._unheard(), timeout_s - 3.0):
                raise DeliveryError(
                    f"nothing subscribed to {self._unheard()} in {timeout_s:g} s. Start risam_node with the same "
                    "ROS_DOMAIN_ID and namespace, or allow longer with --wait"
                )
        # The names of nodes are discovered apart from their topics, and may come later.
        self._spin_until(lambda: all("UNKNOWN" not in s.node_name for s in self._subscribers()), _FIRST_REPORT_S)
        if self._spin_until(self._find_listener, _SETTLE_S) and not self._spin_until(
            lambda: self._reports > 0, _FIRST_REPORT_S
        ):
            say(f"{self._listener} does not report on /diagnostics, so only DDS can confirm delivery")
            self._listener = ""
        self._due = self._received.copy()

    def pause(self, seconds: float) -> None:
        self._executor.spin_once(timeout_sec=seconds)

    def sent(self, role: str) -> None:
        """Count one message, and hold the player back if the listener is too far behind."""
        if role not in self._publishers:
            return
        self._due[role] += 1
        self._unacknowledged += 1
        if self._unacknowledged >= 2 * _RELIABLE_WINDOW:
            self._await_acknowledgements()
        self._catch_up(self._window)

    def finish(self) -> None:
        self._catch_up(0)
        self._await_acknowledgements()
        if self._lost:
            counts = ", ".join(f"{n:,} on {self._publishers[role].topic_name}" for role, n in self._lost.items())
            raise DeliveryError(
                f"messages did not reach {self._listener}: {counts}. Set its odometry.reliable to true, or lower --rate"
            )

    def _catch_up(self, allowed: int) -> None:
        received, since = self._received, self._reports
        while self._listener and (behind := self._due - self._received).total() > allowed:
            self._check_still_heard()
            self.pause(0.1)
            if self._received != received:
                received, since = self._received, self._reports
            elif self._reports - since >= _REPORTS_UNTIL_LOST:
                self._lost += behind
                self._due -= behind

    def _await_acknowledgements(self) -> None:
        self._unacknowledged, deadline = 0, time.monotonic() + _ACKNOWLEDGE_S
        for publisher in self._publishers.values():
            # In short waits, so that Ctrl-C is heard.
            while not publisher.wait_for_all_acked(Duration(seconds=0.2)):
                if time.monotonic() > deadline:
                    raise DeliveryError(f"a subscriber on {publisher.topic_name} has stopped taking messages")

    def _check_still_heard(self) -> None:
        if self._listener not in {_full_name(subscriber) for subscriber in self._subscribers()}:
            raise DeliveryError(f"{self._listener} went away before it had every message")

    def _unheard(self) -> str:
        return " and ".join(p.topic_name for p in self._publishers.values() if not p.get_subscription_count())

    def _subscribers(self) -> list[Any]:
        topics = (publisher.topic_name for publisher in self._publishers.values())
        return [subscriber for topic in topics for subscriber in self._node.get_subscriptions_info_by_topic(topic)]

    def _find_listener(self) -> bool:
        """A risam node is a subscriber that publishes verdicts, and a scan node one that publishes a grid."""
        sign = "nav_msgs/msg/OccupancyGrid" if "cloud" in self._publishers else "risam_ros/msg/LoopStatus"
        topics = (t for t, types in self._node.get_topic_names_and_types() if sign in types)
        judges = {_full_name(p) for topic in topics for p in self._node.get_publishers_info_by_topic(topic)}
        ours = [s for s in self._subscribers() if _full_name(s) in judges and "UNKNOWN" not in s.node_name]
        is_best_effort = any(each.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT for each in ours)
        if is_best_effort or "cloud" in self._publishers:
            self._window = _BEST_EFFORT_WINDOW
        self._listener = _full_name(ours[0]) if ours else ""
        return bool(ours)

    def _on_diagnostics(self, message: Any) -> None:
        for status in message.status:
            values = {entry.key: entry.value for entry in status.values}
            if status.hardware_id == self._listener and all(_COUNTS[role] in values for role in self._publishers):
                self._received = Counter({role: int(values[_COUNTS[role]]) for role in self._publishers})
                self._reports += 1

    def _spin_until(self, condition: Callable[[], bool], timeout_s: float) -> bool:
        deadline = time.monotonic() + timeout_s
        while not condition():
            if time.monotonic() > deadline:
                return False
            self.pause(0.05)
        return True


def _full_name(endpoint: Any) -> str:
    return f"{endpoint.node_namespace.rstrip('/')}/{endpoint.node_name}"
