"""The map's times, which only ascend, when the clock that stamps the odometry is set back."""

from collections import deque
from typing import NamedTuple

_SQUEEZE = 1000
_REMEMBERED = 1000


class _SetBack(NamedTuple):
    to_ns: int
    from_ns: int
    """The latest time in the map at that moment."""


class MapClock:
    """The stretch that the clock runs through again is squeezed in behind its first passing, a millisecond to a second.

    So no motion is lost, and once the clock has caught up, the map has the messages' own stamps again.
    """

    def __init__(self) -> None:
        self._set_backs: deque[_SetBack] = deque(maxlen=_REMEMBERED)
        self.undecided = range(0)
        """Stamps that have come again, while it is not yet known why."""

    def set_back(self, from_ns: int, to_ns: int) -> None:
        self._set_backs.append(_SetBack(to_ns, self.map_time(from_ns)))

    def map_time(self, stamp_ns: int) -> int:
        """For the latest moment at which the clock showed this."""
        for to_ns, from_ns in reversed(self._set_backs):
            if stamp_ns > to_ns:
                return max(stamp_ns, from_ns + 1 + (stamp_ns - to_ns) // _SQUEEZE)
        return stamp_ns

    def came_twice(self, stamp_ns: int) -> bool:
        return any(to_ns < stamp_ns <= from_ns for to_ns, from_ns in self._set_backs)
