"""ROS messages as inputs. Only field names are relied on, so rclpy's messages and a bag reader's go the same way."""

from typing import Any

import numpy as np

from risam_ros.mapping.model.geometry import Matrix, Pose
from risam_ros.mapping.model.inputs import Edge, Fix, InitialPose, Loop, Odometry, Transform, Unreadable

_EDGE_ODOMETRY, _EDGE_LOOP = 0, 1
_COVARIANCE_TYPE_UNKNOWN = 0


def stamp_ns(stamp: Any) -> int:
    return int(stamp.sec) * 1_000_000_000 + int(stamp.nanosec)


def pose_from(message: Any) -> Pose:
    """From a `geometry_msgs/Pose`."""
    return _pose(message.position, message.orientation)


def transform_pose_from(message: Any) -> Pose:
    """From a `geometry_msgs/Transform`."""
    return _pose(message.translation, message.rotation)


def odometry_from(message: Any) -> Odometry:
    header = message.header
    return Odometry(stamp_ns(header.stamp), *_uncertain(message.pose), header.frame_id, message.child_frame_id)


def odometry_from_pose(message: Any) -> Odometry:
    """From a `geometry_msgs/PoseStamped` or `PoseWithCovarianceStamped`, which name no body frame."""
    pose, covariance = _uncertain(message.pose) if hasattr(message.pose, "pose") else (pose_from(message.pose), None)
    return Odometry(stamp_ns(message.header.stamp), pose, covariance, message.header.frame_id, "")


def initial_pose_from(message: Any) -> InitialPose:
    return InitialPose(stamp_ns(message.header.stamp), *_uncertain(message.pose), message.header.frame_id)


def loop_from(message: Any) -> Loop:
    stamps = stamp_ns(message.from_stamp), stamp_ns(message.to_stamp)
    return Loop(*stamps, *_uncertain(message.pose), message.header.frame_id)


def edge_from(message: Any) -> Edge | Unreadable:
    keys = int(message.key_from), int(message.key_to)
    if message.type not in (_EDGE_ODOMETRY, _EDGE_LOOP):
        return Unreadable("edge", f"{keys[0]} -> {keys[1]} has type {message.type}, not ODOMETRY (0) or LOOP (1)")
    return Edge(*keys, *_uncertain(message.pose), bool(message.type == _EDGE_LOOP), stamp_ns(message.header.stamp))


def fix_from(message: Any) -> Fix:
    known = message.position_covariance_type != _COVARIANCE_TYPE_UNKNOWN
    return Fix(
        stamp_ns(message.header.stamp),
        float(message.latitude),
        float(message.longitude),
        float(message.altitude),
        np.array(message.position_covariance, float).reshape(3, 3) if known else None,
        message.header.frame_id,
        bool(message.status.status >= 0),
    )


def transforms_from(message: Any, is_static: bool = False) -> list[Transform]:
    """From a `tf2_msgs/TFMessage`."""
    return [
        Transform(
            link.header.frame_id,
            link.child_frame_id,
            transform_pose_from(link.transform),
            stamp_ns(link.header.stamp),
            is_static,
        )
        for link in message.transforms
    ]


def _pose(position: Any, rotation: Any) -> Pose:
    return (position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w)


def _uncertain(message: Any) -> tuple[Pose, Matrix]:
    return pose_from(message.pose), np.array(message.covariance, float).reshape(6, 6)
