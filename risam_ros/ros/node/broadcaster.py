"""Broadcasts map -> odom on /tf, as in REP 105, and detects conflicts with what others broadcast."""

from collections import deque
from collections.abc import Callable
from typing import Any

import gtsam
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from tf2_msgs.msg import TFMessage

from risam_ros.mapping import Fault, Notice, Pose, Settings
from risam_ros.mapping.building.frames import FrameTree
from risam_ros.mapping.intake.messages import stamp_ns
from risam_ros.mapping.model.geometry import from_gtsam
from risam_ros.mapping.model.records import Track
from risam_ros.ros.conversions import time_message, write_pose

PERIOD_S = 0.025
_SKEW_NS = 5_000_000_000
"""Odometry dated up to this far ahead comes from a clock that runs ahead, and lookups at its stamps must succeed."""


class Broadcaster:
    """`correction` gives the odometry's frames, once they are known, and map_from_odom."""

    def __init__(
        self,
        node: Node,
        settings: Settings,
        frames: FrameTree,
        correction: Callable[[], tuple[Track | None, gtsam.Pose3]],
        say: Callable[[Notice], None],
    ) -> None:
        self._settings, self._frames, self._correction, self._say = settings, frames, correction, say
        self._clock = node.get_clock()
        self._send = _sender(node) if settings.publish_tf else None
        self._odometry_ns: int | None = None
        self._sent: deque[tuple[str, int]] = deque(maxlen=2000)
        self._parents: set[str] = set()
        self._warned: set[str] = set()

    def tick(self) -> None:
        track, map_from_odom = self._correction()
        if track and self._odometry_ns is not None and self._child() == track.odom_frame:
            now_ns = self._clock.now().nanoseconds or self._odometry_ns
            if 0 < self._odometry_ns - now_ns < _SKEW_NS:
                now_ns = self._odometry_ns
            at_ns = now_ns + round(self._settings.tf_lead * 1e9)
            self.broadcast(self._settings.map_frame, track.odom_frame, from_gtsam(map_from_odom), at_ns)

    def on_odometry(self, odometry_ns: int, map_from_body: Pose) -> None:
        self._odometry_ns = odometry_ns
        track, child = self._correction()[0], self._child()
        if track and child and child != track.odom_frame:
            self.broadcast(self._settings.map_frame, child, map_from_body, odometry_ns)

    def is_echo(self, link: Any) -> bool:
        """Whether a transform heard on /tf is this node's own."""
        parent = link.header.frame_id
        return parent in self._parents and (parent, stamp_ns(link.header.stamp)) in reversed(self._sent)

    def broadcast(self, parent: str, child: str, pose: Pose, at_ns: int) -> None:
        link = TransformStamped(child_frame_id=child)
        link.header.frame_id, link.header.stamp = parent, time_message(at_ns)
        write_pose(pose, link.transform.translation, link.transform.rotation)
        self._parents.add(parent)
        self._sent.append((parent, at_ns))
        if self._send:
            self._send(link)

    def _child(self) -> str | None:
        """The frame to hang from the map: odom, unless that would give it a second parent."""
        track, map_frame = self._correction()[0], self._settings.map_frame
        if not self._send or track is None:
            return None
        odom, body = track.odom_frame, track.body_frame
        if odom in ("", map_frame):
            self._warn(f"odom's frame is '{odom}', so {map_frame} -> odom cannot be broadcast; set another map_frame")
            return None
        parent = self._frames.parent_of(odom)
        if parent in (None, map_frame):
            return self._checked_for_a_rival(odom)
        if parent == body and self._frames.parent_of(body) in (None, map_frame):
            self._warn(
                f"the front end broadcasts {body} -> {odom}, upside down; so that {odom} gets no second parent, "
                f"broadcasting {map_frame} -> {body} instead"
            )
            return self._checked_for_a_rival(body)
        self._warn(f"'{odom}' has the parent '{parent}' already; not broadcasting {map_frame} as a second parent")
        return None

    def _checked_for_a_rival(self, child: str) -> str:
        """This node's own transforms are kept out of the tree, so a parent there is someone else's doing."""
        if parent := self._frames.parent_of(child):
            self._warn(f"another node also broadcasts {parent} -> {child}; turn one off (here, publish_tf:=false)")
        return child

    def _warn(self, text: str) -> None:
        if text not in self._warned:
            self._warned.add(text)
            self._say(Notice(Fault.TF, f"TF: {text}", text))


def _sender(node: Node) -> Callable[[TransformStamped], None]:
    try:
        from tf2_ros import TransformBroadcaster
    except ImportError:
        publisher = node.create_publisher(TFMessage, "/tf", 100)
        return lambda link: publisher.publish(TFMessage(transforms=[link]))
    return TransformBroadcaster(node).sendTransform
