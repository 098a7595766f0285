"""One link of the TF tree over time, since a sensor's mount can move. It answers as tf2's buffer would have."""

from array import array
from bisect import bisect_left, bisect_right

import gtsam

from risam_ros.mapping.model.geometry import Pose, interpolated, to_pose3

CACHE_NS = 10_000_000_000
"""tf2's default cache time: it takes no sample that is later than this, and cannot interpolate a longer gap."""
_LEAST_PATIENCE_NS = 1_500_000_000
_PERIODS_TO_WAIT, _PERIODS_TO_HOLD = 2.5, 1.5
_SAME = 5e-5
"""In metres, and in a quaternion's components."""
_KEPT_WHOLE = 64
"""Of the samples before these newest, one that equals both its neighbours is dropped."""


class LinkHistory:
    def __init__(self, parent: str, child: str) -> None:
        self.parent, self.child = parent, child
        self.is_used = False
        self._stamps_ns, self._poses = array("q"), array("d")
        self._is_held = self._has_moved = self._was_old = False

    def __len__(self) -> int:
        return len(self._stamps_ns)

    def __str__(self) -> str:
        return f"{self.parent} -> {self.child}"

    def set_static(self, pose: Pose) -> None:
        """The latest static transform holds at all times. Here and below, the quaternion must have unit length."""
        self._forget(0, len(self))
        self.hold_from(0, pose)

    def hold_from(self, stamp_ns: int, pose: Pose) -> None:
        """For a transform with no stamp, which holds until the next."""
        self._forget(bisect_left(self._stamps_ns, stamp_ns), len(self))
        if not self or not _are_same(self._pose(len(self) - 1), pose):
            self._insert(len(self), stamp_ns, pose)
        self._is_held = True

    def add(self, stamp_ns: int, pose: Pose) -> None:
        if self._is_held:
            self._forget(0, len(self))
            self._is_held = False
        index = bisect_left(self._stamps_ns, stamp_ns)
        is_old = bool(self) and self._stamps_ns[-1] - stamp_ns > CACHE_NS
        was_old, self._was_old = self._was_old, is_old
        if is_old and was_old:  # The clock was set back.
            self._forget(index, len(self))
        elif is_old or (index < len(self) and self._stamps_ns[index] == stamp_ns):
            return
        self._has_moved = self._has_moved or (bool(self) and not _are_same(self._pose(0), pose))
        self._insert(index, stamp_ns, pose)
        if (old := len(self) - _KEPT_WHOLE) > 0:
            before = self._pose(old - 1)
            if _are_same(before, self._pose(old)) and _are_same(before, self._pose(old + 1)):
                self._forget(old, old + 1)

    def at(self, stamp_ns: int) -> gtsam.Pose3 | None:
        """None for a time at which the link was silent, unless it stood still throughout."""
        stamps_ns, after = self._stamps_ns, bisect_right(self._stamps_ns, stamp_ns)
        if self._is_held or len(self) == 1:
            return to_pose3(self._pose(max(after - 1, 0)))
        if after == 0:
            is_known = not self._has_moved or stamps_ns[0] - stamp_ns < _LEAST_PATIENCE_NS
            return to_pose3(self._pose(0)) if is_known else None
        pose, age_ns = self._pose(after - 1), stamp_ns - stamps_ns[after - 1]
        if after == len(self):
            limit_ns = _PERIODS_TO_HOLD * self._period_ns if self._has_moved else self._patience_ns
            return to_pose3(pose) if age_ns <= limit_ns else None
        gap_ns = stamps_ns[after] - stamps_ns[after - 1]
        if age_ns and gap_ns > CACHE_NS and not _are_same(pose, self._pose(after)):
            return None
        return interpolated(pose, self._pose(after), age_ns / gap_ns)

    def awaited_until(self, stamp_ns: int) -> int | None:
        """If its message for that time may still be on the way, the time at which to give up."""
        if self._is_held or len(self) == 1 or stamp_ns <= self._stamps_ns[-1]:
            return None
        if not self._has_moved and stamp_ns - self._stamps_ns[-1] <= self._patience_ns:
            return None
        return stamp_ns + self._patience_ns

    def last_heard_before(self, stamp_ns: int) -> int | None:
        after = bisect_right(self._stamps_ns, stamp_ns)
        return self._stamps_ns[after - 1] if after else None

    def was_sent_once(self, by_ns: int) -> bool:
        """Whether it came on /tf a single time, too long before that for tf2 to answer with it."""
        return len(self) == 1 and not self._is_held and by_ns - self._stamps_ns[0] > CACHE_NS

    def forget_older_half(self) -> None:
        self._forget(0, len(self) // 2)

    @property
    def _period_ns(self) -> int:
        return min(self._stamps_ns[-1] - self._stamps_ns[-2], CACHE_NS)

    @property
    def _patience_ns(self) -> int:
        return min(max(round(_PERIODS_TO_WAIT * self._period_ns), _LEAST_PATIENCE_NS), CACHE_NS)

    def _insert(self, index: int, stamp_ns: int, pose: Pose) -> None:
        self._stamps_ns.insert(index, stamp_ns)
        self._poses[7 * index : 7 * index] = array("d", pose)

    def _forget(self, start: int, stop: int) -> None:
        del self._stamps_ns[start:stop], self._poses[7 * start : 7 * stop]

    def _pose(self, index: int) -> Pose:
        return tuple(self._poses[7 * index : 7 * index + 7])


def _are_same(a: Pose, b: Pose) -> bool:
    return a == b or all(abs(x - y) < _SAME for x, y in zip(a, b, strict=True))
