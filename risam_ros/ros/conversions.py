"""Results as ROS messages. The way in is `risam_ros.mapping.intake.messages`, which bags share."""

import math
import struct
import sys
from typing import Any

import gtsam
import numpy as np
from builtin_interfaces.msg import Time
from sensor_msgs.msg import NavSatFix, NavSatStatus
from std_msgs.msg import Header

from risam_ros.mapping import Datum, LoopStatus, Pose
from risam_ros.mapping.intake.messages import pose_from
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3
from risam_ros.mapping.model.results import Outline
from risam_ros.msg import LoopStatus as LoopStatusMessage

_CDR_HEADER = b"\0\1\0\0" if sys.byteorder == "little" else b"\0\0\0\0"


def time_message(stamp_ns: int) -> Time:
    sec, nanosec = divmod(stamp_ns, 1_000_000_000)
    return Time(sec=max(-(2**31), min(sec, 2**31 - 1)), nanosec=nanosec)


def write_pose(pose: Pose, position: Any, rotation: Any) -> None:
    position.x, position.y, position.z, rotation.x, rotation.y, rotation.z, rotation.w = pose


def correct_odometry(message: Any, map_from_odom: gtsam.Pose3, map_frame: str) -> Pose:
    """Move an Odometry message into the map frame, in place, and return its new pose. The twist is the body's own."""
    pose = from_gtsam(map_from_odom.compose(to_pose3(pose_from(message.pose.pose))))
    write_pose(pose, message.pose.pose.position, message.pose.pose.orientation)
    message.header.frame_id = map_frame
    message.child_frame_id = message.child_frame_id.lstrip("/")
    covariance = message.pose.covariance.reshape(6, 6)
    if not np.abs(covariance).max() < 1e300:
        covariance[:] = 0.0
    elif covariance.any():
        turn = np.zeros((6, 6))
        turn[:3, :3] = turn[3:, 3:] = map_from_odom.rotation().matrix()
        covariance[:] = turn @ covariance @ turn.T
    return pose


def status_message(status: LoopStatus, header: Header) -> Any:
    return LoopStatusMessage(
        header=header,
        id=status.id,
        source=int(status.source),
        from_stamp=time_message(status.from_stamp_ns),
        to_stamp=time_message(status.to_stamp_ns),
        key_from=status.key_from,
        key_to=status.key_to,
        status=int(status.status),
        accepted=status.accepted,
        chi2=status.chi2,
        reason=status.reason,
    )


def datum_message(datum: Datum | None, header: Header) -> NavSatFix:
    """With None, it says that the map has no place on the Earth."""
    status = NavSatStatus(status=NavSatStatus.STATUS_FIX if datum else NavSatStatus.STATUS_NO_FIX)
    at = datum or Datum(math.nan, math.nan, math.nan)
    return NavSatFix(header=header, status=status, latitude=at.latitude, longitude=at.longitude, altitude=at.altitude)


def path_bytes(outline: Outline, header: Header) -> bytes:
    """A serialised `nav_msgs/Path`. Made of Python objects, a long one would take hundreds of times longer."""
    name = header.frame_id.encode() + b"\0"
    frame = struct.pack("=I", len(name)) + name
    head = _padded(struct.pack("=iI", header.stamp.sec, header.stamp.nanosec) + frame, 4)
    head += struct.pack("=I", len(outline.poses))
    stamps = np.column_stack(np.divmod(outline.stamps_ns, 1_000_000_000)).astype(np.int32).view(np.uint8)
    poses = np.ascontiguousarray(outline.poses).view(np.uint8)
    if not len(poses):
        return _CDR_HEADER + head
    # Doubles are aligned to 8 bytes, so the first pose may be padded differently from those that follow a pose.
    first = _padded(head + stamps[0].tobytes() + frame, 8) + poses[0].tobytes()
    frames = np.tile(np.frombuffer(_padded(frame, 8), np.uint8), (len(poses) - 1, 1))
    return _CDR_HEADER + first + np.hstack([stamps[1:], frames, poses[1:]]).tobytes()


def _padded(data: bytes, alignment: int) -> bytes:
    return data + bytes(-len(data) % alignment)
