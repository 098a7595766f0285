"""The path, the markers and the verdicts."""

from collections.abc import Iterable

from nav_msgs.msg import Path
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix
from std_msgs.msg import Header
from visualization_msgs.msg import MarkerArray

from risam_ros.mapping import Datum, LoopStatus, Settings, Status
from risam_ros.mapping.model.results import Outline
from risam_ros.msg import LoopStatus as LoopStatusMessage
from risam_ros.ros.conversions import datum_message, path_bytes, status_message
from risam_ros.ros.markers import annotation_bytes, marker_bytes
from risam_ros.ros.qos import latched
from risam_ros.ros.worker.protocol import Progress

from .overview import Overview

STATUS_DEPTH = 10_000


class MapPublishers:
    def __init__(self, node: Node, settings: Settings) -> None:
        self._clock, self._map_frame = node.get_clock(), settings.map_frame
        self._path = node.create_publisher(Path, "~/path", latched(1))
        self._markers = node.create_publisher(MarkerArray, "~/markers", latched(1))
        self._annotations = node.create_publisher(MarkerArray, "~/annotations", latched(1))
        self._overview = Overview(node) if settings.publish_tf else None
        self._most_tags = 0
        self._status = node.create_publisher(LoopStatusMessage, "~/loop_status", latched(STATUS_DEPTH))
        self._datum = node.create_publisher(NavSatFix, "~/datum", latched(1))
        self._datum_said: Datum | None = None
        self._has_had_slips = False
        self._map_number = 0
        self._said: dict[int, tuple[Status, str]] = {}

    def publish(self, progress: Progress) -> None:
        if progress.map_number != self._map_number:
            self._map_number, self._said = progress.map_number, {}
        for status in progress.statuses:
            # A rebuilt worker reaches every verdict again, and those are no news.
            if self._said.get(status.id) != (status.status, status.reason):
                self._said[status.id] = status.status, status.reason
                self.publish_statuses([status])
        if progress.outline:
            self._publish_datum(progress.datum)
            self.publish_outline(progress.outline)

    def publish_outline(self, outline: Outline) -> None:
        header = self._header()
        self._path.publish(path_bytes(outline, header))
        # Once RViz has drawn a slip, only an empty marker takes it away.
        self._has_had_slips |= len(outline.slips) > 0
        self._markers.publish(marker_bytes(outline, header, self._has_had_slips))
        self._annotations.publish(annotation_bytes(outline, header, self._most_tags))
        self._most_tags = max(self._most_tags, len(outline.tags))
        if self._overview:
            self._overview.follow(outline.poses, header)

    def publish_statuses(self, statuses: Iterable[LoopStatus]) -> None:
        for status in statuses:
            self._status.publish(status_message(status, self._header()))

    def _publish_datum(self, datum: Datum | None) -> None:
        # As text, since an altitude of NaN does not equal itself.
        if str(datum) != str(self._datum_said):
            self._datum_said = datum
            self._datum.publish(datum_message(datum, self._header()))

    def _header(self) -> Header:
        return Header(stamp=self._clock.now().to_msg(), frame_id=self._map_frame)
