import numpy as np
import pytest
from mapping.robot import flat
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from risam_ros.mapping.intake.messages import pose_from, stamp_ns
from risam_ros.mapping.model.geometry import to_pose3
from risam_ros.mapping.model.results import Outline
from risam_ros.ros.conversions import correct_odometry, path_bytes, time_message
from risam_ros.ros.markers import marker_bytes


@pytest.mark.parametrize("size", [0, 1, 2, 6])
@pytest.mark.parametrize("frame", ["m", "map", "map_", "robot_1/map", "robot_10/map", "karte_ü"])
def test_paths_and_markers_made_as_bytes_read_back_whatever_the_padding(frame, size):
    rng = np.random.default_rng(size)
    stamps = rng.integers(-(10**10), 2 * 10**18, size)
    poses, accepted, rejected = (rng.normal(size=shape) for shape in [(size, 7), (2 * size, 3), (4, 3)])
    outline = Outline(stamps, poses, accepted, rejected)
    header = Header(frame_id=frame, stamp=time_message(12_000_000_034))

    path = deserialize_message(path_bytes(outline, header), Path)
    assert path.header == header
    assert [(stamp_ns(p.header.stamp), p.header.frame_id) for p in path.poses] == [(s, frame) for s in stamps]
    assert [list(pose_from(p.pose)) for p in path.poses] == outline.poses.tolist()

    markers = deserialize_message(marker_bytes(outline, header), MarkerArray).markers
    assert [(m.ns, m.type, m.header) for m in markers] == [
        (n, Marker.LINE_LIST, header) for n in ("accepted", "rejected")
    ]
    assert [[[p.x, p.y, p.z] for p in m.points] for m in markers] == [
        outline.accepted.tolist(),
        outline.rejected.tolist(),
    ]


def test_corrected_odometry_has_its_covariance_turned_into_the_map_and_its_twist_untouched():
    message = Odometry()
    message.pose.covariance, message.twist.twist.linear.x = np.diag([1.0, 2, 3, 4, 5, 6]).ravel(), 0.7
    correct_odometry(message, to_pose3(flat(1, 0, np.pi / 2)), "map")
    np.testing.assert_allclose(message.pose.covariance.reshape(6, 6), np.diag([2.0, 1, 3, 5, 4, 6]), atol=1e-12)
    assert (message.pose.pose.position.x, message.twist.twist.linear.x) == (1.0, 0.7)
