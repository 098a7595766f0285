"""Gathers a tag's detections into passes. They come by the dozen and err alike, so a pass counts once."""

import heapq
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count

from risam_ros.mapping.building.frames import USUAL_BODY_FRAME, FrameTree
from risam_ros.mapping.building.odometry.keyframes import Keyframes
from risam_ros.mapping.model.geometry import to_pose3
from risam_ros.mapping.model.inputs import Transform, clean
from risam_ros.mapping.model.notices import Fault, Notices, seconds
from risam_ros.mapping.model.settings import Settings

from .fusion import Detection

_LATENCY_NS = 500_000_000
"""A detection is used once the odometry is this far past it, so that the order of arrival does not matter."""
_PASS_ENDS_NS = 1_500_000_000
"""A pass is over when the tag has come no nearer for this long."""
_NEARER = 0.9
_REMEMBERED_NS = 3_000_000_000
"""Of a long approach, only the end is used: the odometry drifts, and the tag was far."""
_LEAST_RANGE_M, _GREATEST_RANGE_M = 0.01, 100.0
_MOST_QUEUED = 20_000
_PATIENCE_NS = 60_000_000_000
_ANOTHER_CLOCK_NS = 900_000_000_000
"""A detection this far ahead of the odometry is not merely early. In a fast replay, TF can lead by minutes."""


@dataclass
class _Pass:
    track: int
    nearest_m: float = math.inf
    nearest_ns: int = 0
    detections: list[Detection] = field(default_factory=list)


class Passes:
    def __init__(self, settings: Settings, keyframes: Keyframes, frames: FrameTree, notices: Notices) -> None:
        self._settings, self._keyframes, self._frames, self._notices = settings, keyframes, frames, notices
        self._queue: list[tuple[int, int, Transform]] = []
        self._arrivals = count()
        self._open: dict[str, _Pass] = {}
        self._has_heard = False
        self._first_ns: int | None = None

    def hear(self, link: Transform) -> None:
        self._has_heard = True
        heapq.heappush(self._queue, (link.stamp_ns, next(self._arrivals), link))
        now_ns = self._keyframes.odometry_buffer.latest_ns
        if len(self._queue) > _MOST_QUEUED or (now_ns is not None and link.stamp_ns - now_ns > _ANOTHER_CLOCK_NS):
            self._complain_of_time(link)
        if len(self._queue) > _MOST_QUEUED:
            heapq.heappop(self._queue)

    def finished(self) -> Iterator[tuple[str, list[Detection]]]:
        """Call this after each odometry message. It gives each tag whose pass is over, with its detections."""
        if (now_ns := self._keyframes.odometry_buffer.latest_ns) is None:
            return
        self._first_ns = now_ns if self._first_ns is None else self._first_ns
        if not self._has_heard and now_ns - self._first_ns > _PATIENCE_NS:
            text = f"no frame on TF has matched tags.frames ('{self._settings.tags_frames}') in the first minute"
            self._notices.say_once(Fault.TAG, text, "none")
        while self._queue and self._queue[0][0] <= now_ns - _LATENCY_NS:
            link = heapq.heappop(self._queue)[2]
            if located := self._located(link):
                yield from self._close(link.stamp_ns, located[0])
                self._add(clean(link.child), *located)
        yield from self._close(now_ns - _LATENCY_NS)

    def _close(self, now_ns: int, track: int | None = None) -> Iterator[tuple[str, list[Detection]]]:
        for tag, each in list(self._open.items()):
            if now_ns - each.nearest_ns > _PASS_ENDS_NS or track not in (None, each.track):
                yield tag, self._open.pop(tag).detections

    def _add(self, tag: str, track: int, detection: Detection) -> None:
        each = self._open.setdefault(tag, _Pass(track))
        if detection.range_m < _NEARER * each.nearest_m:
            each.nearest_m, each.nearest_ns = detection.range_m, detection.stamp_ns
            each.detections = [old for old in each.detections if detection.stamp_ns - old.stamp_ns < _REMEMBERED_NS]
        each.detections.append(detection)

    def _located(self, link: Transform) -> tuple[int, Detection] | None:
        """With the number of the odometry's track."""
        buffer, camera = self._keyframes.odometry_buffer, clean(link.parent)
        if (seen := buffer.at(link.stamp_ns)) is None or buffer.frames is None:
            self._complain_of_time(link)
            return None
        body = buffer.frames.body_frame or USUAL_BODY_FRAME
        mount = self._frames.mount(body, camera, (buffer.frames.odom_frame, self._settings.map_frame))
        if mount is None:
            self._complain(link, f"TF has no transform on the robot from '{body}' to '{camera}'", "mount")
        elif (body_from_camera := mount.at(link.stamp_ns)) is None:
            self._complain(link, mount.why_unknown(link.stamp_ns), "mount")
        elif not _LEAST_RANGE_M < (range_m := math.hypot(*link.pose[:3])) < _GREATEST_RANGE_M:
            self._complain(link, f"its range is {range_m:.3g} m; check the tag's size and the calibration", "range")
        else:
            return seen[0], Detection(link.stamp_ns, seen[2].compose(body_from_camera), to_pose3(link.pose))
        return None

    def _complain_of_time(self, link: Transform) -> None:
        if self._keyframes.stamps and 0 < self._keyframes.stamps[0] - link.stamp_ns < _PATIENCE_NS:
            return  # The detector started first.
        self._complain(link, f"the odometry has no pose at its time, {seconds(link.stamp_ns)}", "time")

    def _complain(self, link: Transform, why: str, cause: str) -> None:
        self._notices.say(Fault.TAG, f"a detection of {clean(link.child)} is not used: {why}", cause)
