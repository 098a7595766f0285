from dataclasses import replace

import numpy as np
import pytest
from mapping.robot import GOOD_M, LAP, STEP_NS, Run, flat, loop, odometry, stamp, true_loops, truth

from risam_ros.mapping import Fault, Odometry, Status


def set_back(*steps):
    """The stamp of each message, for steps given as the message's number and the seconds."""
    return lambda index: stamp(index) - sum(round(seconds * 1e9) for at, seconds in steps if index >= at)


def drive(stamp_of, count, speed=6.0):
    return [Odometry(stamp_of(n), flat(n * speed / 10)) for n in range(count)]


@pytest.mark.parametrize(
    "steps", [[(50, 0.25)], [(50, 0.7)], [(50, 1.5)], [(50, 2.000000007)], [(150, 30)], [(50, 3), (60, 1.5), (150, 2)]]
)
def test_a_clock_that_is_set_back_costs_no_pose_and_the_times_still_ascend(steps):
    stamp_of = set_back(*steps)
    run = Run(drive(stamp_of, 500))
    np.testing.assert_allclose(run.poses[:, 0], 0.6 * np.arange(500), atol=1e-6)
    stamps = [keyframe.stamp_ns for keyframe in run.keyframes]
    assert (np.diff(np.array(stamps) / 1e9) > 0).all() and stamps[-1] == stamp_of(499)
    assert run.segments == 1 and not run.said(Fault.DOUBTFUL_STEP)
    assert sum("clock was set back" in text for text in run.said(Fault.STAMP)) == len(steps)


def test_a_parked_robot_keeps_its_map():
    stamp_of, moving = set_back((130, 2.5)), odometry(100)
    run = Run(moving, [replace(moving[-1], stamp_ns=stamp_of(n)) for n in range(100, 200)])
    np.testing.assert_array_equal(run.poses, Run(moving).poses)


def test_loops_sent_meanwhile_go_to_where_the_robot_is_and_one_from_a_time_that_came_twice_is_refused():
    stamp_of, loops = set_back((LAP + 55, 4)), [*true_loops(), loop(LAP + 30, 2 * LAP - 1)]
    run = Run()
    for n, message in enumerate(odometry()):
        sent = [each for each in loops if each.to_stamp_ns == stamp(n)]
        run.feed([replace(message, stamp_ns=stamp_of(n))], (replace(each, to_stamp_ns=stamp_of(n)) for each in sent))
    assert run.verdicts == [Status.ACCEPTED] * len(true_loops()) + [Status.REFUSED]
    assert np.linalg.norm(run.poses[-1, :3] - truth(2 * LAP - 1).translation()) < GOOD_M + 0.5


@pytest.mark.parametrize(
    "again",
    [odometry(300)[280:], [replace(m, stamp_ns=m.stamp_ns + 200 * STEP_NS) for m in odometry(20)]],
    ids=["a bag that seeks", "a simulator that is reset"],
)
def test_poses_that_go_back_with_the_time_begin_a_new_map(again):
    assert Run(odometry(300), again).said(Fault.NEW_MAP)


def test_a_burst_of_delayed_messages_is_no_step_of_the_clock():
    messages = drive(stamp, 60)
    run = Run(messages[:30], messages[36:38], messages[30:36], messages[38:])
    assert (np.diff(run.poses[:, 0]) > 0).all() and run.segments == 1
