import gtsam
import numpy as np
import pytest

from risam_ros.mapping.gnss.factor import fix_factor


@pytest.mark.parametrize(("kind", "size", "rows"), [(gtsam.Pose2, 2, 2), (gtsam.Pose3, 3, 3), (gtsam.Pose3, 3, 2)])
def test_the_jacobians_match_numerical_derivatives(kind, size, rows):
    rng, dimension, step = np.random.default_rng(0), 3 * size - 3, 1e-6
    poses = [kind.Expmap(rng.normal(size=dimension)) for _ in range(2)]
    factor = fix_factor(0, 1, rng.normal(size=size), rng.normal(size=rows), np.eye(rows))

    def values_at(delta):
        values = gtsam.Values()
        for key, part in enumerate(np.split(delta, 2)):
            values.insert(key, poses[key].retract(part))
        return values

    def error_at(delta):
        return factor.unwhitenedError(values_at(delta))

    numerical = [(error_at(delta) - error_at(-delta)) / (2 * step) for delta in step * np.eye(2 * dimension)]
    jacobian, _ = factor.linearize(values_at(np.zeros(2 * dimension))).jacobian()
    assert np.allclose(jacobian, np.transpose(numerical), atol=1e-6)
