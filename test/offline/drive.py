"""The circling robot of `mapping.robot` as a bag, with a lidar that sees fixed landmarks."""

import gtsam
import numpy as np
from formats.bags.samples import header, new, pose
from mapping import robot

from risam_ros.formats.bags.reader import BagMessage
from risam_ros.mapping.model.geometry import to_pose3

BODY_FROM_LIDAR = gtsam.Pose3(gtsam.Rot3.RzRyRx(0.2, -0.1, 1.5), [0.4, -0.2, 1.0])
LANDMARKS = np.array([[10.0, 0, 0], [0, 14, 2], [-9, 3, 1]])


def uncertain(row, covariance):
    return new("geometry_msgs/PoseWithCovariance", pose=pose(to_pose3(row)), covariance=covariance.ravel())


def odometry_entry(message):
    zero = new("geometry_msgs/Vector3", x=0.0, y=0.0, z=0.0)
    still = new("geometry_msgs/Twist", linear=zero, angular=zero)
    fields = {
        "header": header(message.stamp_ns, "odom"),
        "child_frame_id": "base_link",
        "pose": uncertain(message.pose, np.zeros(36)),
        "twist": new("geometry_msgs/TwistWithCovariance", twist=still, covariance=np.zeros(36)),
    }
    return BagMessage("odom", "odom", message.stamp_ns, new("nav_msgs/Odometry", **fields))


def loop_entry(loop):
    stamps = {"from_stamp": header(loop.from_stamp_ns).stamp, "to_stamp": header(loop.to_stamp_ns).stamp}
    message = new("risam_ros/LoopClosure", header=header(), pose=uncertain(loop.pose, loop.covariance), **stamps)
    return BagMessage("loop_closure", "loops", loop.to_stamp_ns + 1, message)


def cloud(points, stamp_ns=0, frame="lidar", kind="<f4", names=("x", "y", "z", "intensity")):
    size = np.dtype(kind).itemsize
    fields = [
        new("sensor_msgs/PointField", name=name, offset=n * size, datatype=7 if size == 4 else 8, count=1)
        for n, name in enumerate(names)
    ]
    data = np.frombuffer(np.asarray(points).astype(kind).tobytes(), np.uint8)
    shape = {"height": 1, "width": len(points), "point_step": 4 * size, "row_step": len(data)}
    flags = {"is_bigendian": kind[0] == ">", "is_dense": False}
    return new("sensor_msgs/PointCloud2", header=header(stamp_ns, frame), fields=fields, data=data, **shape, **flags)


def scan_entry(index, frame="lidar", map_from_frame=None):
    """The landmarks, whose intensities are 1, 2 and 3."""
    map_from_frame = map_from_frame or robot.truth(index).compose(BODY_FROM_LIDAR)
    points = [[*map_from_frame.transformTo(landmark), n] for n, landmark in enumerate(LANDMARKS, 1)]
    return BagMessage("cloud", "points", robot.stamp(index), cloud(points, robot.stamp(index), frame))


def drive(*more, drift=1.0):
    odometry = map(odometry_entry, robot.odometry(drift=drift))
    loops = map(loop_entry, robot.true_loops() + robot.false_loops())
    return sorted([*odometry, *loops, *more], key=lambda entry: entry.recorded_ns)


def read_ply(path):
    head, _, body = path.read_bytes().partition(b"end_header\n")
    lines = [line.split() for line in head.decode().splitlines()]
    assert lines[:2] == [["ply"], ["format", "binary_little_endian", "1.0"]]
    kinds = {"float": "<f4", "double": "<f8"}
    vertices = np.frombuffer(body, [(name, kinds[kind]) for _, kind, name in lines[3:]])
    assert lines[2] == ["element", "vertex", str(len(vertices))]
    return np.column_stack([vertices[name] for name in ("x", "y", "z", "intensity")])
