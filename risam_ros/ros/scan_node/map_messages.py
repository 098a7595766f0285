"""The grid and the cloud as messages, and the back end's path from its bytes."""

import struct
from array import array
from typing import Any

import numpy as np
from nav_msgs.msg import OccupancyGrid
from numpy.typing import NDArray
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from risam_ros.frontend.grid import Grid
from risam_ros.frontend.scan import one_per_voxel
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.mapping.model.geometry import Matrix

MOST_POINTS = 200_000


def grid_message(grid: Grid, header: Header) -> Any:
    message = OccupancyGrid(header=header)
    info = message.info
    info.map_load_time, info.resolution, (info.height, info.width) = header.stamp, grid.resolution_m, grid.cells.shape
    info.origin.position.x, info.origin.position.y = grid.origin
    message.data = array("b", grid.cells.tobytes())
    return message


def cloud_message(scan_map: ScanMap, header: Header) -> Any:
    points = np.concatenate([np.empty((0, 4)), *scan_map.placed_points(MOST_POINTS // max(len(scan_map.poses), 1) + 1)])
    points = points[one_per_voxel(points, scan_map.voxel_m / 2)].astype("<f4")
    names = enumerate(("x", "y", "z", "intensity"))
    fields = [PointField(name=name, offset=4 * n, datatype=PointField.FLOAT32, count=1) for n, name in names]
    message = PointCloud2(header=header, height=1, width=len(points), fields=fields, point_step=16, is_dense=True)
    message.row_step, message.data = points.nbytes, array("B", points.tobytes())
    return message


def path_rows(data: bytes) -> tuple[NDArray[np.int64], Matrix]:
    """The stamps and poses of a serialised `nav_msgs/Path` whose poses all name its own frame.

    As Python objects, a long path would take a good part of a second.
    """
    order, body = "<" if data[1] & 1 else ">", memoryview(data)[4:]
    header_bytes = 12 + struct.unpack_from(f"{order}I", body, 8)[0]
    at = _aligned(header_bytes, 4)
    (count,) = struct.unpack_from(f"{order}I", body, at)
    if not count:
        return np.zeros(0, np.int64), np.zeros((0, 7))
    first_pose, stride = _aligned(at + 4 + header_bytes, 8), _aligned(header_bytes, 8) + 56
    poses: Matrix = np.ndarray((count, 7), f"{order}f8", body, first_pose, (stride, 8))
    later: Matrix = np.ndarray((count - 1, 2), f"{order}i4", body, first_pose + 56, (stride, 4))
    stamps = np.vstack([struct.unpack_from(f"{order}ii", body, at + 4), later]).astype(np.int64)
    return stamps[:, 0] * 1_000_000_000 + stamps[:, 1], poses.astype(float)


def _aligned(offset: int, size: int) -> int:
    return offset + -offset % size
