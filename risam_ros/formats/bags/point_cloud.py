"""The points of a `sensor_msgs/PointCloud2`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

_FIELD_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "f4", "f8"), 1))
_FARTHEST_RETURN_M = 1e8


def points_of(message: Any) -> Matrix:
    """Rows of x, y, z and intensity, which is 0 if the scan has none. Raises `ValueError` with the cause."""
    points = columns_of(message)[:, :4]
    return points[has_return(points)]


def has_return(points: Matrix) -> NDArray[np.bool_]:
    """A beam with no return is NaN, infinite or all zeros, depending on the driver."""
    reach = abs(points[:, 0]) + abs(points[:, 1]) + abs(points[:, 2])
    return (reach > 0) & (reach < _FARTHEST_RETURN_M)


def columns_of(message: Any, time_field: str = "") -> Matrix:
    """For every beam: x, y, z, intensity and `time_field`. A field that the scan lacks is 0."""
    fields, shape = {field.name: field for field in message.fields}, (message.height, message.width)
    if 0 in shape:
        return np.empty((0, 5))
    if not fields.keys() >= {"x", "y", "z"}:
        raise ValueError("they have no fields x, y and z")
    if message.point_step < 3 or len(message.data) < message.height * message.width * message.point_step:
        raise ValueError("they have less data than their width and height call for")
    # Some drivers leave row_step at zero.
    strides = max(message.row_step, message.width * message.point_step), message.point_step
    points = np.zeros((message.height * message.width, 5))
    # Ouster's own tools call the intensity `signal`.
    intensity = next((name for name in ("intensity", "signal", "reflectivity") if name in fields), "")
    for column, name in enumerate(("x", "y", "z", intensity, time_field)):
        if name and (field := fields.get(name)):
            try:
                kind = (">" if message.is_bigendian else "<") + _FIELD_TYPES[field.datatype]
                points[:, column] = np.ndarray(shape, kind, message.data, field.offset, strides).ravel()
            except (KeyError, TypeError, ValueError) as error:
                raise ValueError(f"their field {name} has an unknown type or lies outside the data") from error
    return points
