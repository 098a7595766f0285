"""Steady errors through `RiSAM` itself, where steps have no times."""

import gtsam
import numpy as np
import pytest
from solver.screened.laps import Laps, Played, largest_distance

from risam_ros import InvalidParameterError, RiSAM, Steady
from risam_ros.solver.screened.model.axes import IS_ANGLE, free_part
from risam_ros.solver.screened.smoothing import folding

VEERS = {Steady.VEER_PER_METRE, Steady.VEER_PER_SECOND, Steady.TURN_EXCESS}


def veering(rate, **options):
    """Also returns the loops, and the optimum that they would give with no veer."""
    laps = Laps(**options)
    loops = laps.true_loops()
    optimum, half = laps.optimum(loops), gtsam.Pose2(0, 0, rate / 2)
    laps.steps = [laps.factor(*s.keys(), half * s.measured() * half, s.noiseModel()) for s in laps.steps]
    return laps, loops, optimum


def turn_per_step(error, laps):
    amounts = {Steady.VEER_PER_METRE: laps.truth[0].range(laps.truth[1].translation()), Steady.VEER_PER_SECOND: 1}
    return error.value[0] * amounts.get(error.kind, 2 * np.pi / laps.lap)


def test_a_veer_is_still_taken_off_and_fitted_after_folding(monkeypatch):
    monkeypatch.setattr(folding, "_LARGE_TREE", 150)
    monkeypatch.setattr(folding, "is_well_trodden", lambda *_: True)
    laps, loops, optimum = veering(0.015, laps=9)
    played = Played(laps, loops, until=2 * laps.lap)
    (early,) = played.solver.steady_errors()
    (late,) = played.go_on().solver.steady_errors()
    assert played.solver._engine._smoother.places.keys
    assert late.kind in VEERS and late.value != early.value and late.sigma[0] < abs(late.value[0]) / 10
    assert turn_per_step(late, laps) == pytest.approx(0.015, rel=0.2)
    assert played.distance_from(optimum) < 0.3 and not played.solver.outliers()


def test_a_veer_that_is_stated_late_holds_for_the_past_and_can_be_taken_back():
    laps, _, _ = veering(0.01)
    played, sound = Played(laps, []), Played(Laps(), [])
    before = played.solver.estimate()
    played.solver.state_steady_errors({Steady.VEER_PER_SECOND: 0.01})
    assert largest_distance(played.solver.estimate(), sound.solver.estimate()) < 1e-6
    played.solver.state_steady_errors({})
    assert played.distance_from(before) < 1e-6


def test_loops_with_a_free_heading_hold_between_passes_in_opposite_directions():
    laps, free = Laps(), gtsam.noiseModel.Diagonal.Sigmas([0.3, 0.3, 100])
    loops = [laps.factor(key - laps.lap, key, gtsam.Pose2(0, 0, 3.0), free) for key in range(laps.lap, 2 * laps.lap, 2)]
    played = Played(laps, loops)
    assert not played.solver.outliers() and not played.solver.doubts() and not played.solver.steady_errors()
    assert played.distance_from(laps.optimum(loops)) < 0.3


@pytest.mark.parametrize(
    ("stated", "words"),
    [
        ([0.1], "mapping"),
        ({"veer": 0.1}, "no steady error"),
        ({Steady.FIX_DELAY: 0.1}, "no steady error of odometry or loops"),
        ({Steady.LOOP_OFFSET: (1, 2)}, "3 finite numbers"),
        ({Steady.LOOP_DELAY: np.nan}, "1 finite number"),
        ({Steady.TURN_EXCESS: 1}, "below 1"),
    ],
)
def test_a_bad_statement_is_refused(stated, words):
    with pytest.raises(InvalidParameterError, match=words):
        RiSAM().state_steady_errors(stated)


@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_noise_with_a_free_axis_that_is_correlated_with_the_others_stays_a_covariance_at_any_scale(scale):
    covariance = np.array([[[0.04, 0.01, 1.5], [0.01, 0.04, 0.0], [1.5, 0.0, 100.0]]])
    free = free_part(covariance, IS_ANGLE[3])
    assert free[0, 2, 2] > 30 and not free[0, :2].any()
    assert np.linalg.eigvalsh(free + scale * (covariance - free)).min() > 0
