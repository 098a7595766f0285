from dataclasses import replace

import pytest
from mapping.robot import LAP, edges, loop_edge, odometry, truth
from ros.harness import RELIABLE, Rig, message_of
from rosgraph_msgs.msg import Clock
from tf2_msgs.msg import TFMessage

from risam_ros.mapping import IDENTITY, Transform
from risam_ros.mapping.intake.messages import stamp_ns, transform_pose_from
from risam_ros.mapping.model.geometry import to_pose3
from risam_ros.ros.conversions import time_message


@pytest.fixture(scope="module")
def running():
    with Rig() as rig:
        yield rig


@pytest.fixture
def rig(running):
    return running.afresh()


def pairs(rig):
    return {(link.header.frame_id, link.child_frame_id) for link in rig.transforms}


def broadcast_until_warned(rig, parent, child, words):
    publisher = rig.node.create_publisher(TFMessage, "tf", RELIABLE)
    message = message_of(Transform(parent, child, IDENTITY))[1]
    rig.wait_for(lambda: rig.logged(f"WARN.*{words}"), meanwhile=lambda: publisher.publish(message))
    rig.node.destroy_publisher(publisher)
    rig.settle()
    rig.forget()


def test_leading_slashes_are_left_out_of_tf(rig):
    rig.play(odometry(5, odom_frame="/camera_init", body_frame="/aft_mapped"))
    assert pairs(rig) == {("map", "camera_init")} and not rig.logged(r"\[tf\]")


def test_a_front_end_that_gives_parent_and_child_one_name_still_gets_its_correction(rig):
    rig.play(odometry(5, odom_frame="world", body_frame="world"))
    assert pairs(rig) == {("map", "world")}


def test_odometry_in_the_map_frame_gets_a_warning_and_no_transform_to_itself(rig):
    rig.play(odometry(5, odom_frame="map"))
    assert len(rig.logged("WARN.*set another map_frame")) == 1 and not rig.transforms


def test_an_odom_frame_that_has_a_parent_gets_no_second_one(rig):
    messages = odometry(10, odom_frame="odom_a")
    rig.send(messages[:5])
    broadcast_until_warned(rig, "earth", "odom_a", "'odom_a' has the parent 'earth'")
    rig.play(messages[5:])
    assert not rig.transforms


def test_an_upside_down_front_end_is_hung_from_the_map_by_its_body_frame(rig):
    messages = odometry(10, odom_frame="odom_lidar", body_frame="velodyne")
    rig.send(messages[:5])
    broadcast_until_warned(rig, "velodyne", "odom_lidar", "upside down")
    rig.play(messages[5:])
    assert pairs(rig) == {("map", "velodyne")}
    assert to_pose3(transform_pose_from(rig.transforms[-1].transform)).equals(to_pose3(messages[-1].pose), 1e-6)


def test_a_rival_broadcaster_of_map_to_odom_is_reported(rig):
    rig.play(odometry(5, odom_frame="odom_b"))
    broadcast_until_warned(rig, "map", "odom_b", "another node also broadcasts map -> odom_b")


def test_a_static_rival_that_was_there_before_the_odometry_is_reported(rig):
    rig.send([Transform("map", "odom_c", IDENTITY)], odometry(5, odom_frame="odom_c"))
    rig.wait_for(lambda: rig.logged("WARN.*another node also broadcasts map -> odom_c"))


def test_tf_is_dated_beyond_the_stamps_of_a_front_end_whose_clock_runs_ahead(rig):
    ahead_ns = rig.node.get_clock().now().nanoseconds + 4_000_000_000
    rig.send([replace(odometry(1)[0], stamp_ns=ahead_ns)])
    rig.wait_for(lambda: rig.heard["odometry"] and rig.transforms)
    assert stamp_ns(rig.transforms[-1].header.stamp) > ahead_ns


def test_with_sim_time_tf_follows_the_clock_and_keyed_edges_correct_the_odometry():
    with Rig({"odometry.reliable": True, "use_sim_time": True, "keyframe.from_odom": False}) as rig:
        messages = odometry(LAP + 1)
        rig.play(edges(51), [loop_edge(0, 50)], messages)
        assert len(rig.poses) == 51 and rig.logged("/clock has not been heard")
        clock = rig.node.create_publisher(Clock, "clock", 10)
        rig.wait_for(
            lambda: rig.transforms and stamp_ns(rig.transforms[-1].header.stamp) == 1_234_200_000_000,
            meanwhile=lambda: clock.publish(Clock(clock=time_message(1_234_000_000_000))),
        )
        map_from_odom, odom_from_body = (
            to_pose3(transform_pose_from(rig.transforms[-1].transform)),
            to_pose3(messages[-1].pose),
        )
        assert map_from_odom.compose(odom_from_body).range(truth(LAP)) < odom_from_body.range(truth(LAP)) / 4
