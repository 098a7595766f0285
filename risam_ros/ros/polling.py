"""Ways to keep rclpy's executor, which is costly to wake and slower with each thing it watches, free for odometry."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.callback_groups import ReentrantCallbackGroup


class GatedGroup(ReentrantCallbackGroup):
    """The executor watches the members of this group only while it is open. What they receive meanwhile waits."""

    _open_until = 0.0

    def open_for(self, seconds: float) -> None:
        self._open_until = time.monotonic() + seconds

    def can_execute(self, entity: Any) -> bool:
        return time.monotonic() < self._open_until

    def adopt(self, entity: Any) -> None:
        self.add_entity(entity)
        entity.callback_group = self


def drain(subscription: Any, callback: Callable[[Any], None], limit_s: float) -> None:
    """Pass the queued messages to the callback, until none is left or the time limit is reached."""
    deadline = time.monotonic() + limit_s
    while time.monotonic() < deadline:
        with subscription.handle:
            taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            return
        callback(taken[0])
