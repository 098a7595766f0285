"""A variable's covariance is that of a batch solve, wherever the solver keeps the variable."""

import sys

import gtsam
import numpy as np
import pytest
from gtsam.symbol_shorthand import L
from solver.scenes import add, farthest
from solver.screened.laps import Laps, Played, Sigmas

from risam_ros import InvalidValueError, RiSAMParams, UnknownIdError
from risam_ros.solver.screened.smoothing import window
from risam_ros.solver.variables import factor_graph


def assert_as_batch(played, factors, keys, within=0.03):
    """In every direction. It is not exact, as the two are not linearised at quite the same point."""
    solver = played.solver
    before = solver.estimate()
    marginals = gtsam.Marginals(factor_graph([played.laps.prior, *played.laps.steps, *factors]), before)
    for key in keys:
        ratios = np.linalg.eigvals(np.linalg.solve(marginals.marginalCovariance(key), solver.marginal_covariance(key)))
        np.testing.assert_allclose(ratios.real, 1, atol=within, err_msg=f"key {key}")
    assert farthest(solver.estimate(), before) < 1e-12


# GTSAM 4.3a1's Jacobians are approximate.
WITHIN = 0.03 if sys.version_info >= (3, 11) else 0.04


@pytest.mark.parametrize(("params", "within"), [(None, WITHIN), (RiSAMParams.paper(), 0.1)], ids=["default", "paper"])
@pytest.mark.parametrize("spatial", [False, True])
def test_of_poses_at_loops_between_them_and_after_the_last(spatial, params, within):
    laps = Laps(lap=40, spatial=spatial)
    # The paper's kernel leaves full weight only to a loop that fits.
    best = laps.optimum([laps.measured(key, key + 40) for key in (3, 14, 25)])
    at = best.atPose3 if spatial else best.atPose2
    true, false = [laps.factor(a, a + 40, at(a).between(at(a + 40))) for a in (3, 14, 25)], laps.false_loops(2)
    played = Played(laps, true + false, params=params)
    assert played.solver.outliers() == played.ids(false)
    assert_as_batch(played, true, range(len(laps.truth)), within)


def test_with_odometry_alone():
    assert_as_batch(Played(Laps(lap=20), []), [], [0, 1, 17, 39])


def test_of_a_landmark():
    laps, point = Laps(lap=30), np.array([1.0, 2.0])
    played, noise = Played(laps, []), Sigmas([0.01, 0.1])
    sightings = [
        gtsam.BearingRangeFactor2D(key, L(0), laps.truth[key].bearing(point), laps.truth[key].range(point), noise)
        for key in (5, 20, 41)
    ]
    add(played.solver, sightings, {L(0): point}, True)
    assert_as_batch(played, sightings, [L(0), 5, 12, 59])


def test_of_the_frozen_past_which_stays_frozen(monkeypatch):
    monkeypatch.setattr(window, "_STRETCH", 40)
    laps = Laps(lap=200, laps=1, drift=(0.02, 0.001))
    loops = [laps.measured(key - 4, key) for key in range(4, 195, 2)]
    played = Played(laps, loops)
    tree = played.solver._engine._smoother.tree
    assert played.solver.outliers() == [] and 10 not in tree
    assert_as_batch(played, loops, [0, 10, 11, 100, 190, 191, 199])
    assert 10 not in tree


def test_a_variable_that_has_none_is_named():
    solver = Played(Laps(lap=10), []).solver
    add(solver, [], {L(3): np.zeros(2)})
    with pytest.raises(InvalidValueError, match=r"l3 has no covariance: no factor"):
        solver.marginal_covariance(L(3))
    with pytest.raises(UnknownIdError, match="99"):
        solver.marginal_covariance(99)
