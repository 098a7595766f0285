from dataclasses import replace

import numpy as np
import pytest
from frontend.drives import LIDAR, lap, record

from risam_ros.formats.scans.messages import scan_from
from risam_ros.frontend.matching.lidar import LidarRegistration
from risam_ros.frontend.odometry import ScanOdometry
from risam_ros.frontend.rigid import as_matrix
from risam_ros.frontend.scan import Sweep
from risam_ros.mapping import Settings
from risam_ros.mapping.intake.messages import odometry_from

pytest.importorskip("small_gicp")
SCALE = 4
"""Makes streets of the corridors."""


def sweeps(scanner, elevation):
    """With no times, and with each beam reported this much too low."""
    entries, viewpoint = record(lap()[::2], scanner), SCALE * scanner.mount[:3, 3]
    for odom, cloud in zip(entries[1::2], entries[2::2], strict=True):
        scan, pose = scan_from(cloud.message), as_matrix(odometry_from(odom.message).pose).copy()
        pose[:3, 3] *= SCALE
        x, y, z, _ = SCALE * scan.points.T
        upright = (np.hypot(x, y) + 1j * z) * np.exp(-1j * elevation)
        level = upright.real * np.exp(1j * np.arctan2(y, x))
        points = np.column_stack([level.real, level.imag, upright.imag]) + viewpoint
        yield Sweep(scan.stamp_ns, np.column_stack([points, np.zeros(len(x))]), viewpoint, odom_from_body=pose)


@pytest.mark.parametrize(("elevation", "turn_s"), [(0.0, 0.0), (0.005, 0.1), (-0.005, -0.1)])
def test_a_lidars_error_of_elevation_and_the_time_of_its_turn_are_learnt(elevation, turn_s):
    start = np.pi if turn_s < 0 else -np.pi
    odometry = ScanOdometry(LidarRegistration(0.5), Settings(keyframe_distance=1.0))
    for sweep in sweeps(replace(LIDAR, first_rad=start, last_rad=-start, sweep_s=abs(turn_s)), elevation):
        odometry.add(sweep)
    assert odometry.calibration.errors[0] == pytest.approx(elevation, abs=0.002)
    assert odometry.calibration.errors[1] == pytest.approx(turn_s, abs=0.025)
