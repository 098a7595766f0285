"""One node with no parameter about its odometry, whose front end changes the form in which it sends it."""

import numpy as np
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped
from mapping.robot import Run, loop, odometry
from ros.harness import RELIABLE, Rig, message_of
from tf2_msgs.msg import TFMessage

from risam_ros.mapping import Transform

POSES, LOOP = odometry(60), loop(3, 50)


def as_tf(odometry):
    message = message_of(Transform("odom", "base_link", odometry.pose))[1]
    message.transforms[0].header = message_of(odometry)[1].header
    return message


def assert_maps(rig, publisher, messages):
    rig.wait_for(publisher.get_subscription_count)
    for message in messages:
        publisher.publish(message)
    rig.send([LOOP])
    rig.wait_for(lambda: len(rig.heard["odometry"]) == len(POSES) and rig.heard["markers"] and rig.lines["accepted"])
    rig.settle()
    np.testing.assert_allclose(rig.poses[:, :3], Run(POSES, [LOOP]).poses[:, :3], atol=0.01)
    rig.node.destroy_publisher(publisher)


def test_tf_and_bare_poses_give_the_map_that_odometry_gives():
    with Rig() as rig:
        for topic in ("odom", "edge"):
            rig.node.destroy_publisher(rig.publishers.pop(topic))
        tf = rig.node.create_publisher(TFMessage, "tf", RELIABLE)
        # A best-effort subscriber may learn of the match later than the publisher, and loses what comes before.
        flawed = message_of(Transform("a", "b", (0,) * 7))[1]
        rig.wait_for(lambda: rig.logged("a -> b has a zero quaternion"), meanwhile=lambda: tf.publish(flawed))
        assert_maps(rig, tf, map(as_tf, POSES))
        assert rig.logged("taken from TF: odom -> base_link")

        whole = [message_of(each)[1] for each in POSES]
        publisher = rig.afresh().node.create_publisher(PoseStamped, "odom", RELIABLE)
        assert_maps(rig, publisher, (PoseStamped(header=m.header, pose=m.pose.pose) for m in whole))
        publisher = rig.afresh().node.create_publisher(PoseWithCovarianceStamped, "odom", RELIABLE)
        assert_maps(rig, publisher, (PoseWithCovarianceStamped(header=m.header, pose=m.pose) for m in whole))
