import numpy as np
import pytest
from mapping.robot import Run, false_loops, odometry, true_loops

from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.solving import thinning
from risam_ros.mapping.solving.estimator import Estimator
from risam_ros.mapping.solving.thinning import MOST_LINES, MOST_POSES, NEWEST, simplified, thinned_lines


def test_a_thinned_day_in_aisles_keeps_every_corner_and_the_ends_of_each_segment():
    rng = np.random.default_rng(0)
    legs = rng.choice([10, 40], 7000)
    directions = np.eye(3)[np.arange(len(legs)) % 2] * rng.choice([-0.5, 0.5], (len(legs), 1))
    steps = np.repeat(directions, legs, axis=0)
    points = np.cumsum(steps + rng.normal(0, 0.005, steps.shape), axis=0)
    kept = simplified(points, (np.arange(len(points)) >= 1003).astype(int), MOST_POSES - 2 * NEWEST)
    assert len(kept) == MOST_POSES - 2 * NEWEST and {0, 1002, 1003, len(points) - 1} <= set(kept.tolist())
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
