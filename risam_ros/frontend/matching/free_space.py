"""Whether two of a laser's scans contradict each other. New ground, unlike a wrong pose, gives no contradiction."""

import numpy as np

from risam_ros.frontend.rigid import inverse, moved
from risam_ros.frontend.scan import Cloud
from risam_ros.mapping.model.geometry import Matrix

_MARGIN_M = 0.1
_WIDEST_GAP_RAD = 0.1
"""Between two returns that are farther apart, nothing is known."""


def conflict(a: Cloud, b: Cloud, a_from_b: Matrix) -> float:
    """The share of each scan's points that the other's beams passed through, averaged over the two."""
    if min(len(a), len(b)) < 2:
        return 0.0
    return (_seen_through(a, moved(b.points, a_from_b)) + _seen_through(b, moved(a.points, inverse(a_from_b)))) / 2


def _seen_through(scan: Cloud, points: Matrix) -> float:
    beams, others = ((rows - scan.viewpoints[0])[:, :2] @ np.array([1, 1j]) for rows in (scan.points, points))
    beams = beams[np.argsort(np.angle(beams))]
    after = np.searchsorted(np.angle(beams), np.angle(others))
    right, left = beams[after - 1], beams[after % len(beams)]
    is_between = np.angle(left * right.conj()) % (2 * np.pi) < _WIDEST_GAP_RAD
    return float(np.mean(is_between & (abs(others) < np.minimum(abs(left), abs(right)) - _MARGIN_M)))
