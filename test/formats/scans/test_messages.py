import numpy as np
import pytest

from risam_ros.evaluation.scanners import START_NS, cloud_message
from risam_ros.formats.bags.message_types import LIVOX_TYPES, known_types
from risam_ros.formats.bags.new_messages import new_header, new_message
from risam_ros.formats.scans.messages import scan_from

HEADER = new_header(START_NS, "scanner")
POINTS = np.array([[1, 2, 3, 9], [4, 5, 6, 8], [7, 8, 8, 7]], float)
TIMES_S = np.array([0, 0.05, 0.1])


def laser(ranges, first=0.0, step=np.pi / 2, most=10.0):
    fields = first, first + step * (len(ranges) - 1), step, 0.01, 0.1, 0.1, most
    return new_message(
        "sensor_msgs/msg/LaserScan", HEADER, *fields, np.array(ranges, np.float32), np.zeros(0, np.float32)
    )


def test_ranges_that_are_no_return_are_left_out_with_their_times():
    scan = scan_from(laser([1, np.nan, np.inf, 0, -np.inf, 2, 10, 0.05, -1]))
    np.testing.assert_allclose(scan.points[:, :3], [[1, 0, 0], [0, 2, 0]], atol=1e-9)
    assert scan.is_planar and scan.times_s == pytest.approx([0, 0.05])


def test_a_sweep_may_run_backwards_and_state_no_greatest_range():
    np.testing.assert_allclose(
        scan_from(laser([1, 20], np.pi / 2, -np.pi / 2, 0)).points[:, :2], [[0, 1], [20, 0]], atol=1e-9
    )


@pytest.mark.parametrize("step", [0, np.nan])
def test_a_laser_with_no_angles_is_refused_with_the_cause(step):
    with pytest.raises(ValueError, match="angle_increment"):
        scan_from(laser([1, 2], step=step))


@pytest.mark.parametrize(
    ("name", "kind", "datatype", "values", "expected"),
    [
        ("t", "<u4", 6, TIMES_S * 1e9, TIMES_S),
        ("time", "<f4", 7, TIMES_S - 0.1, TIMES_S - 0.1),
        ("timestamp", "<f8", 8, START_NS / 1e9 + TIMES_S, TIMES_S),
        ("timestamp", "<f8", 8, START_NS + TIMES_S * 1e9, TIMES_S),
        ("timestamp", "<f8", 8, 5000 + TIMES_S, TIMES_S),
    ],
    ids=["Ouster", "Velodyne", "Hesai", "Livox", "another clock"],
)
def test_the_times_of_points_are_read_in_each_makers_unit(name, kind, datatype, values, expected):
    rows = np.zeros(3, [("xyzi", "<f4", 4), ("time", kind)])
    rows["xyzi"], rows["time"] = POINTS, values
    message = cloud_message(HEADER, POINTS, ("x", "y", "z", "signal"))
    message.fields.append(new_message("sensor_msgs/msg/PointField", name, 16, datatype, 1))
    message.point_step, message.data = rows.itemsize, rows.view(np.uint8)
    scan = scan_from(message)
    assert scan.points.tolist() == POINTS.tolist() and not scan.is_planar
    assert scan.times_s == pytest.approx(expected, abs=1e-6)


def test_a_cloud_in_one_plane_is_a_lasers():
    scan = scan_from(cloud_message(HEADER, POINTS[:, :3] * (1, 1, 0), "xyz"))
    assert scan.is_planar and scan.times_s is None


@pytest.mark.parametrize("kind", LIVOX_TYPES)
def test_livoxs_own_message_is_read_from_its_bytes(kind):
    rows = [*zip(TIMES_S, POINTS, strict=True), (0.1, np.zeros(4))]
    point = kind.replace("CustomMsg", "CustomPoint")
    points = [new_message(point, round(time * 1e9), *row[:3], int(row[3]), 0, 0) for time, row in rows]
    data = known_types().serialize_cdr(new_message(kind, HEADER, START_NS, 4, 0, np.zeros(3, np.uint8), points), kind)
    scan = scan_from(known_types().deserialize_cdr(data, kind))
    assert scan.points.tolist() == POINTS.tolist() and scan.times_s == pytest.approx(TIMES_S)
