"""~/pose: the robot in the map, with the map's own covariance, for a filter such as robot_localization."""

import gtsam
import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.node import Node

from risam_ros.mapping import IDENTITY, Odometry, Pose, Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.building.noise import NoisePolicy
from risam_ros.mapping.model.geometry import Matrix, from_gtsam, separation, to_pose3, transform_covariance
from risam_ros.mapping.model.notices import Notices
from risam_ros.ros.conversions import time_message, write_pose
from risam_ros.ros.worker.protocol import Progress

_PERIOD_NS = 95_000_000
"""Just under 0.1 s. A filter takes each pose for news, so more of them would only make it too sure."""


class PosePublisher:
    def __init__(self, node: Node, settings: Settings, builder: GraphBuilder) -> None:
        self._builder, self._map_frame = builder, settings.map_frame
        self._publisher = node.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._noise = NoisePolicy(settings, Notices())
        self._solved: tuple[int, int, Matrix | None] = 0, 0, None
        self._sent_ns = 0

    @property
    def is_heard(self) -> bool:
        return bool(self._publisher.get_subscription_count())

    def on_progress(self, progress: Progress) -> None:
        """Any thread may call this."""
        if progress.covariance:
            self._solved = progress.map_number, *progress.covariance

    def forget(self) -> None:
        self._solved = 0, 0, None

    def on_odometry(self, odometry: Odometry, map_from_body: Pose) -> None:
        """Nothing is published while the map does not say where the robot is, as after the odometry has broken."""
        map_number, keyframe, covariance = self._solved
        if covariance is None or map_number != self._builder.map_number:
            return
        if 0 <= odometry.stamp_ns - self._sent_ns < _PERIOD_NS:
            return
        keyframes = self._builder.keyframes
        then = keyframes.odometry_buffer.at(keyframes.stamps[keyframe])
        if then is None or then[0] != keyframes.odometry_buffer.track:
            return
        pose = to_pose3(map_from_body)
        body_from_keyframe = pose.between(keyframes.map_from_odom.compose(then[2]))
        drift = self._noise.of_motion(*separation(IDENTITY, from_gtsam(body_from_keyframe)))
        in_body = transform_covariance(covariance, body_from_keyframe) + drift
        # ROS states a pose's covariance along the axes of the header's frame.
        in_map = transform_covariance(in_body, gtsam.Pose3(pose.rotation(), np.zeros(3)))

        message = PoseWithCovarianceStamped()
        message.header.frame_id, message.header.stamp = self._map_frame, time_message(odometry.stamp_ns)
        write_pose(map_from_body, message.pose.pose.position, message.pose.pose.orientation)
        message.pose.covariance = (in_map + in_map.T).ravel() / 2
        self._publisher.publish(message)
        self._sent_ns = odometry.stamp_ns
