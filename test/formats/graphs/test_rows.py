import gtsam
import numpy as np
import pytest

from risam_ros.formats import GraphEdge
from risam_ros.formats.graphs.rows import BATCH, EdgeRows, PoseRows
from risam_ros.formats.graphs.writer import spaced


@pytest.mark.parametrize(("kind", "dof"), [(gtsam.Pose2, 3), (gtsam.Pose3, 6)])
def test_poses_and_edges_come_back_from_their_tables_across_batches(kind, dof):
    rng = np.random.default_rng(0)
    keys = [2**63 + int(n) for n in rng.permutation(BATCH + 3)]
    poses = {key: kind.Expmap(rng.normal(size=dof)) for key in keys}
    table = PoseRows.of(poses)
    assert list(table) == keys and all(table[key].equals(pose, 1e-12) for key, pose in poses.items())
    assert table.index([keys[-1], keys[5]]).tolist() == [len(keys) - 1, 5]

    roots = rng.normal(size=(len(keys), dof, dof))
    edges = [GraphEdge(k, 1, poses[k], root + root.T, k % 2 == 0) for k, root in zip(keys, roots, strict=True)]
    for edge, back in zip(edges, EdgeRows.of(edges), strict=True):
        assert (back.key_from, back.key_to, back.odometry) == (edge.key_from, 1, edge.odometry)
        assert back.pose.equals(edge.pose, 1e-12) and (back.information == edge.information).all()


def test_numbers_are_written_short_and_lose_no_digit():
    assert spaced(np.array([[1.0, -0.0, 10.05], [100.0, np.nan, 0.1]])) == ["1 0 10.05", "100 nan 0.1"]
    numbers = np.random.default_rng(0).normal(size=(60, 5)) * 10.0 ** np.arange(-30, 30)[:, None]
    assert (np.loadtxt(spaced(numbers)) == numbers).all()
