"""Notices when two nodes take turns with the odometry, each with a drift of its own.

The slower one's poses then lie off the line between their neighbours, always by nearly the same offset. Noise has no
steady offset, a curve bends its neighbours the same way, and late stamps or repeated poses stay on the line.
"""

import heapq
import math
from collections import deque

from risam_ros.mapping.model.geometry import Pose

_LEAST_OFFSET_M = 0.03
_LIKENESS = 0.3
"""Two offsets are alike if they differ by less than this share of their length."""
_LEAST_ALIKE_OFFSETS = 30
_MOST_MESSAGES_BETWEEN = 300
_SORTED = 8
"""Messages that are held to put them in order, since one publisher's may overtake each other."""

Vector = tuple[float, ...]


class TwoPublishers:
    def __init__(self) -> None:
        self._unsorted: list[tuple[int, int, Vector]] = []
        self._positions: deque[Vector] = deque(maxlen=3)
        self._offsets: deque[Vector] = deque(maxlen=3)
        self._usual: Vector = (0.0, 0.0, 0.0)
        self._alike = self._messages_since = self._arrivals = 0

    @property
    def apart_m(self) -> float | None:
        """How far apart the two have the robot, while they take turns."""
        return math.hypot(*self._usual) if self._alike >= _LEAST_ALIKE_OFFSETS else None

    def add(self, stamp_ns: int, pose: Pose) -> None:
        self._arrivals += 1
        heapq.heappush(self._unsorted, (stamp_ns, self._arrivals, pose[:3]))
        if len(self._unsorted) > _SORTED:
            self._add_in_order(heapq.heappop(self._unsorted)[2])

    def _add_in_order(self, position: Vector) -> None:
        self._positions.append(position)
        self._messages_since += 1
        if self._messages_since > _MOST_MESSAGES_BETWEEN:
            self._alike = 0
        if len(self._positions) == 3:
            self._offsets.append(_offset_from_line(*self._positions))
        if len(self._offsets) == 3 and _is_spike(*self._offsets):
            offset = self._offsets[1]
            # At equal rates, each in turn lies off the other's line.
            difference = min(math.dist(offset, self._usual), math.dist(offset, [-x for x in self._usual]))
            is_alike = difference < _LIKENESS * math.hypot(*offset)
            self._alike = min(self._alike + 1, 4 * _LEAST_ALIKE_OFFSETS) if is_alike else max(self._alike - 3, 0)
            self._usual, self._messages_since = offset, 0


def _offset_from_line(start: Vector, point: Vector, end: Vector) -> Vector:
    """From the nearest point between `start` and `end`."""
    along, out = _minus(end, start), _minus(point, start)
    share = min(max(_dot(out, along) / (_dot(along, along) or 1.0), 0.0), 1.0)
    return out[0] - share * along[0], out[1] - share * along[1], out[2] - share * along[2]


def _is_spike(before: Vector, offset: Vector, after: Vector) -> bool:
    size = math.hypot(*offset)
    return size > _LEAST_OFFSET_M and all(
        _dot(offset, other) <= 0 and size > (1 - _LIKENESS) * math.hypot(*other) for other in (before, after)
    )


def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
