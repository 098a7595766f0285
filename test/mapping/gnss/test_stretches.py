from dataclasses import replace

import numpy as np
import pytest
from gtsam import Pose3, Rot3
from mapping import kitti
from mapping.gnss import block
from mapping.robot import Run, flat
from mapping.steady.drive import Drive, route

from risam_ros.mapping import Fault, Status
from risam_ros.mapping.gnss.georeference import IN_A_BAD_STRETCH
from risam_ros.mapping.gnss.stretches import REVISED, Stretches
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3

COUNT, LENGTH = 110, 35
TRUE = block.places(COUNT)
FAULTS = {
    "scattered about one place": lambda true: true.mean(axis=0) + block.white(LENGTH, [5, 5, 8]),
    "drifting about one place": lambda true: true[0] + block.wandering(LENGTH, [6, 6, 8], 15),
    "frozen": lambda true: true[0],
    "offset": lambda true: true + np.array([8, -6, 3]) + block.white(LENGTH),
}


def with_fault(name, first):
    positions = TRUE + block.white(COUNT, seed=3)
    positions[first : first + LENGTH] = FAULTS[name](TRUE[first : first + LENGTH])
    return positions


def graded(positions, track, sigmas=block.SIGMAS):
    stretches = Stretches(planar=False)
    for fix, place in zip(block.fixes(positions, sigmas), track, strict=True):
        stretches.add(fix, place)
    return stretches.grades()


@pytest.mark.parametrize("first", [0, 40, COUNT - LENGTH], ids=["start", "middle", "end"])
@pytest.mark.parametrize("name", FAULTS)
def test_a_bad_stretch_is_left_out_as_a_whole(name, first):
    bad = np.isin(range(COUNT), range(first, first + LENGTH))
    assert np.count_nonzero(graded(with_fault(name, first), TRUE).left_out != bad) <= LENGTH / 5


def test_a_start_indoors_does_not_bend_the_map_and_the_user_has_the_last_word():
    run = block.drive(with_fault("scattered about one place", 0))
    snapshot = run.mapper.snapshot()
    assert [status.id for status in snapshot.loops if status.status is Status.REJECTED] == list(range(LENGTH))
    assert block.error(snapshot) < 1
    assert len(run.said(Fault.GNSS)) == 1
    assert run.mapper.override(5, True).statuses[-1].status is Status.ACCEPTED
    assert run.mapper.override(5, None).statuses[-1].reason == IN_A_BAD_STRETCH


def test_fixes_that_were_accepted_are_taken_back_when_their_stretch_proves_bad():
    run = block.drive(with_fault("offset", 0), planar=True)
    assert any(status.accepted for status in run.statuses if status.id == 5)
    assert run.verdicts == [Status.REJECTED] * LENGTH + [Status.ACCEPTED] * (COUNT - LENGTH)
    assert block.error(run.mapper.snapshot(), axes=2) < 1


def test_a_map_loses_its_datum_with_the_last_of_its_fixes():
    run = block.drive(TRUE[np.minimum(range(70), 25)] + 3 * block.white(70), planar=True)
    assert any("latitude" in text for text in run.said(Fault.FRAME))
    assert run.mapper.snapshot().datum is None
    assert np.allclose(run.poses[:, :3], [keyframe.dead_reckoned[:3] for keyframe in run.keyframes], atol=0.05)


def test_a_receiver_that_always_claims_too_much_is_used_at_its_real_noise():
    true = block.places(REVISED + 40)
    grades = graded(true + block.white(len(true)), true, block.SIGMAS / 8)
    assert not grades.left_out.any()
    assert np.allclose(grades.white, 8, rtol=0.3)


def test_noise_is_told_from_wander():
    noisy, slow = (graded(TRUE + e, TRUE) for e in (block.white(COUNT), block.wandering(COUNT, block.SIGMAS, 60)))
    assert (noisy.white >= noisy.wander).all()
    assert (slow.wander > 2 * slow.white).all()


@pytest.mark.parametrize("scale", [0.9, 1.1])
def test_odometry_of_the_wrong_scale_is_not_held_against_an_exact_receiver(scale):
    grades = graded(TRUE + block.white(COUNT) / 25, TRUE * scale, block.SIGMAS / 25)
    assert not grades.left_out.any()
    assert grades.white.max() < 1.5


def test_a_wrong_turn_of_the_odometry_does_not_lock_good_fixes_out():
    odometry = block.odometry(70)
    pivot = to_pose3(odometry[30].pose)
    wrong = pivot * to_pose3(flat(0, yaw=0.6)) * pivot.inverse()
    odometry[30:] = [replace(message, pose=from_gtsam(wrong * to_pose3(message.pose))) for message in odometry[30:]]
    messages = kitti.in_time_order(odometry, block.fixes(TRUE[:70] + block.white(70) / 5, block.SIGMAS / 5))
    run = Run(messages, odometry_covariance="step", odometry_jump_distance=0, planar=True)
    assert run.verdicts[-10:].count(Status.ACCEPTED) >= 9
    assert block.error(run.mapper.snapshot(), axes=2) < 2
    [slip] = run.mapper.snapshot().slips
    assert slip.from_stamp_ns <= block.stamp(31) and slip.to_stamp_ns >= block.stamp(30)
    assert not run.mapper.snapshot().notes


@pytest.mark.parametrize(("seed", "length"), [(0, 30), (1, 60)])
def test_an_offset_that_begins_after_a_gap_is_not_taken_for_two_slips(seed, length):
    drive = Drive(route([(40, 90), (25, 90)] * 3), seed)
    good, afloat = drive.fixes(), Drive([Pose3(Rot3(), [2, 2, 0]) * pose for pose in drive.truth]).fixes()
    afloat = [replace(fix, covariance=np.diag([0.04, 0.04, 0.16])) for fix in afloat[65 : 65 + length]]
    solved = drive.solved(fixes=[*good[:50], *afloat, *good[65 + length :]], planar=True)
    assert solved.verdicts[50 : 50 + length] == [Status.REJECTED] * length
    assert solved.metres < 0.2 and not solved.snapshot.doubts and not solved.found
