import numpy as np
import pytest
from mapping.gnss import block
from mapping.robot import odometry, true_loops

from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.solving.estimator import Estimator


def solved(inputs, **settings):
    builder = GraphBuilder(Settings(**settings))
    for item in inputs:
        builder.add(item)
    start, *records = builder.take().records
    estimator = Estimator(start)
    estimator.extend(records)
    estimator.work()
    return estimator


def sigmas_of(estimator):
    return np.sqrt(estimator.covariance_of(estimator.size - 1).diagonal())


@pytest.mark.parametrize("algorithm", ["default", "paper"])
@pytest.mark.parametrize("planar", [False, True])
def test_the_pose_grows_uncertain_with_the_drive_and_loops_make_it_certain_again(planar, algorithm):
    short, long, closed = (
        sigmas_of(solved(inputs, planar=planar, algorithm=algorithm))
        for inputs in (odometry(30), odometry(230), odometry(230) + true_loops()[:2])
    )
    metres = 29 * 0.1414
    assert short[0] == pytest.approx(0.05 * metres**0.5, rel=0.15) and short[5] < short[0] / 2
    assert (long[[0, 1, 5]] > 2 * closed[[0, 1, 5]]).all() and (long[[0, 1, 5]] > 2 * short[[0, 1, 5]]).all()
    assert closed[2:5].any() != planar


def test_with_gnss_the_covariance_is_that_on_the_earth_and_covers_the_error():
    positions = block.places(40) + block.white(40)
    estimator = solved(block.messages(positions), odometry_covariance="step", odometry_jump_distance=0)
    assert block.error(estimator.snapshot(), axes=2) < sigmas_of(estimator)[:2].max() < 5
    assert np.sqrt(estimator.covariance_of(0)[0, 0]) > 0.05
