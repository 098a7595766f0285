"""The map as RViz's markers. Their sizes follow the map's, so that a room and a campus can both be read whole."""

import struct
from typing import Any

import numpy as np
from geometry_msgs.msg import Point, Vector3
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.results import Outline

from .conversions import write_pose

# From the Okabe-Ito palette, which colour-blind eyes tell apart.
_COLOURS = {
    "accepted": (0.0, 0.447, 0.698),
    "rejected": (0.835, 0.369, 0.0),
    "slips": (0.8, 0.475, 0.655),
    "doubted": (0.941, 0.894, 0.259),
    "robot": (0.0, 0.62, 0.451),
    "tags": (0.25, 0.25, 0.25),
}
_LEAST_EXTENT_M = 5.0
_PIXELS = 700
"""Sizes are in pixels of a view that is this wide and shows the whole map."""
_LINE, _SLIP, _DOT, _HALO, _ROBOT, _TAG, _TEXT = 2.0, 8.0, 10.0, 22.0, 36.0, 12.0, 18.0
_FEW = 40
"""The more loops there are beyond these, the finer each is drawn, so that the path shows through."""
_PLACEHOLDER = (1.25e300, -2.5e300, 3.75e300)

Drawn = tuple[Any, Matrix | None]
"""A marker, and the points that it is to have."""


def extent_of(rows: Matrix) -> float:
    """`rows` begin with x, y and z."""
    return max(float(np.ptp(rows[:, :3], axis=0).max()) if len(rows) else 0.0, _LEAST_EXTENT_M)


def marker_bytes(outline: Outline, header: Header, with_slips: bool = False) -> bytes:
    """A serialised `MarkerArray` with a line for each loop and slip."""
    pixel = extent_of(outline.poses) / _PIXELS
    lines = [
        _list(header, name, Marker.LINE_LIST, _LINE * pixel * _fineness(ends), ends)
        for name, ends in (("accepted", outline.accepted), ("rejected", outline.rejected))
    ]
    slips = [_list(header, "slips", Marker.LINE_LIST, _SLIP * pixel, outline.slips)] if with_slips else []
    return _serialised(lines + slips)


def annotation_bytes(outline: Outline, header: Header, tags_before: int = 0) -> bytes:
    """A serialised `MarkerArray`: a dot on each loop that is too short to see, the doubted loops, robot and tags.

    `tags_before` is the most tags that were ever drawn, since RViz keeps a marker until it is deleted.
    """
    pixel, drawn = extent_of(outline.poses) / _PIXELS, list[Drawn]()
    for name, ends in (("accepted", outline.accepted), ("rejected", outline.rejected)):
        is_short = np.linalg.norm(ends[::2] - ends[1::2], axis=1) < 2 * _DOT * pixel
        middles = (ends[::2] + ends[1::2])[is_short] / 2
        drawn.append(_list(header, name, Marker.SPHERE_LIST, _DOT * pixel * _fineness(ends), middles))
    # Beneath the loop, so that its verdict still shows.
    beneath = outline.doubted - [0, 0, _HALO * pixel / 2]
    drawn.append(_list(header, "doubted", Marker.SPHERE_LIST, _HALO * pixel * _fineness(beneath), beneath))
    drawn.append(_list(header, "doubted", Marker.LINE_LIST, _SLIP * pixel * _fineness(beneath), beneath, 1))

    robot = _marker(header, "robot", Marker.ARROW, _ROBOT * pixel / 5, is_shown=len(outline.poses) > 0)
    robot.scale.x = _ROBOT * pixel
    if len(outline.poses):
        write_pose(tuple(outline.poses[-1].tolist()), robot.pose.position, robot.pose.orientation)
    drawn.append((robot, None))

    places = np.array([tag.pose[:3] for tag in outline.tags]).reshape(-1, 3)
    drawn.append(_list(header, "tags", Marker.CUBE_LIST, _TAG * pixel, places))
    for number in range(max(len(places), tags_before)):
        label = _marker(header, "tags", Marker.TEXT_VIEW_FACING, _TEXT * pixel, number + 1, number < len(places))
        if number < len(places):
            x, y, z = places[number].tolist()
            label.text, label.pose.position = outline.tags[number].frame, Point(x=x, y=y + _TEXT * pixel, z=z)
        drawn.append((label, None))
    return _serialised([_deleted_if_empty(*each) for each in drawn])


def _fineness(ends: Matrix) -> float:
    return float(np.clip((2 * _FEW / max(len(ends), 1)) ** 0.25, 0.5, 1.0))


def _marker(header: Header, namespace: str, kind: int, size: float, number: int = 0, is_shown: bool = True) -> Any:
    colour = ColorRGBA(**dict(zip("rgb", _COLOURS[namespace], strict=True)), a=1.0)
    action, scale = Marker.ADD if is_shown else Marker.DELETE, Vector3(x=size, y=size, z=size)
    if kind == Marker.LINE_LIST:
        scale.y = scale.z = 0.0
    return Marker(header=header, ns=namespace, id=number, type=kind, action=action, scale=scale, color=colour)


def _list(header: Header, namespace: str, kind: int, size: float, points: Matrix, number: int = 0) -> Drawn:
    marker = _marker(header, namespace, kind, size, number)
    marker.points = [Point(**dict(zip("xyz", _PLACEHOLDER, strict=True)))]
    return marker, points


def _deleted_if_empty(marker: Any, points: Matrix | None) -> Drawn:
    """RViz takes an empty list of spheres for an error."""
    if points is None or len(points):
        return marker, points
    marker.action, marker.points = Marker.DELETE, []
    return marker, None


def _serialised(drawn: list[Drawn]) -> bytes:
    """rclpy's own bytes for markers of one point each, with the real points spliced in, which is far faster."""
    data: bytes = serialize_message(MarkerArray(markers=[marker for marker, _ in drawn]))
    for _, points in drawn:
        if points is not None:
            data = data.replace(_sequence(np.array([_PLACEHOLDER])), _sequence(points), 1)
    return data


def _sequence(points: Matrix) -> bytes:
    return struct.pack("=I", len(points)) + points.tobytes()
