from dataclasses import replace

import numpy as np
import pytest
from mapping.robot import Run, flat, odometry, stamp

from risam_ros.mapping import Fault, Odometry, Settings, Transform
from risam_ros.mapping.building.builder import GraphBuilder

ONE, OTHER = odometry(), odometry(drift=-1.0)


def warnings_of(inputs):
    builder = GraphBuilder(Settings())
    for item in inputs:
        builder.add(item)
    return [notice.text for notice in builder.take().notices if notice.fault is Fault.TWO_SOURCES]


def as_link(message):
    return Transform("odom", "base_link", message.pose, message.stamp_ns)


@pytest.mark.parametrize(
    "messages",
    [
        [(ONE, OTHER)[n % 2][n] for n in range(len(ONE))],
        [(ONE, OTHER)[n % 5 == 0][n] for n in range(len(ONE))],
        [message for pair in zip(ONE, OTHER, strict=True) for message in pair],
        [Odometry(stamp(n), flat(0, 7.0 * (n % 3 == 0))) for n in range(200)],
    ],
    ids=["in turn", "one slower", "with the same stamps", "far apart at a standstill"],
)
def test_two_publishers_of_the_odometry_are_named_once(messages):
    (warning,) = warnings_of(messages)
    assert "two publishers alternate in the odometry" in warning


def test_two_publishers_of_its_link_in_tf_are_named_and_the_map_is_not_touched():
    run = Run(item for a, b in zip(ONE, OTHER, strict=True) for item in (a, as_link(a), as_link(b)))
    assert "link in TF" in run.said(Fault.TWO_SOURCES)[0]
    np.testing.assert_array_equal(run.poses, Run(ONE).poses)


def jittered(sigma):
    rng = np.random.default_rng(0)
    return [Odometry(stamp(n), flat(0.05 * n, rng.normal(0, sigma))) for n in range(3000)]


@pytest.mark.parametrize(
    "messages",
    [
        [item for message in ONE for item in (message, as_link(message))],
        odometry(4000)[::20],
        jittered(0.03),
        jittered(0.3),
        [replace(ONE[n - n % 3], stamp_ns=stamp(n)) for n in range(len(ONE))],
        [ONE[n ^ 1] for n in range(len(ONE))],
    ],
    ids=["sound", "sparse on a curve", "noisy", "very noisy", "poses repeated", "out of order"],
)
def test_one_publisher_is_never_taken_for_two(messages):
    assert warnings_of(messages) == []
