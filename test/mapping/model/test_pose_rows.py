import gtsam
import numpy as np

from risam_ros.mapping.model import pose_rows
from risam_ros.mapping.model.geometry import from_gtsam, to_pose3


def test_rows_of_poses_behave_as_gtsams_poses_do():
    rng = np.random.default_rng(0)
    a, b = ([gtsam.Pose3.Expmap(rng.normal(size=6)) for _ in range(50)] for _ in range(2))
    b[0] = a[0]
    rows_a, rows_b = (np.array([from_gtsam(pose) for pose in poses]) for poses in (a, b))
    rows_b[::2, 3:] *= -1
    shares = rng.random(50)
    between = pose_rows.compose(pose_rows.inverse(rows_a), rows_b)
    blended, (_, angles) = pose_rows.blend(rows_a, rows_b, shares), pose_rows.separations(rows_a, rows_b)
    for n, (x, y) in enumerate(zip(a, b, strict=True)):
        assert to_pose3(between[n]).equals(x.between(y), 1e-9)
        assert to_pose3(blended[n]).rotation().equals(x.rotation().slerp(shares[n], y.rotation()), 1e-9)
        assert abs(angles[n] - np.linalg.norm(gtsam.Rot3.Logmap(x.between(y).rotation()))) < 1e-9
