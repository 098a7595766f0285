"""A static frame high above the map, from which RViz's camera sees all of it. A topic cannot move that camera."""

import numpy as np
from geometry_msgs.msg import TransformStamped
from rclpy.node import Node
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from risam_ros.mapping.model.geometry import Matrix
from risam_ros.ros.markers import extent_of
from risam_ros.ros.qos import latched

_HEIGHT_PER_EXTENT = 1.55
"""RViz's camera sees 45 degrees, which needs 1.21. The rest is a margin."""
_CAMERA_DISTANCE_M = 10.0
"""How far above the frame config/risam.rviz has the camera."""
_SLACK = 0.05
"""The frame stays until it is off by this share of the map's extent, so that the view is mostly still."""


class Overview:
    def __init__(self, node: Node) -> None:
        self._publisher = node.create_publisher(TFMessage, "/tf_static", latched(1))
        self._sent: Matrix | None = None

    def follow(self, rows: Matrix, header: Header) -> None:
        """`rows` are all that should be seen, and begin with x, y and z."""
        if not len(rows):
            return
        least, most, extent = rows[:, :3].min(axis=0), rows[:, :3].max(axis=0), extent_of(rows)
        place = np.append((least + most)[:2] / 2, most[2] + _HEIGHT_PER_EXTENT * extent - _CAMERA_DISTANCE_M)
        if self._sent is None or np.abs(place - self._sent).max() > _SLACK * extent:
            self._sent, link = place, TransformStamped(header=header, child_frame_id=f"{header.frame_id}_overview")
            to = link.transform.translation
            to.x, to.y, to.z = place.tolist()
            self._publisher.publish(TFMessage(transforms=[link]))
