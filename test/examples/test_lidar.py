import importlib
from pathlib import Path

import numpy as np
import pytest
from sensor_msgs.msg import PointCloud2, PointField

pytest.importorskip("map_closures", reason="needs the `lidar` extra")


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "lidar")
    return importlib.import_module


def test_scans_from_a_drive_round_a_block_close_its_loop_in_the_running_node(example, tmp_path):
    route = [(10, 0), (70, 0), (70, 60), (0, 60), (0, 0), (70, 0), (70, 60), (20, 60)]
    outcome = example("simulate").simulate(route, 0, tmp_path / "lidar.png")
    # A loop that was sent the wrong way round would count as false.
    assert outcome.true_accepted >= 1
    assert outcome.false_accepted == 0
    assert outcome.errors_m["risam"] < 1.0
    assert (tmp_path / "lidar.png").read_bytes().startswith(b"\x89PNG")


def test_a_padded_cloud_with_missing_returns_and_point_times_is_read(example):
    layout = np.dtype(
        {"names": list("xyzt"), "formats": [">f4"] * 3 + [">u4"], "offsets": [0, 4, 8, 16], "itemsize": 24}
    )
    rows = np.array([[(1, 2, 3, 10), (np.nan, 0, 0, 20)], [(4, 5, 6, 30), (7, 8, 9, 40)]], layout)
    fields = [PointField(name=n, offset=layout.fields[n][1], datatype=6 if n == "t" else 7, count=1) for n in "xyzt"]
    data = b"".join(row.tobytes() + bytes(8) for row in rows)
    cloud = PointCloud2(height=2, width=2, fields=fields, is_bigendian=True, point_step=24, row_step=56, data=data)
    points, times = example("lidar_node").read_cloud(cloud)
    assert points.tolist() == [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    assert times.tolist() == [10, 30, 40]


def test_a_cloud_from_a_covered_lidar_is_refused(example):
    cloud = example("simulate").cloud_message(0, np.full((5, 3), np.nan))
    with pytest.raises(ValueError, match="none of its points"):
        example("lidar_node").read_cloud(cloud)


def test_a_cloud_without_coordinates_is_refused_with_its_fields_named(example):
    with pytest.raises(ValueError, match="intensity"):
        example("lidar_node").read_cloud(PointCloud2(fields=[PointField(name="intensity", datatype=7)]))
