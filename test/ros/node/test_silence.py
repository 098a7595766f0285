from diagnostic_msgs.msg import DiagnosticStatus
from mapping.robot import odometry
from ros.harness import RELIABLE, Rig
from sensor_msgs.msg import NavSatFix


def test_inputs_that_were_asked_for_and_stay_silent_are_named_while_odometry_flows():
    messages = iter(odometry(20_000))
    with Rig({"odometry.reliable": True, "keyframe.from_odom": False}, ["-r", "fix:=gps/fix"], unheard=["fix"]) as rig:
        namespace = rig.namespace
        rig.wait_for(lambda: "nothing on" in rig.health[1], lambda: rig.send([next(messages)]))
        assert rig.health == (DiagnosticStatus.WARN, f"nothing on {namespace}/edge, {namespace}/gps/fix")
        assert rig.logged(rf"WARN.*{namespace}/gps/fix \(no publishers; NavSatFix is published on .*{namespace}/fix")
        assert rig.heard["diagnostics"][-1].status[0].name == f"{namespace[1:]}/risam"
        assert all(array.status[0].level != DiagnosticStatus.OK for array in rig.heard["diagnostics"])

        publisher = rig.node.create_publisher(NavSatFix, "gps/fix", RELIABLE)
        rig.wait_for(
            lambda: rig.health[1] == f"nothing on {namespace}/edge",
            lambda: (rig.send([next(messages)]), publisher.publish(NavSatFix())),
        )
