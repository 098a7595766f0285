from frontend.drives import corner, record
from nav_msgs.msg import OccupancyGrid
from test_launch import LATCHED, launched, listener  # noqa: F401

from risam_ros.evaluation.scanners import write_bag


def test_a_scan_topic_and_a_bag_give_a_grid(listener, tmp_path):  # noqa: F811
    (node, wait_for), grids = listener, []
    node.create_subscription(OccupancyGrid, "/with_scans/map", lambda grid: grids.append(grid), LATCHED)
    with launched(bag=write_bag(tmp_path / "bag", record(corner())), scan_topic="scan", namespace="with_scans"):
        wait_for(lambda: grids and grids[-1].data.count(100) > 200)
    assert grids[-1].header.frame_id == "map" and grids[-1].data.count(0) > 5000
