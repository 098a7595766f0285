"""Loops that are stamped early or late, or measured in a frame that they do not name, are mended."""

import numpy as np
import pytest
from gtsam import Rot3
from mapping.steady.drive import STEP_S, THERE_AND_BACK, YARD, Drive, mount_of, route

from risam_ros.mapping import Status


def stop_and_go(metres):
    return 0.08 if 4 < metres % 9 < 4.2 else 1.25


@pytest.mark.parametrize(
    ("planar", "steps", "speed"), [(False, 2, lambda _: 1.25), (True, -3, stop_and_go), (True, 7, stop_and_go)]
)
def test_a_delay_is_named_and_mended(planar, steps, speed):
    drive = Drive(route(THERE_AND_BACK, speed))
    solved = drive.solved(loops=drive.loops(steps, every=4), planar=planar)
    assert solved.value("loop.delay") == pytest.approx(steps * STEP_S, abs=0.02)
    assert f"s {'late' if steps > 0 else 'early'}" in solved.found.pop("loop_delay")
    assert solved.metres < 0.25
    assert solved.verdicts.count(Status.ACCEPTED) > 0.7 * len(solved.verdicts)
    assert not solved.found and not solved.snapshot.doubts


@pytest.mark.parametrize(
    ("planar", "angles"),
    [(True, (0, 0, 180)), (True, (0, 0, -20)), (False, (-90, 0, -90)), (False, (0, 35, 130)), (False, (180, 0, 45))],
    ids=str,
)
def test_a_turned_mount_is_named_and_mended(planar, angles):
    drive, mount = Drive(route(YARD * 3), seed=1), mount_of(*angles)
    solved = drive.solved(loops=drive.loops(mount=mount), planar=planar)
    found = Rot3.RzRyRx(*solved.value("loop.mount_rpy"))
    assert np.linalg.norm(Rot3.Logmap(found.between(mount.rotation()))) < 0.05
    assert solved.metres < 0.15
    assert solved.verdicts.count(Status.ACCEPTED) > 0.7 * len(solved.verdicts)
    assert not solved.snapshot.doubts


@pytest.mark.parametrize("planar", [True, False])
def test_an_offset_mount_is_named_but_not_its_height_on_flat_ground(planar):
    drive = Drive(route(THERE_AND_BACK), seed=2)
    solved = drive.solved(loops=drive.loops(mount=mount_of(0, 0, 0, 0.5, -0.2, 0.8), every=4), planar=planar)
    assert solved.value("loop.mount_xyz") == pytest.approx([0.5, -0.2, 0], abs=0.05)
    assert "does not show z" in solved.found.pop("loop_offset")
    assert solved.metres < 0.25
    assert not solved.found


def test_a_stated_delay_and_mount_are_kept():
    drive = Drive(route(THERE_AND_BACK), seed=3)
    loops = drive.loops(2, mount_of(0, 0, 90, 0.3, 0, 0))
    solved = drive.solved(loops=loops, loop_delay=0.4, loop_mount_rpy="0 0 1.5708", loop_mount_xyz="0.3, 0, 0")
    assert solved.verdicts.count(Status.ACCEPTED) > 0.7 * len(loops)
    assert solved.metres < 0.25
    assert not solved.found
