from dataclasses import replace

import gtsam
import numpy as np
import pytest
from mapping.robot import Run, edges, flat, odometry, stamp

from risam_ros.mapping import Fault, Odometry
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3

LEVEL, OPTICAL = gtsam.Pose3(), gtsam.Pose3(gtsam.Rot3.RzRyRx(-np.pi / 2, 0, -np.pi / 2), [0, 0, 0])
RAMP = gtsam.Pose3(gtsam.Rot3.Pitch(0.15), [0, 0, 0])


@pytest.mark.parametrize(
    ("stream", "world", "body", "warns"),
    [
        (odometry(40), OPTICAL, OPTICAL, True),
        (odometry(40), LEVEL, OPTICAL, True),
        ([Odometry(stamp(n), flat(0.2 * n)) for n in range(20)], OPTICAL, OPTICAL, True),
        (edges(10), OPTICAL, OPTICAL, True),
        (odometry(200), RAMP, LEVEL, False),
        (edges(50), LEVEL, LEVEL, False),
    ],
    ids=["a camera's axes", "only the body's", "straight ahead", "edges", "a ramp", "level edges"],
)
def test_planar_warns_once_of_odometry_whose_z_is_not_up(stream, world, body, warns):
    turned = [replace(m, pose=from_gtsam(world.between(to_pose3(m.pose).compose(body)))) for m in stream]
    assert ["planar" in text for text in Run(turned, planar=True).said(Fault.FRAME)] == [True] * warns
