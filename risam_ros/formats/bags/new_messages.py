"""Make messages like those that are read from a bag."""

from typing import Any

import numpy as np

from risam_ros.mapping import Odometry, Pose
from risam_ros.mapping.intake.messages import odometry_from_pose

from .message_types import known_types


def new_message(message_type: str, *fields: Any) -> Any:
    return known_types().types[message_type](*fields)


def new_time(stamp_ns: int) -> Any:
    return new_message("builtin_interfaces/msg/Time", *divmod(stamp_ns, 10**9))


def new_header(stamp_ns: int, frame: str = "") -> Any:
    return new_message("std_msgs/msg/Header", new_time(stamp_ns), frame)


def new_pose(pose: Pose, covariance: np.ndarray | None) -> Any:
    """A geometry_msgs/PoseWithCovariance."""
    parts = new_message("geometry_msgs/msg/Point", *pose[:3]), new_message("geometry_msgs/msg/Quaternion", *pose[3:])
    flat = np.zeros(36) if covariance is None else covariance.ravel()
    return new_message("geometry_msgs/msg/PoseWithCovariance", new_message("geometry_msgs/msg/Pose", *parts), flat)


def odometry_message(odometry: Odometry) -> Any:
    still = new_message("geometry_msgs/msg/Vector3", 0.0, 0.0, 0.0)
    twist = new_message("geometry_msgs/msg/Twist", still, still)
    return new_message(
        "nav_msgs/msg/Odometry",
        new_header(odometry.stamp_ns, odometry.odom_frame),
        odometry.body_frame,
        new_pose(odometry.pose, odometry.covariance),
        new_message("geometry_msgs/msg/TwistWithCovariance", twist, np.zeros(36)),
    )


def pose_as_odometry(message: Any) -> Any:
    return odometry_message(odometry_from_pose(message))
