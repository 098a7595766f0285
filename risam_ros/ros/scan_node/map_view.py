"""Draws and publishes the grid and the cloud, in slices of time that let scans through."""

import time

import numpy as np
from nav_msgs.msg import OccupancyGrid
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from risam_ros.frontend.grid import Grid, GridPainter
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.frontend.settings import ScanSettings
from risam_ros.mapping import Settings
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.ros.node.overview import Overview
from risam_ros.ros.qos import latched

from .map_messages import cloud_message, grid_message

_SLICE_S = 0.05


class MapView:
    def __init__(self, node: Node, name: str, scans: ScanSettings, settings: Settings) -> None:
        self._grid = node.create_publisher(OccupancyGrid, "map", latched(1))
        self._cloud = node.create_publisher(PointCloud2, f"{name}/cloud", latched(1))
        self._overview = Overview(node) if settings.publish_tf else None
        self._settings, self._map_frame, self._clock = scans, settings.map_frame, node.get_clock()
        self._map: ScanMap | None = None
        self._has_news = False
        self.is_drawing = False

    def show(self, scan_map: ScanMap) -> None:
        """Call this whenever its poses have changed, and then `work` until it is no longer drawing."""
        if scan_map is not self._map:
            self._has_news = self._map is not None
            self._map, self._painter = scan_map, GridPainter(scan_map, self._settings)
        self._shown, self.is_drawing = scan_map.copy(), True

    def work(self) -> float:
        """Returns the seconds that it took."""
        start = time.monotonic()
        drawn, left = self._painter.update(self._shown, _SLICE_S)
        self._has_news |= drawn > 0
        if self._has_news and not left:
            header = Header(stamp=self._clock.now().to_msg(), frame_id=self._map_frame)
            self._grid.publish(grid_message(grid := self._painter.grid(), header))
            if self._overview:
                self._overview.follow(_corners(grid), header)
            if not self._shown.is_planar:
                self._cloud.publish(cloud_message(self._shown, header))
            self._has_news = False
        self.is_drawing = left > 0
        return time.monotonic() - start


def _corners(grid: Grid) -> Matrix:
    height, width = grid.cells.shape
    return np.array([[0, 0, 0], [width, height, 0]]) * grid.resolution_m + (*grid.origin, 0)
