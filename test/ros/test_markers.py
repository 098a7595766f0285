import numpy as np
import pytest
from mapping.robot import false_loops, odometry
from mapping.solving.test_uncertainty import solved
from rclpy.serialization import deserialize_message
from std_msgs.msg import Header
from visualization_msgs.msg import Marker, MarkerArray

from risam_ros.mapping import Fault, MapTag, Notice
from risam_ros.mapping.model.results import Outline
from risam_ros.ros.markers import annotation_bytes, marker_bytes


def outline_of(metres, **more):
    """A straight drive, with a short accepted loop at its start and a long rejected one."""
    poses = np.array([[x, 0, 0, 0, 0, 0, 1] for x in np.linspace(0, metres, 5)])
    return Outline(np.arange(5), poses, np.array([[0, 0, 0], [0.02, 0, 0]]), poses[[0, 4], :3], **more)


def shown(data):
    markers = deserialize_message(data, MarkerArray).markers
    return {(marker.ns, marker.type): marker for marker in markers if marker.action == Marker.ADD}


@pytest.mark.parametrize("metres", [8, 800])
def test_a_room_and_a_campus_are_drawn_in_proportion_with_a_dot_on_each_short_loop(metres):
    outline, header = outline_of(metres), Header(frame_id="map")
    drawn = shown(marker_bytes(outline, header)) | shown(annotation_bytes(outline, header))
    assert 1 / 500 < drawn["rejected", Marker.LINE_LIST].scale.x / metres < 1 / 200
    dots, robot = drawn["accepted", Marker.SPHERE_LIST], drawn["robot", Marker.ARROW]
    assert [point.x for point in dots.points] == [0.01] and 1 / 100 < dots.scale.x / metres < 1 / 50
    assert robot.pose.position.x == metres and robot.scale.x > dots.scale.x
    assert len(drawn) == 4


def test_doubted_loops_and_tags_are_drawn_and_taken_away_again():
    ends, tag = np.array([[1.0, 2, 0], [3, 4, 0]]), MapTag("tag36h11:7", (5.0, 6.0, 1.0, 0, 0, 0, 1), 0)
    drawn = shown(annotation_bytes(outline_of(8, doubted=ends, tags=(tag,)), Header()))
    assert [(point.x, point.y) for point in drawn["doubted", Marker.LINE_LIST].points] == [(1, 2), (3, 4)]
    assert drawn["tags", Marker.CUBE_LIST].points[0].y == 6 and drawn["tags", Marker.TEXT_VIEW_FACING].text == tag.frame
    later = deserialize_message(annotation_bytes(outline_of(8), Header(), tags_before=1), MarkerArray).markers
    deleted = {(marker.ns, marker.id) for marker in later if marker.action == Marker.DELETE}
    assert deleted >= {(marker.ns, marker.id) for marker in drawn.values() if marker.ns in ("doubted", "tags")}


def test_the_outline_holds_the_ends_of_just_the_loops_that_a_doubt_names():
    estimator = solved(odometry() + false_loops())
    estimator.doubts = (Notice(Fault.DOUBT, "two may be true", ids=(0, 2)),)
    outline = estimator.outline()
    np.testing.assert_array_equal(outline.doubted, outline.rejected[[0, 1, 4, 5]])
