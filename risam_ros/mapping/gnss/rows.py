"""A segment's fixes beside its odometry, in one array."""

import numpy as np
import pymap3d
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

from .alignment import Matches

Place = tuple[float, float, float]
"""Latitude, longitude and altitude."""
Rows = NDArray[np.void]

ROW = np.dtype(
    [
        ("time", "f8"),
        ("track", "f8", 3),  # The antenna by odometry alone.
        ("surface", "f8", 3),  # Earth-centred coordinates of the fix's foot on the ellipsoid.
        ("altitude", "f8"),
        ("sigmas", "f8", 3),
        ("travel", "f8"),
        ("step", "f8", 3),  # East, north and up from the fix before.
        ("misfit", "f8", 3),  # That step less the odometry's.
        ("chi2", "f8"),  # Of the misfit. NaN after a gap.
    ]
)
JUMP_CHI2 = 16.0


def middle_of(rows: Rows) -> Place:
    latitude, longitude, _ = pymap3d.ecef2geodetic(*np.median(rows["surface"], axis=0))
    return float(latitude), float(longitude), 0.0


def matches_of(rows: Rows, planar: bool, scales: Matrix, origin: Place | None = None) -> Matches:
    """`scales` multiply the stated sigmas."""
    ground = np.column_stack(pymap3d.ecef2enu(*rows["surface"].T, *(origin or middle_of(rows))))
    sigmas, known = rows["sigmas"] * scales[:, None], np.isfinite(rows["altitude"])
    ground[:, 2] += np.where(known, rows["altitude"], np.median(rows["altitude"][known]) if known.any() else 0.0)
    # Receivers report hills of tens of metres on flat ground, and state an error of two.
    sigmas[:, 2] = np.hypot(sigmas[:, 2], 1.5 * np.median(np.abs(ground[:, 2] - np.median(ground[:, 2]))))
    sigmas[~known | planar, 2] = np.inf
    if planar:
        ground[:, 2] = np.median(ground[:, 2])
    return Matches(rows["track"], ground, sigmas, np.ones(len(rows)))
