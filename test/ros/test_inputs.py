from mapping.robot import flat, stamp
from ros.harness import BEST_EFFORT, Rig

from risam_ros.mapping import Odometry


def drive_until_heard(rig):
    steps = iter(range(10**9))

    def step():
        index = next(steps)
        rig.send([Odometry(stamp(index), flat(0.1 * index))])

    rig.wait_for(lambda: rig.heard["odometry"], meanwhile=step)


def test_by_default_best_effort_odometry_is_heard_and_silence_and_a_mismatch_name_their_topics():
    with Rig({}, qos={"odom": BEST_EFFORT, "loop_closure": BEST_EFFORT}) as rig:
        rig.wait_for(lambda: rig.logged(rf"WARN.*{rig.namespace}/loop_closure has incompatible QoS \(reliability\)"))
        rig.wait_for(lambda: rig.logged(rf"WARN.*nothing heard on {rig.namespace}/odom \(1 publisher\)"))
        drive_until_heard(rig)
        assert len(rig.logged("nothing heard")) == 1


def test_by_default_reliable_odometry_is_heard():
    with Rig({}) as rig:
        drive_until_heard(rig)
        assert not rig.logged("QoS")


def test_a_reliable_node_says_what_to_do_about_best_effort_odometry():
    with Rig(qos={"odom": BEST_EFFORT}) as rig:
        rig.wait_for(lambda: rig.logged(rf"WARN.*{rig.namespace}/odom .*set odometry.reliable to false"))
