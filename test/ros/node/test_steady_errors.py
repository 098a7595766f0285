"""A steady error is told by the live node, and its corrected odometry allows for it beyond the last loop."""

import numpy as np
from mapping.steady.drive import AND_AWAY, Drive, route
from ros.harness import Rig


def test_a_veer_is_on_diagnostics_and_the_corrected_odometry_goes_straight_on_new_ground():
    drive = Drive(route(AND_AWAY))
    odometry = drive.odometry(per_metre=0.01)
    with Rig({"odometry.reliable": True, "planar": True}) as rig:
        rig.play(odometry[:-100], drive.loops())
        assert "the odometry has a yaw bias" in rig.diagnostics["notes"] and "veer_per" in rig.diagnostics["learnt"]
        assert rig.logged(r"WARN.*veers to the left by 0\.\d+ \+/- .*\[steady-error\]")
        # In a burst, so most of them are corrected before the solver has had their keyframes.
        rig.play(odometry[-100:])
        rig.wait_for(lambda: len(rig.heard["odometry"]) == len(odometry))
        turn = rig.heard["odometry"][-1].pose.pose.orientation
    error = 2 * np.arctan2(turn.z, turn.w) - drive.truth[-1].rotation().yaw()
    assert abs(np.sin(error)) < 0.06  # The last 25 m alone veer by 0.25.
