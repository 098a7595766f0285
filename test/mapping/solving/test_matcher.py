"""What a scan matcher gives: no covariances, and false loops with the right heading, alone and in runs."""

from dataclasses import replace

import gtsam
import pytest
from mapping.robot import Run
from mapping.solving.tour import LAP, Tour, stamp

from risam_ros.mapping import Fault
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3


def slid(loop, metres):
    return replace(loop, pose=from_gtsam(to_pose3(loop.pose).compose(gtsam.Pose3(gtsam.Rot3(), [metres, 0, 0]))))


@pytest.mark.parametrize("planar", [False, True])
@pytest.mark.parametrize("run_length", [1, 4])
def test_near_misses_stay_out_and_do_not_widen_the_noise(run_length, planar):
    tour = Tour(run_length, laps=2.2, drift=(0.01, 0.002, 1e-9), loop_sigmas=(0.02, 0.003, 1e-9))
    loops = tour.true_loops(2, stated=False)
    offsets = (tour.rng.uniform(0.7, 3, len(loops)) * (tour.rng.random(len(loops)) < 0.4)).repeat(run_length)
    given = [slid(loop, metres) for loop, metres in zip(loops, offsets, strict=False)]
    snapshot = tour.mapped(given, planar=planar)
    is_in = [status.status.name == "ACCEPTED" for status in snapshot.loops]
    assert not any(accepted and metres for accepted, metres in zip(is_in, offsets, strict=False))
    assert sum(is_in) > 0.9 * (offsets[: len(loops)] == 0).sum()
    assert snapshot.learnt["odometry.translation_sigma"] < 0.025 and snapshot.slips == ()


def test_pauses_that_loops_have_shown_to_be_harmless_let_no_false_loop_in():
    tour = Tour(laps=2.2)
    true = tour.true_loops(2, unseen=range(2 * LAP - 20, 3 * LAP))
    false = slid(tour.loop(10, 2 * LAP + 10), 2)

    # The robot stands for 20 s, unheard, on the first lap and again before the false loop.
    stamps = {stamp(i): stamp(i) + 20 * 10**9 * ((i > 50) + (i > 2 * LAP)) for i in range(len(tour.steps) + 1)}
    fields = ("stamp_ns", "from_stamp_ns", "to_stamp_ns")
    stream = tour.stream([*true, false])
    run = Run(replace(m, **{f: stamps[getattr(m, f)] for f in fields if hasattr(m, f)}) for m in stream)
    assert len(run.said(Fault.DOUBTFUL_STEP)) == 2
    assert [status.status.name for status in run.mapper.snapshot().loops] == ["ACCEPTED"] * len(true) + ["REJECTED"]
