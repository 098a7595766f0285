"""Properties of the whole layer, under seeded abuse."""

import math
import random
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from mapping.robot import Run, edges, false_loops, loop_edge, odometry, stamp, true_loops

from risam_ros.mapping import Edge, Fix, InitialPose, Loop, Mapper, Odometry, Settings, Status, Transform, Unreadable
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal.record_text import decode, encode
from risam_ros.mapping.model.records import AttachedLoop, NewMap
from risam_ros.mapping.solving.estimator import Estimator

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=40, phases=[Phase.generate])
numbers = st.sampled_from([0.0, 1.0, -1.0, 0.3, 1e-300, 1e7, 1e300, math.nan, math.inf])
poses = st.tuples(*[numbers] * 7) | st.tuples(*[st.floats(-3, 3)] * 7)
matrices = (
    st.none() | st.lists(numbers, min_size=6, max_size=6).map(np.diag) | numbers.map(lambda x: np.full((6, 6), x))
)
stamps = st.integers(-5, 130).map(stamp) | st.sampled_from([0, -1, 2**31 * 10**9])
keys = st.integers(0, 25) | st.just(2**64 - 1)
frames = st.sampled_from(["", "/", "odom", "map", "base_link", "/camera"])
junk = st.one_of(
    st.builds(Odometry, stamps, poses, matrices, frames, frames),
    st.builds(Loop, stamps, stamps, poses, matrices, frames),
    st.builds(Edge, keys, keys, poses, matrices, st.booleans(), stamps),
    st.builds(Fix, stamps, numbers, numbers, numbers, st.none(), frames, st.booleans()),
    st.builds(InitialPose, stamps, poses, matrices, frames),
    st.builds(Transform, frames, frames, poses),
    st.just(Unreadable("edge", "unknown type")),
)
JUDGED = (Status.ACCEPTED, Status.REJECTED)


def is_judged(item):
    return isinstance(item, Loop | Fix) or (isinstance(item, Edge) and item.is_loop)


def interleaved(rng, *streams):
    """Any order that keeps each topic's own."""
    turns = [iter(stream) for stream in streams]
    picks = [turn for turn, stream in zip(turns, streams, strict=True) for _ in stream]
    rng.shuffle(picks)
    return [next(turn) for turn in picks]


@seeded
@given(st.lists(junk, max_size=25), st.integers(0, 2**32), st.sampled_from([0, 3, 1000]), st.booleans())
def test_shuffled_repeated_and_malformed_messages_crash_nothing_and_lose_nothing(extra, seed, disorder, planar):
    rng = random.Random(seed)
    good = odometry(120) + true_loops()[:2] + false_loops() + edges(20) + [loop_edge(0, 15)]
    good += rng.sample(good, 20)
    good = [item for _, item in sorted(enumerate(good), key=lambda pair: pair[0] + rng.uniform(0, disorder))]
    stream = interleaved(rng, good, extra)

    builder, mapper = GraphBuilder(Settings(planar=planar)), Mapper(Settings(planar=planar))
    kept, keyframes, answers = set(), set(), set()
    records = builder.take().records
    for step, item in enumerate(stream):
        builder.add(item)
        new, report = builder.take().records, mapper.add(item)
        for record in new:
            if isinstance(record, NewMap):
                records, kept, keyframes = [], set(), set()
            records.append(record)
        assert not is_judged(item) or {s.id for s in report.statuses} - answers, "every loop gets a verdict"
        answers |= {status.id for status in report.statuses}
        kept |= {s.id for s in report.statuses if s.status in JUDGED and s.id >= records[0].first_id}
        if step % 20 == 0 or step == len(stream) - 1:
            snapshot = mapper.snapshot()
            now = {(k.id, k.key, k.dead_reckoned) for k in snapshot.keyframes}
            assert keyframes <= now and kept <= {s.id for s in snapshot.loops if s.status in JUDGED}
            assert np.isfinite([k.pose for k in snapshot.keyframes]).all()
            keyframes = now

    restored = Mapper.from_records([decode(*encode(record)) for record in records]).snapshot()
    assert restored.keyframes == snapshot.keyframes


@pytest.mark.parametrize("seed", range(4))
def test_the_answer_does_not_depend_on_how_the_topics_interleave(seed):
    loops = sorted(true_loops() + false_loops(), key=lambda m: m.to_stamp_ns)
    malformed = [replace(m, pose=(math.nan,) * 7) for m in odometry(10)]
    run, orderly = Run(interleaved(random.Random(seed), odometry(), loops, malformed)), Run(odometry(), loops)
    assert run.verdicts == orderly.verdicts
    np.testing.assert_allclose(run.poses[:, :3], orderly.poses[:, :3], atol=0.01)


@pytest.mark.parametrize("budget_ms", [0.0, 0.5])
def test_a_smaller_budget_gives_exactly_the_same_answer(budget_ms):
    stream = odometry(130) + false_loops() + true_loops() + odometry(first=130)
    builder = GraphBuilder(Settings())
    for item in stream:
        builder.add(item)
    start, *records = builder.take().records
    estimator, turns = Estimator(start), 0
    estimator.extend(records)
    while estimator.backlog:
        estimator.work(budget_ms)
        turns += 1
        estimator.outline()
    assert turns > 10
    assert tuple(estimator.snapshot().keyframes) == Run(stream).keyframes


def test_past_the_limit_of_the_solvers_backlog_loops_are_refused():
    builder = GraphBuilder(Settings(limits_backlog=10))
    builder.backlog = 10
    builder.add(true_loops()[0])
    [status] = builder.take().statuses
    assert status.status is Status.REFUSED and "limits.backlog" in status.reason


def test_a_loop_that_once_stopped_the_solver_is_refused_and_the_rest_are_solved():
    builder = GraphBuilder(Settings())
    for item in odometry() + true_loops()[:3]:
        builder.add(item)
    start, *records = builder.take().records
    estimator = Estimator(start, quarantine={1})
    estimator.extend(records)
    estimator.work()
    assert [s.status for s in estimator.snapshot().loops] == [Status.ACCEPTED, Status.REFUSED, Status.ACCEPTED]


def test_loops_freed_by_one_pose_can_be_attached_later_and_keep_their_order():
    builder, loops = GraphBuilder(Settings()), true_loops()
    for item in loops[:-1] + odometry() + loops[-1:]:
        builder.add(item, limit_s=0.0)
    assert builder.due == len(loops)
    builder.attach_due()
    assert [r.id for r in builder.take().records if isinstance(r, AttachedLoop)] == list(range(len(loops)))
