import numpy as np
import pytest
from mapping.robot import Run, false_loops, odometry, true_loops

from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.model.records import Keyframe
from risam_ros.mapping.solving import thinning
from risam_ros.mapping.solving.estimator import Estimator
from risam_ros.mapping.solving.graph import Graph
from risam_ros.mapping.solving.thinning import MOST_LINES, NEWEST, PathThinner, thinned_lines


def test_a_thinned_patrol_of_aisles_keeps_every_corner_and_the_ends_of_each_segment(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_POSES", 2000)
    monkeypatch.setattr(thinning, "NEWEST", 100)
    rng = np.random.default_rng(0)
    legs = rng.choice([10, 40], 700)
    directions = np.eye(3)[np.arange(len(legs)) % 2] * rng.choice([-0.5, 0.5], (len(legs), 1))
    steps = np.repeat(directions, legs, axis=0)
    steps += rng.normal(0, 0.005, steps.shape)
    graph = Graph()
    watched = PathThinner(graph)
    for i, step in enumerate(steps):
        covariance = None if i in (0, 1003) else np.eye(6)
        graph.add(Keyframe(i, i, None, i - 1 if i else None, (*step, 0, 0, 0, 1), covariance))
        if i % 777 == 0:
            assert len(watched.ids()) <= 2000
    kept, points = watched.ids(), np.cumsum(steps, axis=0)
    assert 1900 <= len(kept) <= 2000 and {0, 1002, 1003, len(points) - 1} <= set(kept.tolist())
    np.testing.assert_array_equal(PathThinner(graph).ids(), kept)
    drawn = np.column_stack([np.interp(np.arange(len(points)), kept, axis) for axis in points[kept].T])
    assert np.linalg.norm(drawn - points, axis=1).max() < 0.5


@pytest.mark.parametrize("count", [0, 7, MOST_LINES, MOST_LINES + 1, 100_000])
def test_lines_are_thinned_only_past_the_limit_and_never_the_newest(count):
    lines = thinned_lines(np.arange(count))
    assert len(lines) == count if count <= MOST_LINES else MOST_LINES / 2 < len(lines) <= MOST_LINES
    assert set(range(count)[-NEWEST:]) <= set(lines.tolist()) and (np.diff(lines) > 0).all()


def test_a_thinned_outline_is_bounded_and_shows_the_poses_of_the_whole_map(monkeypatch):
    monkeypatch.setattr(thinning, "MOST_POSES", 40)
    monkeypatch.setattr(thinning, "NEWEST", 5)
    stream, builder = odometry() + true_loops() + false_loops(), GraphBuilder(Settings())
    for item in stream:
        builder.add(item)
    start, *records = builder.take().records
    estimator = Estimator(start)
    for record in records:
        estimator.extend([record])
        estimator.work()
        outline = estimator.outline()
        assert len(outline.poses) == estimator.size if estimator.size <= 40 else 35 <= len(outline.poses) < 40
    whole = Run(stream)
    ids = np.searchsorted([keyframe.stamp_ns for keyframe in whole.keyframes], outline.stamps_ns)
    assert ids[0] == 0 and ids[-5:].tolist() == list(range(95, 100))
    np.testing.assert_array_equal(outline.poses, whole.poses[ids])
    assert (len(outline.accepted), len(outline.rejected)) == (2 * len(true_loops()), 2 * len(false_loops()))
