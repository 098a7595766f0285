"""Fixes that are stamped early or late, or made by an antenna that TF does not know, are mended."""

import numpy as np
import pytest
from mapping.gnss import block
from mapping.steady.drive import ROAD, Drive, route

from risam_ros.mapping import Status


def assert_is_sound(solved, metres=0.1):
    assert solved.metres < metres
    assert solved.verdicts.count(Status.ACCEPTED) > 0.9 * len(solved.verdicts)
    assert not solved.snapshot.doubts and len(solved.snapshot.notes) == len(solved.found)


@pytest.mark.parametrize(("planar", "late_s"), [(False, 0.35), (True, -0.5), (True, 18.0), (True, -3.0)])
def test_a_delay_is_named_and_mended(planar, late_s):
    drive = Drive(route(ROAD, lambda _: 1.5))
    solved = drive.solved(fixes=drive.fixes(late_s), planar=planar)
    assert solved.value("gnss.delay") == pytest.approx(late_s, abs=0.04)
    assert list(solved.found) == ["fix_delay"]
    assert ("whole seconds" in solved.found["fix_delay"]) == late_s.is_integer()
    assert_is_sound(solved)


@pytest.mark.parametrize(("planar", "antenna"), [(False, (0.7, 0, 1.0)), (True, (-0.4, 0.6, 0.5))])
def test_a_lever_arm_is_named_but_not_its_height_on_flat_ground(planar, antenna):
    drive = Drive(route(ROAD, lambda _: 1.5), seed=1)
    solved = drive.solved(fixes=drive.fixes(antenna=antenna), planar=planar)
    assert solved.value("gnss.lever_arm") == pytest.approx([*antenna[:2], 0], abs=0.08)
    assert list(solved.found) == ["lever_arm"] and "does not show z" in solved.found["lever_arm"]
    assert_is_sound(solved)


def test_a_long_lever_arm_shows_even_in_fixes_that_are_good_to_half_a_metre():
    drive = Drive(route([(40, 90), (25, 90)] * 3, lambda _: 1.5), seed=1)
    solved = drive.solved(fixes=drive.fixes(antenna=(0, 2, 1), sigmas=block.SIGMAS), planar=True)
    assert solved.value("gnss.lever_arm") == pytest.approx([0, 2, 0], abs=0.4)
    assert_is_sound(solved, 0.4)


def test_nothing_is_claimed_at_constant_speed_on_a_straight_road():
    drive = Drive(route([(120, 0)]))
    assert not drive.solved(fixes=drive.fixes(0.5, (1, 0, 0)), planar=True).found


@pytest.mark.parametrize("seed", range(2))
def test_a_receiver_that_only_wanders_is_not_accused(seed):
    positions = block.places(150) + block.wandering(150, block.SIGMAS, 20, seed)
    assert not block.drive(positions, planar=True).mapper.snapshot().notes


def test_stated_values_are_kept_and_with_the_search_off_none_is_found():
    drive = Drive(route(ROAD[:5], lambda _: 1.5), seed=2)
    fixes = drive.fixes(0.4, (0.8, 0, 0))
    stated = drive.solved(fixes=fixes, planar=True, gnss_delay=0.4, gnss_lever_arm="0.8 0 0")
    assert not stated.found
    assert_is_sound(stated)
    assert not drive.solved(fixes=drive.fixes(0.4), planar=True, steady_errors=False).found


def test_a_veer_is_found_from_fixes_alone_and_is_not_laid_to_the_receiver():
    drive = Drive(route([*ROAD, (40, 0)], lambda _: 1.5), seed=3)
    fixes = drive.fixes()[:-30]
    solved = drive.solved(drive.odometry(per_metre=0.008), fixes=fixes, planar=True)
    assert len(solved.found) == 1 and np.isin(list(solved.found), ["veer_per_metre", "veer_per_second"]).all()
    assert_is_sound(solved, 0.3)


@pytest.mark.parametrize("seed", range(4))
def test_honest_fixes_that_come_only_now_and_then_are_all_used_with_no_warning(seed):
    legs = [(40, 90), (25, 90)] * 2
    drive = Drive(route([*legs * 3, (15, 0)], lambda _: 2.5), seed)
    fixes = [
        fix for index, fix in enumerate(drive.fixes(every=2)) if index % (len(route(legs, lambda _: 2.5)) // 2) < 12
    ]
    solved = drive.solved(fixes=fixes, planar=True)
    assert solved.all_accepted and not solved.snapshot.notes and not solved.snapshot.doubts
