import numpy as np
import pytest
from std_msgs.msg import Header

from risam_ros.mapping.model.results import Outline
from risam_ros.ros.conversions import path_bytes
from risam_ros.ros.scan_node.map_messages import path_rows


@pytest.mark.parametrize("count", [0, 1, 5])
@pytest.mark.parametrize("frame", ["m", "map", "world", "robot_1/map"])
def test_a_path_is_read_from_its_bytes_whatever_the_padding(frame, count):
    stamps_ns, poses = 1_700_000_000_123_456_789 + np.arange(count) * 7, np.arange(7.0 * count).reshape(-1, 7)
    data = path_bytes(Outline(stamps_ns, poses, np.empty((0, 3)), np.empty((0, 3))), Header(frame_id=frame))
    assert [each.tolist() for each in path_rows(data)] == [stamps_ns.tolist(), poses.tolist()]
