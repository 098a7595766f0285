import numpy as np
import pytest
from offline.drive import read_ply

from risam_ros.formats.output import voxel_cloud


@pytest.mark.parametrize("origin", [0.0, 5e6], ids=["near", "UTM"])
def test_each_voxel_keeps_its_first_point_however_often_points_go_to_disk(tmp_path, monkeypatch, origin):
    monkeypatch.setattr(voxel_cloud, "HELD_POINTS", 700)
    points = np.column_stack([np.random.default_rng(0).uniform(-3, 3, (5000, 3)) + origin, np.arange(5000)])
    count = voxel_cloud.write_cloud(tmp_path / "a.ply", np.split(points, [0, *range(0, 5000, 250)]), 0.5)
    _, first = np.unique(np.floor(points[:, :3] / 0.5), axis=0, return_index=True)
    written = read_ply(tmp_path / "a.ply")
    assert count == len(first) < 2000 and [path.name for path in tmp_path.iterdir()] == ["a.ply"]
    np.testing.assert_allclose(written[np.argsort(written[:, 3])], points[np.sort(first)], rtol=0, atol=1e-5)


def test_no_scans_make_an_empty_cloud(tmp_path):
    assert voxel_cloud.write_cloud(tmp_path / "a.ply", [], 0.1) == len(read_ply(tmp_path / "a.ply")) == 0
