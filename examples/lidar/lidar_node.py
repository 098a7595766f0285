#!/usr/bin/env python3
"""A lidar front end for risam: `points` in; `odom`, `loop_closure` and odom -> lidar on /tf out.

Parameters:
    max_range      the lidar's useful range in metres, and the length of a local map
    min_range      nearer points are the robot's own
    voxel_size     KISS-ICP's voxel; about a hundredth of the range
    odom_frame     the parent of the cloud's frame on /tf
    publish_tf     turn it off if the lidar's frame has a parent already
    reliable       the QoS of `points`

A cloud that has its points' times is deskewed. Loops join the starts of two local maps, so a true loop's line may be
tens of metres long. In a ROS workspace, install 'kiss-icp>=1.3' and 'map-closures>=2.2', which brings NumPy 2.
"""

import contextlib

import numpy as np
import rclpy
from builtin_interfaces.msg import Time
from front_end import FrontEnd
from geometry_msgs.msg import Point, Pose, Quaternion, TransformStamped, Vector3
from nav_msgs.msg import Odometry
from rclpy.executors import ExternalShutdownException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from scipy.spatial.transform import Rotation
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header
from tf2_msgs.msg import TFMessage

from risam_ros.msg import LoopClosure

FIELD_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 8: "f8"}
TIME_FIELDS = ("t", "time", "timestamp")
"""What Ouster's, Velodyne's and Hesai's drivers call a point's time."""


def read_cloud(cloud: PointCloud2) -> tuple[np.ndarray, np.ndarray]:
    """The finite points, and their times if the cloud has them. The ROS wheels lack sensor_msgs_py, which does this."""
    fields = {field.name: field for field in cloud.fields if field.datatype in FIELD_TYPES}
    if not {"x", "y", "z"} <= fields.keys():
        raise ValueError(f"it needs the fields x, y and z, and has {sorted(fields)}")

    def column(name: str) -> np.ndarray:
        kind = (">" if cloud.is_bigendian else "<") + FIELD_TYPES[fields[name].datatype]
        shape, strides = (cloud.height, cloud.width), (cloud.row_step, cloud.point_step)
        return np.ndarray(shape, kind, cloud.data, fields[name].offset, strides).astype(float).ravel()

    if not cloud.height * cloud.width:
        raise ValueError("it has no points")
    points = np.column_stack([column(axis) for axis in "xyz"])
    finite = np.isfinite(points).all(axis=1)
    if not finite.any():
        raise ValueError("none of its points is finite")
    times = next((column(name)[finite] for name in TIME_FIELDS if name in fields), np.empty(0))
    # KISS-ICP divides by the span of the times.
    return points[finite], times if len(times) and np.ptp(times) > 0 else np.empty(0)


def pose_message(matrix: np.ndarray) -> Pose:
    (x, y, z), (qx, qy, qz, qw) = matrix[:3, 3], Rotation.from_matrix(matrix[:3, :3]).as_quat()
    return Pose(position=Point(x=x, y=y, z=z), orientation=Quaternion(x=qx, y=qy, z=qz, w=qw))


def time_message(stamp_ns: int) -> Time:
    return Time(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)


class LidarNode(Node):
    def __init__(self) -> None:
        super().__init__("lidar_front_end")
        self._front_end = FrontEnd(
            max_range_m=self.declare_parameter("max_range", 100.0).value,
            min_range_m=self.declare_parameter("min_range", 1.0).value,
            voxel_size_m=self.declare_parameter("voxel_size", 1.0).value,
        )
        self._odom_frame = self.declare_parameter("odom_frame", "odom").value
        self._publish_tf = self.declare_parameter("publish_tf", True).value
        reliable = self.declare_parameter("reliable", False).value
        reliability = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        self._odometry = self.create_publisher(Odometry, "odom", 1000)
        self._loops = self.create_publisher(LoopClosure, "loop_closure", 1000)
        self._tf = self.create_publisher(TFMessage, "/tf", 100)
        self.create_subscription(PointCloud2, "points", self._on_cloud, QoSProfile(depth=20, reliability=reliability))

    def _on_cloud(self, cloud: PointCloud2) -> None:
        stamp, frame = cloud.header.stamp, cloud.header.frame_id
        try:
            points, times = read_cloud(cloud)
        except (TypeError, ValueError) as error:
            self.get_logger().warning(f"points: skipping a cloud: {error}", throttle_duration_sec=5.0)
            return
        odom_from_lidar, closures = self._front_end.add_scan(stamp.sec * 10**9 + stamp.nanosec, points, times)

        # Neither library knows its covariance. Zeros say so, and risam applies its defaults.
        for closure in closures:
            loop = LoopClosure(header=cloud.header)
            loop.from_stamp, loop.to_stamp = time_message(closure.from_stamp_ns), time_message(closure.to_stamp_ns)
            loop.pose.pose = pose_message(closure.pose)
            self._loops.publish(loop)
        odometry = Odometry(header=Header(stamp=stamp, frame_id=self._odom_frame), child_frame_id=frame)
        odometry.pose.pose = pose = pose_message(odom_from_lidar)
        self._odometry.publish(odometry)
        if self._publish_tf:
            link = TransformStamped(header=odometry.header, child_frame_id=frame)
            link.transform.translation = Vector3(x=pose.position.x, y=pose.position.y, z=pose.position.z)
            link.transform.rotation = pose.orientation
            self._tf.publish(TFMessage(transforms=[link]))


if __name__ == "__main__":
    rclpy.init()
    with contextlib.suppress(KeyboardInterrupt, ExternalShutdownException):
        rclpy.spin(LidarNode())
