"""map -> odom over the robot's own odom -> base, and that link too for a robot that has no odometry."""

from collections import deque
from collections.abc import Callable
from typing import Any

import gtsam
from rclpy.node import Node

from risam_ros.frontend.rigid import as_pose
from risam_ros.mapping import Notice, Odometry, Settings
from risam_ros.mapping.building.frames import FrameTree
from risam_ros.mapping.model.geometry import to_pose3
from risam_ros.mapping.model.records import Track
from risam_ros.ros.node.broadcaster import Broadcaster

from .pipeline import Reckoned


class TfOutput:
    def __init__(self, node: Node, settings: Settings, say: Callable[[Notice], None]) -> None:
        self.frames = FrameTree()
        self._track: Track | None = None
        self._map_from_odom = gtsam.Pose3()
        self._broadcaster = Broadcaster(node, settings, self.frames, lambda: (self._track, self._map_from_odom), say)
        self._reckoned: deque[Reckoned] = deque(maxlen=2000)
        self._corrected: Odometry | None = None

    def is_echo(self, link: Any) -> bool:
        return self._broadcaster.is_echo(link)

    def on_corrected(self, corrected: Odometry) -> None:
        """The body in the map at the time of a scan. Any thread may call this."""
        self._corrected = corrected

    def tick(self, news: deque[Reckoned]) -> None:
        while news:
            self._take(news.popleft())
        if corrected := self._corrected:
            then = next((each for each in reversed(self._reckoned) if each.stamp_ns <= corrected.stamp_ns), None)
            if then and then.stamp_ns == corrected.stamp_ns:
                self._track, odom_from_body = then.frames, gtsam.Pose3(then.odom_from_body)
                self._map_from_odom = to_pose3(corrected.pose).compose(odom_from_body.inverse())
                self._broadcaster.on_odometry(corrected.stamp_ns, corrected.pose)
                self._reckoned = deque((each for each in self._reckoned if each.stamp_ns > then.stamp_ns), 2000)
        self._broadcaster.tick()

    def _take(self, reckoned: Reckoned) -> None:
        body = reckoned.frames.body_frame
        if not reckoned.is_ours:
            self._reckoned.append(reckoned)
        elif (parent := self.frames.parent_of(body)) is None:
            self._reckoned.append(reckoned)
            pose = as_pose(reckoned.odom_from_body)
            self._broadcaster.broadcast(reckoned.frames.odom_frame, body, pose, reckoned.stamp_ns)
        # The robot has odometry in TF, though the front end does not use it. The map must hang over that.
        elif (link := self.frames.mount(parent, body, ())) and (theirs := link.at(reckoned.stamp_ns)) is not None:
            self._reckoned.append(reckoned._replace(odom_from_body=theirs.matrix(), frames=Track(parent, body)))
