"""Publish recorded messages on the node's topics, at their recorded pace."""

import math
import time
from collections.abc import Callable, Collection, Iterable
from importlib import import_module
from typing import Any

from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import NavSatFix
from tf2_msgs.msg import TFMessage

from risam_ros.formats.bags.front_end import to_cdr
from risam_ros.formats.bags.reader import BagMessage
from risam_ros.mapping import Settings
from risam_ros.mapping.model.inputs import clean
from risam_ros.msg import Edge, LoopClosure
from risam_ros.ros.conversions import time_message
from risam_ros.ros.qos import latched

from .delivery import Delivery, DeliveryError

_TYPES = {
    "odom": Odometry,
    "loop_closure": LoopClosure,
    "edge": Edge,
    "fix": NavSatFix,
    "initialpose": PoseWithCovarianceStamped,
}
_DEPTH = 5000
_CLOCK_PERIOD_S = 0.01
_MAP_FRAME = Settings().map_frame


class Player:
    """`roles` are those of the messages to come: odom, loop_closure, edge, fix, initialpose, cloud and tf."""

    def __init__(self, node: Node, roles: Collection[str], clock: bool, scan_type: str = "") -> None:
        # Reliable, which both kinds of subscriber can hear.
        self._publishers = {role: node.create_publisher(_TYPES[role], role, _DEPTH) for role in _TYPES if role in roles}
        if scan_type:
            self._publishers["cloud"] = node.create_publisher(_imported(scan_type), "scan", _DEPTH)
        if "tf" in roles:
            self._publishers["tf"] = node.create_publisher(TFMessage, "/tf", 100)
            self._publishers["tf_static"] = node.create_publisher(TFMessage, "/tf_static", latched(100))
        self._clock = node.create_publisher(Clock, "/clock", 10) if clock else None
        self._clock_ns, self._clock_due = 0, 0.0
        self._delivery = Delivery(node, self._publishers)

    def wait_for_listener(self, timeout_s: float, say: Callable[[str], object]) -> None:
        self._delivery.wait_for_listener(timeout_s, say)

    def play(self, recorded: Iterable[BagMessage], rate: float) -> int:
        """Returns the number of messages, once all have arrived. Raises `DeliveryError` if they have not."""
        count, last_ns, due = 0, None, time.monotonic()
        for entry in recorded:
            gap_ns = 0 if last_ns is None else max(entry.recorded_ns - last_ns, 0)
            # Time lost to a slow listener is not made up for with a burst.
            due = max(due + gap_ns / 1e9 / rate, time.monotonic() - 0.1)
            while (left_s := due - time.monotonic()) > 0:
                if math.isfinite(rate):
                    self._tell_time(entry.recorded_ns - round(left_s * rate * 1e9))
                self._delivery.pause(min(left_s, _CLOCK_PERIOD_S))
            self._tell_time(entry.recorded_ns)
            self._publish(entry)
            count, last_ns = count + 1, entry.recorded_ns
        self._clock_due = 0.0
        self._tell_time(last_ns or 0)
        self._delivery.finish()
        return count

    def _publish(self, entry: BagMessage) -> None:
        if entry.role == "tf":
            # A recorded map -> odom would fight the one that the node is about to broadcast.
            links = entry.message.transforms
            entry.message.transforms = [link for link in links if clean(link.header.frame_id) != _MAP_FRAME]
            if entry.message.transforms:
                publisher = self._publishers["tf_static" if entry.topic.endswith("tf_static") else "tf"]
                publisher.publish(to_cdr(entry.message, "tf2_msgs/msg/TFMessage"))
        else:
            kind = self._publishers[entry.role].msg_type
            name = f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}"
            self._publishers[entry.role].publish(to_cdr(entry.message, name))
            self._delivery.sent(entry.role)

    def _tell_time(self, now_ns: int) -> None:
        if self._clock and now_ns > self._clock_ns and time.monotonic() >= self._clock_due:
            self._clock_ns, self._clock_due = now_ns, time.monotonic() + _CLOCK_PERIOD_S
            self._clock.publish(Clock(clock=time_message(now_ns)))


def _imported(message_type: str) -> Any:
    package, _, name = message_type.split("/")
    try:
        return getattr(import_module(f"{package}.msg"), name)
    except ImportError:
        raise DeliveryError(f"playing {message_type} needs its package: source the workspace that has it") from None
