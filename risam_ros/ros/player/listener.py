"""Listen to a risam node until it has answered everything that was played into it."""

import time
from collections.abc import Callable
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Path
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from risam_ros.mapping import Pose
from risam_ros.mapping.intake.messages import pose_from
from risam_ros.msg import LoopStatus
from risam_ros.ros.node.publishers import STATUS_DEPTH
from risam_ros.ros.qos import latched

from .delivery import DeliveryError

_PATIENCE_S = 120.0


class ResultListener:
    """`node` shares a namespace with the risam node. `check` is called while waiting, and may raise to give up."""

    def __init__(self, node: Node, check: Callable[[], object]) -> None:
        self._node, self._check = node, check
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(node)
        self._counts: dict[str, str] = {}
        self._heard_at = time.monotonic()
        self.accepted: dict[int, bool] = {}
        """The latest verdict on each loop, by id."""
        node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 1)
        node.create_subscription(LoopStatus, "risam/loop_status", self._on_status, latched(STATUS_DEPTH))

    def final_path(self, loops: int, has_played: Callable[[], bool]) -> list[Pose]:
        """The corrected path, once the player is done and the node has judged `loops` loops and has nothing to do."""

        def is_done() -> bool:
            idle = self._counts.get("backlog") == "0" and self._counts["loops_received"] == str(loops)
            return idle and len(self.accepted) == loops and str(sum(self.accepted.values())) == self._counts["accepted"]

        self._spin_until(has_played)
        self._counts = {}
        self._spin_until(is_done)
        # Subscribing only now gets the last path alone, since the topic is latched.
        paths: list[Any] = []
        self._node.create_subscription(Path, "risam/path", paths.append, latched(1))
        self._spin_until(lambda: bool(paths))
        return [pose_from(stamped.pose) for stamped in paths[-1].poses]

    def _spin_until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            self._check()
            if time.monotonic() - self._heard_at > _PATIENCE_S:
                raise DeliveryError(f"the node has made no progress for {_PATIENCE_S:g} s")
            self._executor.spin_once(timeout_sec=0.05)

    def _on_diagnostics(self, message: Any) -> None:
        for status in message.status:
            if status.hardware_id == f"{self._node.get_namespace()}/risam":
                self._counts = {entry.key: entry.value for entry in status.values}

    def _on_status(self, message: Any) -> None:
        self._heard_at = time.monotonic()
        if message.status != LoopStatus.WAITING:
            self.accepted[message.id] = message.accepted
