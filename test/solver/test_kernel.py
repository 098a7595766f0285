import gtsam
import numpy as np
import pytest

from risam_ros.solver.kernel import next_mu, schedule, sig_cost, sig_weight

RESIDUALS = np.logspace(-2, 4, 200)


@pytest.mark.parametrize("mu", [0.0, 0.12, 0.384, 0.5, 0.9648, 1.0])
@pytest.mark.parametrize("c", [1.0, 3.0])
def test_the_weight_is_the_numerical_derivative_over_the_residual(mu, c):
    r = RESIDUALS[RESIDUALS < 300]
    slope = (sig_cost((r * 1.0001) ** 2, mu, c) - sig_cost((r * 0.9999) ** 2, mu, c)) / (0.0002 * r)
    np.testing.assert_allclose(sig_weight(r**2, mu, c), slope / r, rtol=1e-5)


def test_it_runs_from_a_quadratic_to_gtsams_geman_mcclure():
    kernel = gtsam.noiseModel.mEstimator.GemanMcClure.Create(3.0)
    np.testing.assert_allclose(sig_cost(RESIDUALS**2, 0.0, 3.0), 0.45 * RESIDUALS**2)
    np.testing.assert_allclose(sig_cost(RESIDUALS**2, 1.0, 3.0), [kernel.loss(r) for r in RESIDUALS])
    np.testing.assert_allclose(sig_weight(RESIDUALS**2, 1.0, 3.0), [kernel.weight(r) for r in RESIDUALS])


@pytest.mark.parametrize(("mu", "convex"), [(0.0, True), (0.384, True), (0.5, True), (0.6, False), (1.0, False)])
def test_it_is_convex_at_every_scale_up_to_one_half(mu, convex):
    slopes = sig_weight(RESIDUALS**2, mu, 3.0) * RESIDUALS
    assert bool(np.all(np.diff(slopes) > 0)) == convex


def test_zero_and_huge_residuals_have_finite_weights():
    weights = sig_weight(np.array([[0.0], [1e200]]), schedule(), 3.0)
    assert np.all((weights >= 0) & (weights <= 1))


def test_the_schedule_is_the_papers_and_shortens_as_mu_init_rises():
    assert schedule() == pytest.approx([0, 0.12, 0.384, 0.9648, 1])
    assert schedule(0.384) == pytest.approx([0.384, 0.504, 0.768, 1])
    assert schedule(1.0) == [1.0]
    np.testing.assert_allclose(next_mu([0.0, 0.504, 1.0], [0.0, 0.384, 0.0]), [0.12, 0.768, 1.0])
