"""Makes a sighting of each pass, and a loop to one earlier sighting of that tag.

It is the one that the odometry makes likeliest. So a tag that was moved, or a second tag with the same id, gives the
solver a single false loop to reject, and true ones from then on.
"""

import math
from array import array
from collections import deque
from collections.abc import Iterator

import gtsam

from risam_ros.mapping.building.noise import NoisePolicy
from risam_ros.mapping.building.odometry.keyframes import Keyframes
from risam_ros.mapping.model.geometry import IDENTITY, flattened, from_gtsam, separation, to_pose3, transform_covariance
from risam_ros.mapping.model.inputs import Loop
from risam_ros.mapping.model.records import AttachedLoop, Keyframe, Received, Record, Sighting
from risam_ros.mapping.model.settings import Settings

from .fusion import Detection, fused

_LEAST_TRAVEL_M = 3.0
"""Between two sightings of a tag. Over less, the odometry is better than the camera."""
_CANDIDATES = 8
"""The latest sightings of a tag, among which a loop's other end is chosen."""
_DRIFT_M, _DRIFT_PER_METRE, _UNKNOWN_M = 0.2, 0.02, 30.0
"""Only to rank those candidates: how far the odometry may be off, and how far after it has broken."""


class Sightings:
    """Changes only through `apply`, so a journal's records restore it."""

    def __init__(self, settings: Settings, keyframes: Keyframes, noise: NoisePolicy) -> None:
        self._settings, self._keyframes, self._noise = settings, keyframes, noise
        self._latest: dict[str, deque[Sighting]] = {}
        self._travelled_m = array("d")

    def apply(self, record: Record) -> None:
        if isinstance(record, Keyframe):
            before_m = 0.0 if record.parent is None else self._travelled_m[record.parent]
            step_m = _LEAST_TRAVEL_M if record.covariance is None else math.hypot(*record.pose[:3])
            self._travelled_m.append(before_m + step_m)
        elif isinstance(record, Sighting):
            self._latest.setdefault(record.tag, deque(maxlen=_CANDIDATES)).append(record)

    def records_of(self, tag: str, detections: list[Detection], loop_id: int) -> Iterator[Record]:
        """For one pass: nothing, a first sighting, or a loop with that id and its sighting."""
        earlier, last = self._latest.get(tag, ()), self._keyframes.locate(detections[-1].stamp_ns)
        if last is None or (earlier and self._travel_m(earlier[-1], last.keyframe) < _LEAST_TRAVEL_M):
            return
        stamp_ns, odom_from_tag, covariance = fused(detections, self._settings)
        place, seen = self._keyframes.locate(stamp_ns), self._keyframes.odometry_buffer.at(stamp_ns)
        if place is None or seen is None or (earlier and earlier[-1].keyframe_id == place.keyframe):
            return
        body_from_tag = seen[2].between(odom_from_tag)
        drift = self._noise.of_motion(*separation(IDENTITY, from_gtsam(place.keyframe_from_body)))
        covariance = covariance + transform_covariance(drift, body_from_tag.inverse())
        pose = from_gtsam(place.keyframe_from_body.compose(body_from_tag))
        sighting = Sighting(tag, stamp_ns, place.keyframe, pose, covariance, loop_id if earlier else None)
        if earlier:
            partner = min(reversed(earlier), key=lambda each: self._cost(each, seen[0], odom_from_tag, place.keyframe))
            yield from self._loop(loop_id, partner, sighting)
        yield sighting

    def _travel_m(self, since: Sighting, keyframe: int) -> float:
        return abs(self._travelled_m[keyframe] - self._travelled_m[since.keyframe_id])

    def _cost(self, earlier: Sighting, track: int, odom_from_tag: gtsam.Pose3, keyframe: int) -> float:
        """The negative logarithm of a Cauchy density on the ground, that the odometry has drifted so far."""
        then = self._keyframes.odometry_buffer.at(self._keyframes.stamps[earlier.keyframe_id])
        if then is None or then[0] != track:
            return 2 * math.log(_UNKNOWN_M)
        scale_m = _DRIFT_M + _DRIFT_PER_METRE * self._travel_m(earlier, keyframe)
        drift_m = odom_from_tag.range(then[2].compose(to_pose3(earlier.pose)))
        return 2 * math.log(scale_m) + 1.5 * math.log1p((drift_m / scale_m) ** 2)

    def _loop(self, number: int, a: Sighting, b: Sighting) -> tuple[Received, AttachedLoop]:
        b_from_tag = to_pose3(b.pose)
        pose = from_gtsam(to_pose3(a.pose).compose(b_from_tag.inverse()))
        covariance = transform_covariance(a.covariance + b.covariance, b_from_tag)
        stamps_ns = self._keyframes.stamps[a.keyframe_id], self._keyframes.stamps[b.keyframe_id]
        received = Received(number, Loop(*stamps_ns, pose, covariance), "")
        pose = flattened(pose) if self._settings.planar else pose
        return received, AttachedLoop(number, a.keyframe_id, b.keyframe_id, pose, covariance)
