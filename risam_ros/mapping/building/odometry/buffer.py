"""A buffer of odometry, which gives the pose at any past time."""

from bisect import bisect_right

import gtsam

from risam_ros.mapping.model.geometry import Pose, interpolated, separation, to_pose3
from risam_ros.mapping.model.records import Sample, Track

from .samples import Samples

SNAP_NS = 50_000_000
"""A time this close to the end of what was seen is taken to mean that end."""
_FINEST_M, _FINEST_RAD = 1e-3, 2e-4
_SAMPLES_PER_DOUBLING = 32


class OdometryBuffer:
    """Thinned as it grows and never afterwards, so a lookup gives the same pose whenever it is made.

    A pose is kept if it differs from the last one kept by more than a tolerance. That starts at a millimetre with
    each keyframe and doubles as samples pile up, so a robot that only jitters soon stops adding any.
    """

    def __init__(self, max_gap_s: float) -> None:
        self._max_gap_ns = max_gap_s * 1e9
        self._samples = Samples()
        self._track_starts: list[int] = []
        self._since_keyframe = 0
        self.frames: Track | None = None
        self.latest_ns: int | None = None

    def __len__(self) -> int:
        return len(self._samples)

    @property
    def track(self) -> int:
        """The number of the current stretch of continuous odometry."""
        return len(self._track_starts)

    def begin(self, track: Track) -> None:
        self.frames = track
        self._track_starts.append(len(self))

    def append(self, sample: Sample) -> None:
        if self._samples:
            self._samples.hold_last(max(self._samples.stamp(len(self) - 1), sample.still_until_ns))
        self._samples.append(sample.stamp_ns, sample.pose)
        self._since_keyframe += 1
        self.latest_ns = sample.stamp_ns

    def hold(self, stamp_ns: int) -> None:
        """Note that the robot is still at the last sample at this time."""
        self._samples.hold_last(stamp_ns)
        self.latest_ns = stamp_ns

    def mark_keyframe(self) -> None:
        self._since_keyframe = 0

    def is_news(self, pose: Pose) -> bool:
        scale = 2.0 ** (self._since_keyframe // _SAMPLES_PER_DOUBLING)
        distance, angle = separation(self._samples.pose(len(self) - 1), pose)
        return distance > _FINEST_M * scale or angle > _FINEST_RAD * scale

    def tail(self, count: int) -> list[tuple[int, Pose]]:
        """The last samples of the current track."""
        first = max(len(self) - count, self._track_starts[-1]) if self._track_starts else 0
        return [(self._samples.stamp(i), self._samples.pose(i)) for i in range(first, len(self))]

    def at(self, stamp_ns: int) -> tuple[int, int, gtsam.Pose3] | None:
        """The track, the time after any snapping, and odom_from_body. None for a time that was never seen."""
        after = self._samples.count_until(stamp_ns)
        before = after - 1
        if before >= 0 and stamp_ns <= self._samples.still_until(before):
            return self._track_of(before), stamp_ns, to_pose3(self._samples.pose(before))
        if before >= 0 and after < len(self) and self._track_of(before) == self._track_of(after):
            start, end = self._samples.still_until(before), self._samples.stamp(after)
            if end - start <= self._max_gap_ns:
                share = (stamp_ns - start) / (end - start)
                pose = interpolated(self._samples.pose(before), self._samples.pose(after), share)
                return self._track_of(before), stamp_ns, pose
        ends = [self._samples.still_until(before)] if before >= 0 else []
        ends += [self._samples.stamp(after)] if after < len(self) else []
        nearest = min(ends, key=lambda end: abs(end - stamp_ns), default=None)
        return self.at(nearest) if nearest is not None and abs(nearest - stamp_ns) <= SNAP_NS else None

    def holds(self, stamp_ns: int, pose: Pose) -> bool:
        """Whether this very message has been seen, as far as the thinned samples can tell."""
        index = self._samples.count_until(stamp_ns) - 1
        if index < 0 or stamp_ns > self._samples.still_until(index):
            return False
        distance, angle = separation(self._samples.pose(index), pose)
        return distance + angle < (1e-6 if stamp_ns == self._samples.stamp(index) else 0.1)

    def _track_of(self, index: int) -> int:
        return bisect_right(self._track_starts, index)
