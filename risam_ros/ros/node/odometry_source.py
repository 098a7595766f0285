"""The odometry, in whichever form the front end gives it: Odometry or bare poses on `odom`, or a link in TF."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry as OdometryMessage

from risam_ros.mapping import Fault, Notice, Odometry, Settings, Transform
from risam_ros.mapping.intake.messages import odometry_from_pose
from risam_ros.mapping.intake.tf_odometry import LinkFinder, OdometryLink
from risam_ros.ros.conversions import time_message, write_pose

from .inputs import DEPTH, Inputs

PATIENCE_S = 3.0
"""How long `odom` may have no publisher before TF stands in. Discovery takes a fraction of that."""
_KINDS = (OdometryMessage, PoseWithCovarianceStamped, PoseStamped)


class OdometrySource:
    """Hands each pose to `on_odometry` as a nav_msgs/Odometry."""

    def __init__(
        self, inputs: Inputs, settings: Settings, on_odometry: Callable[[Any], None], say: Callable[[Notice], None]
    ) -> None:
        self._inputs, self._settings, self._on_odometry, self._say = inputs, settings, on_odometry, say
        self._kind: type = OdometryMessage
        has_graph = settings.adapters_kimera_topic or settings.adapters_rtabmap_topic or not settings.keyframe_from_odom
        self._finder = LinkFinder(settings) if settings.odometry_tf_frame or not has_graph else None
        self._unclaimed: deque[Transform] = deque(maxlen=DEPTH)
        self._unpublished_since = time.monotonic()
        self._heard = False
        self.link: OdometryLink | None = None
        """Set while the odometry comes from TF."""
        inputs.subscribe(self._kind, "odom", self._on_message, settings.odometry_reliable)

    def on_transform(self, transform: Transform) -> None:
        if self.link:
            if odometry := self.link.odometry_from(transform):
                self._on_odometry(self._as_message(odometry))
        elif self._finder and not transform.is_static:
            self._finder.hear(transform)
            self._unclaimed.append(transform)

    def tick(self) -> None:
        if self._heard and not self._inputs.silent:
            return
        published = self._inputs.published_types("odom")
        kinds = [kind for kind in _KINDS if kind.__name__ in published]
        if kinds and self._kind not in kinds:
            # A node can know a topic under only one type at a time.
            self._kind = kinds[0]
            self._inputs.subscribe(self._kind, "odom", self._on_message, self._settings.odometry_reliable)
        if self._finder and self._inputs.received["edge"] and not self._settings.odometry_tf_frame:
            self._stop_looking()
        if self._finder and not self.link:
            if published or self._inputs.published_types("edge"):
                self._unpublished_since = time.monotonic()
            if self._settings.odometry_tf_frame or time.monotonic() - self._unpublished_since > PATIENCE_S:
                self._try_tf(self._finder.candidates())

    def links_heard(self) -> list[str]:
        return self._finder.heard() if self._finder else []

    def _try_tf(self, links: list[OdometryLink]) -> None:
        if len(links) > 1:
            text = (
                f"several links in TF could be the odometry ({', '.join(map(str, links))}); choose with "
                "odometry.tf_frame and odometry.body_frame"
            )
            self._say(Notice(Fault.TF, text, "several"))
        elif links:
            self.link = links[0]
            if not self._settings.odometry_tf_frame:
                text = f"nothing is published on odom, so the odometry is taken from TF: {self.link}"
                self._say(Notice(Fault.TF, text, "odometry"))
            while self._unclaimed:
                self.on_transform(self._unclaimed.popleft())

    def _stop_looking(self) -> None:
        self._finder = None
        self._unclaimed.clear()

    def _on_message(self, message: Any) -> None:
        if self._settings.odometry_tf_frame:
            self._say(Notice(Fault.TF, "odometry.tf_frame is set, so the messages on odom are not used", "both"))
            return
        if self.link:
            self._say(Notice(Fault.TF, "odom is published now, and takes the place of TF", "topic", expected=True))
        self._heard, self.link = True, None
        self._stop_looking()
        self._on_odometry(message if self._kind is OdometryMessage else self._as_message(odometry_from_pose(message)))

    def _as_message(self, odometry: Odometry) -> Any:
        message = OdometryMessage(child_frame_id=odometry.body_frame or self._settings.odometry_body_frame)
        message.header.frame_id, message.header.stamp = odometry.odom_frame, time_message(odometry.stamp_ns)
        write_pose(odometry.pose, message.pose.pose.position, message.pose.pose.orientation)
        if odometry.covariance is not None:
            message.pose.covariance = odometry.covariance.ravel()
        return message
