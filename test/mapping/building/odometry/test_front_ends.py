"""Noisy front ends on several routes, with true and false loops, and default settings."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from mapping.robot import Run, flat
from mapping.world import ROUTES, World, as_they_happen, front_ends

from risam_ros.mapping import Fault, Status
from risam_ros.mapping.model.geometry import from_gtsam, swap_blocks, to_pose3


def assert_right(world, run):
    """Every verdict is right, and the map is several times better than the drift of flawless odometry."""
    snapshot, odometry = run.mapper.snapshot(), world.odometry()
    judged = [status for status in snapshot.loops if status.status is not Status.REPEATED]
    assert [s.accepted for s in judged] == [world.is_true(s) for s in judged] and len(judged) > 10
    drift = world.error([m.stamp_ns for m in odometry], np.array([m.pose[:3] for m in odometry]))
    assert world.error([k.stamp_ns for k in snapshot.keyframes], run.poses[:, :3]) < drift / 4


@pytest.mark.parametrize("route", ROUTES)
def test_a_drifting_run_is_mended_and_raises_no_warning(route):
    world = World(route)
    run = Run(as_they_happen(world.odometry(), world.loops()))
    assert_right(world, run)
    assert all(notice.expected for notice in run.notices)


@pytest.mark.parametrize("name", front_ends(World("corridors", rate_hz=1)))
def test_each_known_front_end_gives_the_right_map(name):
    world = World("corridors", loops=20, rate_hz=2)
    assert_right(world, Run(front_ends(world)[name]))


def jumped(world, by):
    messages, at = world.odometry(), round(0.7 * world.lap)
    return messages[:at] + world.odometry(at, start=to_pose3(messages[at].pose).compose(to_pose3(by)))


def jump_after_a_dropout(world):
    messages = jumped(world, flat(0, 8))
    return messages[:50] + messages[90:], range(50, 90)


def jump_after_two_stamps_close_together(world):
    messages = jumped(world, flat(0, 20))
    messages[50] = replace(messages[50], stamp_ns=messages[49].stamp_ns + 1000)
    return messages, ()


def blind(world, start=None, meanwhile=None):
    """Silent for 6 s, and then back at `start`, or else at the pose that it had."""
    messages, at = world.odometry(), round(0.7 * world.lap)
    unseen = range(at, at + round(6 * world.route.rate_hz))
    between = [replace(messages[index], pose=meanwhile) for index in unseen if meanwhile]
    after = world.odometry(unseen.stop, start=to_pose3(start or messages[at - 1].pose))
    return messages[:at] + between + after, unseen


FAULTS = {
    "a shift too short for a jump": (lambda world: (jumped(world, flat(0, 1.2)), ()), Fault.DOUBTFUL_STEP),
    "a turn too small for a jump": (lambda world: (jumped(world, flat(0, 0, 0.6)), ()), Fault.DOUBTFUL_STEP),
    "silent, then on from the same pose": (blind, Fault.DOUBTFUL_STEP),
    "NaN, then on from the same pose": (lambda world: blind(world, meanwhile=(math.nan,) * 7), Fault.DOUBTFUL_STEP),
    "a restart beside the origin": (lambda world: blind(world, flat(0.01, 0, 0.002)), Fault.NEW_SEGMENT),
    "a restart first heard a metre on": (lambda world: blind(world, flat(1, 0, 0.1)), Fault.NEW_SEGMENT),
    "a jump after a dropout": (jump_after_a_dropout, Fault.NEW_SEGMENT),
    "a jump after two stamps close together": (jump_after_two_stamps_close_together, Fault.NEW_SEGMENT),
}


@pytest.mark.parametrize("name", FAULTS)
def test_odometry_that_is_no_motion_is_reported_and_undone_by_loops(name):
    world, (make, fault) = World("drone", loops=20, rate_hz=12), FAULTS[name]
    messages, unseen = make(world)
    run = Run(as_they_happen(messages, world.loops(unseen=unseen)))
    assert_right(world, run)
    assert len(run.said(fault)) == 1


def test_uneven_stamps_lost_messages_and_jitter_are_all_motion():
    world, rng = World("corridors"), np.random.default_rng(0)
    first, *rest, last = world.odometry()
    uneven = [
        replace(
            m,
            stamp_ns=m.stamp_ns + int(rng.integers(-45_000_000, 45_000_000)),
            pose=from_gtsam(to_pose3(m.pose).compose(to_pose3(flat(*rng.normal(0, [0.03, 0.03, 0.01]))))),
        )
        for m in rest
        if rng.random() > 0.3
    ]
    run = Run(as_they_happen([first, *uneven, last], world.loops()))
    assert_right(world, run)
    assert all(notice.expected for notice in run.notices)


COVARIANCES = {
    "constant": lambda stated, index: np.eye(6) * 0.01,
    "tiny": lambda stated, index: np.eye(6) * 1e-9,
    "huge": lambda stated, index: np.eye(6) * 9999,
    "huge off the plane": lambda stated, index: stated + np.diag([0, 0, 1e6, 1e6, 1e6, 0]),
    "rotation first": lambda stated, index: swap_blocks(stated),
    "cumulative": lambda stated, index: stated * index / 5,
}


@pytest.mark.parametrize("kind", COVARIANCES)
def test_the_map_is_right_whatever_covariance_its_edges_and_loops_state(kind):
    world = World("corridors", rate_hz=2)
    run = Run(replace(e, covariance=COVARIANCES[kind](world.loop_covariance, e.key_to)) for e in world.edges())
    assert_right(world, run)
    assert run.segments == 1


def overstated(seed, variance):
    world = World("corridors", seed, rate_hz=2)
    return world, Run(replace(edge, covariance=np.eye(6) * variance) for edge in world.edges()).mapper.snapshot()


@pytest.mark.parametrize("seed", [*range(7), 40, 44, 59, 91, 195])
def test_stated_drift_that_lets_anything_fit_keeps_no_false_loop_and_is_told_with_its_factor(seed):
    """In the later worlds, the false loops first bend the map until its noise seems to be near the stated."""
    world, snapshot = overstated(seed, 0.1)
    (text,) = [note.text for note in snapshot.notes if note.cause == "noise"]
    assert float(re.search(r"about (\S+) times", text)[1]) < 0.1
    assert all(status.accepted == world.is_true(status) for status in snapshot.loops) and snapshot.doubts == ()
