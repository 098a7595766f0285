"""The node's subscriptions, which count what arrives and warn of what is lost on the way."""

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from risam_ros.mapping import Fault, Notice
from risam_ros.ros.polling import drain

try:
    from rclpy.event_handler import SubscriptionEventCallbacks, UnsupportedEventTypeError
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks, UnsupportedEventTypeError

DEPTH = 20_000
SILENCE_S = 5.0
_DRAIN_S = 0.01


class Inputs:
    def __init__(self, node: Node, say: Callable[[Notice], None]) -> None:
        self._node, self._say = node, say
        self._subscriptions: dict[str, Any] = {}
        self._callbacks: dict[str, Callable[[Any], None]] = {}
        self._heard_at = time.monotonic()
        self.received: Counter[str] = Counter()
        self.lost = 0
        self.has_had_poses = False

    def subscribe(self, kind: type, topic: str, callback: Callable[[Any], None], reliable: bool) -> None:
        """This takes the place of any earlier subscription to `topic`."""
        if topic in self._subscriptions:
            self._node.destroy_subscription(self._subscriptions.pop(topic))

        def on_message(message: Any) -> None:
            self.received[topic] += 1
            callback(message)

        def on_messages(message: Any) -> None:
            on_message(message)
            # The executor takes one message from each topic in turn, which would let loops overtake their odometry.
            drain(self._subscriptions["odom"], self._callbacks["odom"], _DRAIN_S)

        name = self._node.resolve_topic_name(topic)
        qos = QoSProfile(
            depth=DEPTH, reliability=ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        )
        events = SubscriptionEventCallbacks(
            incompatible_qos=lambda event: self._mismatch(topic, name, event.last_policy_kind),
            message_lost=lambda event: self._loss(topic, name, event.total_count_change),
        )
        try:
            subscription = self._node.create_subscription(kind, topic, on_messages, qos, event_callbacks=events)
        except UnsupportedEventTypeError:
            subscription = self._node.create_subscription(kind, topic, on_messages, qos)
        self._subscriptions[topic], self._callbacks[topic] = subscription, on_message

    def published_types(self, topic: str) -> set[str]:
        """Such as `Odometry`."""
        publishers = self._node.get_publishers_info_by_topic(self._node.resolve_topic_name(topic))
        return {publisher.topic_type.split("/")[-1] for publisher in publishers}

    def __contains__(self, topic: str) -> bool:
        return topic in self._subscriptions

    def type_of(self, topic: str) -> str:
        return str(self._subscriptions[topic].msg_type.__name__)

    def heard_poses(self) -> None:
        self._heard_at, self.has_had_poses = time.monotonic(), True

    @property
    def silent(self) -> bool:
        return time.monotonic() - self._heard_at > SILENCE_S

    def _mismatch(self, topic: str, name: str, policy: Any) -> None:
        which = policy.name.removeprefix("RMW_QOS_POLICY_").lower()
        cure = "change that publisher's QoS"
        if "reliability" in which:
            cure = "set odometry.reliable to false" if topic == "odom" else "make that publisher reliable"
        text = f"a publisher on {name} has incompatible QoS ({which}), so nothing it sends will arrive; {cure}"
        self._say(Notice(Fault.QOS, text, topic))

    def _loss(self, topic: str, name: str, count: int) -> None:
        self.lost += count
        cure = "; for fast replay, set odometry.reliable to true" if topic == "odom" else ""
        self._say(Notice(Fault.MESSAGES_LOST, f"{count} messages on {name} were lost on the way{cure}", topic))
