"""One link of the TF tree over time, since a sensor's mount can move."""

from array import array
from bisect import bisect_left, bisect_right

import gtsam

from risam_ros.mapping.model.geometry import Pose, interpolated, separation, to_pose3

LONGEST_PERIOD_NS = 1_500_000_000
"""A link that is silent for longer is sent only when it changes, so it is held and not interpolated."""
_FINEST_M, _FINEST_RAD = 1e-4, 1e-4


class LinkHistory:
    """Each pose of the link, with the first and the last time at which it was heard."""

    def __init__(self, parent: str) -> None:
        self.parent = parent
        self.is_used = False
        self._from_ns, self._until_ns, self._poses = array("q"), array("q"), array("d")
        self._is_static = self._has_moved = False

    def __len__(self) -> int:
        return len(self._from_ns)

    def add(self, stamp_ns: int, pose: Pose, is_static: bool) -> None:
        """The quaternion must have unit length."""
        self._is_static = is_static
        if self and stamp_ns <= self._until_ns[-1]:
            if not is_static and 0 < self._until_ns[-1] - stamp_ns < LONGEST_PERIOD_NS:
                return
            # The clock was set back, or a static link was corrected.
            self._forget(slice(bisect_left(self._from_ns, stamp_ns), len(self)))
            if self:
                self._until_ns[-1] = min(self._until_ns[-1], stamp_ns - 1)
        if self:
            distance, angle = separation(self._pose(len(self) - 1), pose)
            if distance < _FINEST_M and angle < _FINEST_RAD:
                self._until_ns[-1] = stamp_ns
                return
            self._has_moved = True
        self._from_ns.append(stamp_ns)
        self._until_ns.append(stamp_ns)
        self._poses.extend(pose)

    def at(self, stamp_ns: int) -> gtsam.Pose3 | None:
        """None for a link that moves, at a time before it was heard."""
        before = bisect_right(self._from_ns, stamp_ns) - 1
        if before < 0:
            is_known = self._is_static or not self._has_moved or self._from_ns[0] - stamp_ns < LONGEST_PERIOD_NS
            return to_pose3(self._pose(0)) if is_known else None
        start_ns = self._until_ns[before]
        if not self._is_static and start_ns < stamp_ns and before + 1 < len(self):
            period_ns = self._from_ns[before + 1] - start_ns
            if period_ns <= LONGEST_PERIOD_NS:
                return interpolated(self._pose(before), self._pose(before + 1), (stamp_ns - start_ns) / period_ns)
        return to_pose3(self._pose(before))

    def is_behind(self, stamp_ns: int) -> bool:
        """Whether it moves, and its message for that time is probably on the way."""
        return self._has_moved and not self._is_static and 0 < stamp_ns - self._until_ns[-1] <= LONGEST_PERIOD_NS

    def forget_older_half(self) -> None:
        self._forget(slice(0, len(self) // 2))

    def _forget(self, which: slice) -> None:
        del self._from_ns[which], self._until_ns[which], self._poses[7 * which.start : 7 * which.stop]

    def _pose(self, index: int) -> Pose:
        return tuple(self._poses[7 * index : 7 * index + 7])
