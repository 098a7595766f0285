import gtsam
import numpy as np
import pytest

from risam_ros.mapping.gnss.factor import fix_factor, level_factor, roll_factor
from risam_ros.solver.engine import Measurement
from risam_ros.solver.hints import Hint, Position
from risam_ros.solver.screened.review.others import Others


def assert_numerical_jacobian(factor, values, step=1e-6):
    def error_along(key, delta):
        move = values.zeroVectors()
        move.update(one(key, delta))
        return factor.whitenedError(values.retract(move))

    def one(key, delta):
        vectors = gtsam.VectorValues()
        vectors.insert(key, delta)
        return vectors

    axes = [(key, axis) for key in factor.keys() for axis in step * np.eye(values.zeroVectors().dim(key))]  # noqa: SIM118
    numerical = [(error_along(key, axis) - error_along(key, -axis)) / (2 * step) for key, axis in axes]
    assert np.allclose(factor.linearize(values).jacobian()[0], np.transpose(numerical), atol=1e-6)


@pytest.mark.parametrize(("kind", "size", "rows"), [(gtsam.Pose2, 2, 2), (gtsam.Pose3, 3, 3), (gtsam.Pose3, 3, 2)])
def test_the_jacobians_of_a_fix_match_numerical_derivatives(kind, size, rows):
    rng, values = np.random.default_rng(0), gtsam.Values()
    for key in (0, 1):
        values.insert(key, kind.Expmap(rng.normal(size=3 * size - 3)))
        values.insert(key + 2, rng.normal(size=size))
    wander = {key: rng.normal(size=(rows, size)) for key in (2, 3)}
    assert_numerical_jacobian(
        fix_factor(0, 1, rng.normal(size=size), rng.normal(size=rows), np.eye(rows), wander), values
    )


@pytest.mark.parametrize(("kind", "size", "rows"), [(gtsam.Pose2, 2, 2), (gtsam.Pose3, 3, 3), (gtsam.Pose3, 3, 2)])
def test_a_review_makes_of_a_fixs_hint_what_gtsam_makes_of_its_factor(kind, size, rows):
    rng, others = np.random.default_rng(1), gtsam.Values()
    poses = np.array([kind.Expmap(rng.normal(size=3 * size - 3)).matrix() for _ in range(2)])
    for key in (2, 3):
        others.insert(key, rng.normal(size=size))
    position = Position(rng.normal(size=size), rng.normal(size=rows), rng.normal(size=(2, rows, size)))
    factor = fix_factor(1, 0, *position[:2], np.eye(rows) + 0.5, dict(zip((3, 2), position.gains, strict=True)))
    (plain, plain_residual), (hinted, hinted_residual) = (
        Others(
            [Measurement(0, factor, [1, 0, 3, 2], False, None, hint)],
            [],
            {0: 0, 1: 1},
            np.arange(3 * size - 3),
            (poses, others),
        ).linearize(poses, others)
        for hint in (Hint(), Hint(position=position))
    )
    assert np.allclose(hinted.toarray(), plain.toarray()) and np.allclose(hinted_residual, plain_residual)


def test_the_jacobians_of_the_level_and_roll_factors_match_numerical_derivatives():
    values = gtsam.Values()
    values.insert(0, gtsam.Pose3.Expmap(np.random.default_rng(0).normal(size=6)))
    assert_numerical_jacobian(level_factor(0, np.array([0.0, -1.0, 0.0]), gtsam.noiseModel.Unit.Create(2)), values)
    values.insert(1, gtsam.Pose3.Expmap(np.random.default_rng(1).normal(size=6)))
    assert_numerical_jacobian(roll_factor(0, 1, np.array([0.6, 0.0, 0.8]), 0.1), values)
