import random
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from mapping.robot import GOOD_M, Run, edges, flat, loop_edge, stamp, truth

from risam_ros.mapping import Edge, Fault, Mapper, Settings, Status
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal.record_text import decode, encode


def second_run(delay):
    """The same keys as `edges`, from a robot that stands still at first."""
    steps = [edges(2)[0].pose] + [flat(0.7)] * 8
    return [replace(e, pose=pose, stamp_ns=e.stamp_ns + delay) for e, pose in zip(edges(10), steps, strict=True)]


def test_shuffled_odometry_edges_give_the_same_path_with_the_same_stamps():
    run, orderly = Run(random.Random(0).sample(edges(40), 39)), Run(edges(40))
    assert [(k.key, k.stamp_ns) for k in run.keyframes] == [(k.key, k.stamp_ns) for k in orderly.keyframes]
    np.testing.assert_allclose(*(np.linalg.norm(r.poses[:, :3] - r.poses[0, :3], axis=1) for r in (run, orderly)), 0.01)


def test_a_false_loop_that_came_between_two_stretches_before_the_edge_that_joins_them_is_thrown_out():
    chain, false = edges(40), replace(loop_edge(3, 28), pose=flat(0))
    assert Run(chain[:15], chain[16:], [false], [chain[15]]).verdicts == [Status.REJECTED]


def test_an_edge_flagged_as_lost_starts_a_segment_that_loops_pull_into_place():
    chain = edges(100)
    chain[40] = replace(chain[40], pose=flat(-6, 3, 2.0), covariance=np.eye(6) * 9999)
    run = Run(chain, [loop_edge(i, i + 51) for i in range(0, 40, 4)])
    assert run.segments == 2 and run.all_accepted and run.said(Fault.NEW_SEGMENT)
    assert np.linalg.norm(run.poses[80, :3] - truth(320).translation()) < 2 * GOOD_M


@pytest.mark.parametrize(
    "again",
    [
        [replace(e, stamp_ns=stamp(900)) for e in edges(30)],
        [replace(e, pose=flat(0.7)) for e in edges(30)],
        second_run(10**11)[4:],
    ],
    ids=["the same steps", "the same stamps", "not from the first key"],
)
def test_edges_that_come_again_change_nothing(again):
    np.testing.assert_array_equal(Run(edges(30), again).poses, Run(edges(30)).poses)


def test_a_front_end_that_begins_its_keys_again_starts_a_segment_and_a_journal_remembers_that():
    builder = GraphBuilder(Settings())
    for edge in edges(30) + second_run(10**11):
        builder.add(edge)
    built = builder.take()
    assert "keys began again" in built.notices[-1].text
    mapper = Mapper.from_records([decode(*encode(record)) for record in built.records])
    assert mapper.add(replace(loop_edge(2, 9), pose=flat(4.9))).statuses[-1].status is Status.ACCEPTED
    assert mapper.add(loop_edge(2, 20)).statuses[-1].status is Status.WAITING
    assert [k.key for k in mapper.snapshot().keyframes] == [*range(30), *range(10)]


def test_keys_that_begin_again_at_an_earlier_time_begin_a_new_map():
    run = Run(edges(30), second_run(-(10**9)))
    assert len(run.keyframes) == 10 and "time went back" in run.said(Fault.NEW_MAP)[0]


def chain(keys, first_second, yaw=0.0):
    return [
        Edge(a, b, flat(0.5, 0, yaw), stamp_ns=stamp(10 * (first_second + n)))
        for n, (a, b) in enumerate(pairwise(keys))
    ]


@pytest.mark.parametrize("second_key", [2, 3, 5, 12])
def test_a_new_run_is_noticed_whatever_its_first_step(second_key):
    old, new = [1, *range(5, 30)], [1, *range(second_key, second_key + 10)]
    run = Run(chain(old, 0), chain(new, 100, yaw=0.05))
    assert [k.key for k in run.keyframes] == old + new and "keys began again" in run.said(Fault.NEW_SEGMENT)[0]


def test_one_step_that_goes_back_among_the_keys_is_no_new_run():
    keys = list(range(0, 40, 2))
    steps = chain(keys, 0)
    run = Run(steps[:10], chain([4, 5], 11), steps[10:])
    assert sorted(k.key for k in run.keyframes) == sorted([*keys, 5]) and run.segments == 1
