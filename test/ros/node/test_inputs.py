"""A node with default parameters, which serves this whole file."""

from dataclasses import astuple

import numpy as np
import pytest
from mapping import kitti
from mapping.robot import Run
from mapping.world import World, front_ends
from nav_msgs.msg import Odometry
from ros.harness import BEST_EFFORT, LATCHED, Rig, message_of
from sensor_msgs.msg import NavSatFix, NavSatStatus

from risam_ros.msg import LoopClosure


@pytest.fixture(scope="module")
def running():
    with Rig({}) as rig:
        yield rig


def test_silence_and_a_mismatch_name_their_topics(running):
    publisher = running.node.create_publisher(LoopClosure, "loop_closure", BEST_EFFORT)
    namespace = running.namespace
    running.wait_for(lambda: running.logged(rf"WARN.*{namespace}/loop_closure has incompatible QoS \(reliability\)"))
    running.node.destroy_publisher(publisher)
    running.wait_for(lambda: running.logged(rf"WARN.*nothing heard on {namespace}/odom \(1 publisher\)"))


@pytest.mark.parametrize("name", ["RTAB-Map", "SC-PGO", "Kimera"])
def test_a_noisy_front_end_with_a_reliable_publisher_gets_the_right_map(running, name):
    rig, world = running.afresh(), World("corridors", loops=15, rate_hz=1.5)
    messages = front_ends(world)[name]
    rig.play(messages)
    assert [status.status for status in rig.verdicts.values()] == Run(messages).verdicts
    assert rig.lines["accepted"] > 10 and rig.lines["rejected"] > 4
    assert world.error(rig.stamps, rig.poses[:, :3]) < 0.2


def test_fixes_with_jumps_give_the_same_map_as_offline(running):
    rig, odometry, fixes = running.afresh(), kitti.odometry(40), kitti.fixes(40, kitti.multipath(40))
    rig.play(odometry, fixes)
    offline = Run(odometry, fixes)
    assert [status.status for status in rig.verdicts.values()] == offline.verdicts
    assert rig.diagnostics["rejected"] == 8
    np.testing.assert_allclose(rig.poses[:, :3], offline.poses[:, :3], atol=0.05)

    late, expected = [], offline.mapper.snapshot().datum
    subscription = rig.node.create_subscription(NavSatFix, "risam/datum", late.append, LATCHED)
    rig.wait_for(lambda: late)
    assert (late[0].latitude, late[0].longitude, late[0].altitude) == pytest.approx(astuple(expected), abs=1e-7)
    assert (late[0].header.frame_id, late[0].status.status) == ("map", NavSatStatus.STATUS_FIX)
    rig.afresh().wait_for(lambda: late[-1].status.status == NavSatStatus.STATUS_NO_FIX)
    rig.node.destroy_subscription(subscription)


def test_a_best_effort_publisher_is_heard(running):
    rig, message = running.afresh(), message_of(kitti.odometry(1)[0])[1]
    publisher = rig.node.create_publisher(Odometry, "odom", BEST_EFFORT)
    rig.wait_for(lambda: rig.heard["odometry"], meanwhile=lambda: publisher.publish(message))
