"""Turns a loop or a fix, as a front end states it, into a constraint on keyframes, or says why it cannot."""

from dataclasses import dataclass, replace

import gtsam
import numpy as np

from risam_ros.mapping.building.frames import USUAL_BODY_FRAME, FrameTree, Mount
from risam_ros.mapping.building.noise import NoisePolicy
from risam_ros.mapping.building.odometry.clock import MapClock
from risam_ros.mapping.building.odometry.keyframes import KeyframeOffset, Keyframes
from risam_ros.mapping.gnss.factor import flaw_of_fix
from risam_ros.mapping.model.geometry import (
    IDENTITY,
    Pose,
    flattened,
    flaw_of,
    from_gtsam,
    separation,
    to_pose3,
    transform_covariance,
)
from risam_ros.mapping.model.inputs import Edge, Fix, Loop, Measurement, clean
from risam_ros.mapping.model.notices import Fault, Notices, seconds
from risam_ros.mapping.model.records import AttachedFix, AttachedLoop
from risam_ros.mapping.model.settings import Settings

from .repeats import RepeatFinder, repeat_reason
from .waiting import Need

SAME_M, SAME_RAD = 0.1, 0.05
"""Two measurements on the same keyframes that differ by less than this are one measurement."""
MOST_PER_PAIR = 32


@dataclass(frozen=True, slots=True)
class Objection:
    reason: str
    cause: str
    """The reason without its particulars."""

    @property
    def repeated(self) -> bool:
        return self.cause == "repeat"


def repeat_of(number: int) -> Objection:
    return Objection(repeat_reason(number), "repeat")


def malformation(m: Measurement) -> Objection | None:
    """What is wrong with a loop, edge or fix whatever the map holds."""
    if isinstance(m, Fix):
        flaw = flaw_of_fix(m)
        return Objection(flaw, "position" if m.has_fix else "no fix") if flaw else None
    if flaw := flaw_of(m.pose):
        return Objection(f"its pose {flaw}", flaw)
    if m.key_from == m.key_to if isinstance(m, Edge) else m.from_stamp_ns == m.to_stamp_ns:
        return Objection("it joins a pose to itself", "itself")
    return None


class Attacher:
    def __init__(
        self,
        settings: Settings,
        keyframes: Keyframes,
        frames: FrameTree,
        clock: MapClock,
        noise: NoisePolicy,
        notices: Notices,
    ) -> None:
        self._clock = clock
        self._settings, self._keyframes, self._frames = settings, keyframes, frames
        self._noise, self._notices = noise, notices
        self._repeats = RepeatFinder(_inverse, _are_same, MOST_PER_PAIR)
        self._fixes: dict[int, int] = {}
        self.attached: set[int] = set()

    def apply(self, record: AttachedLoop | AttachedFix) -> None:
        self.attached.add(record.id)
        if isinstance(record, AttachedFix):
            self._fixes[record.keyframe_id] = record.id
        else:
            self._repeats.add(record.id, record.from_id, record.to_id, record.pose)

    def attach(self, number: int, m: Measurement) -> AttachedLoop | AttachedFix | Need | Objection:
        if isinstance(m, Fix):
            return self._fix(number, m)
        return self._edge(number, m) if isinstance(m, Edge) else self._loop(number, m)

    def _edge(self, number: int, edge: Edge) -> AttachedLoop | Need | Objection:
        ids = self._keyframes.id_of_key
        for key in (edge.key_to, edge.key_from):
            if key not in ids:
                return Need(f"no odometry edge has named key {key} yet", key=key)
        covariance, assumed = self._noise.of_loop(edge.covariance, "edge", in_body_frame=True)
        ends, pose = (ids[edge.key_from], ids[edge.key_to]), from_gtsam(to_pose3(edge.pose))
        return self._unless_repeated(AttachedLoop(number, *ends, pose, np.array(covariance), assumed))

    def _loop(self, number: int, loop: Loop) -> AttachedLoop | Need | Objection:
        places = self._places(loop.from_stamp_ns, loop.to_stamp_ns)
        if not isinstance(places, list):
            return places
        a, b = places
        if a.keyframe == b.keyframe:
            return Objection("both of its ends fall on the same keyframe", "same keyframe")
        if (mount := self._mount(loop.frame)) is None:
            text = f"TF has no transform from the odometry's body frame to '{clean(loop.frame)}' yet"
            self._notices.say(Fault.FRAME, f"loop_closure: {text}; such loops wait for it", "extrinsic")
            return Need(text)
        extrinsics = self._extrinsics(mount, loop.from_stamp_ns, loop.to_stamp_ns)
        if not isinstance(extrinsics, list):
            return extrinsics
        body_from_sensor_before, body_from_sensor = extrinsics
        a_from_sensor = a.keyframe_from_body.compose(body_from_sensor_before)
        b_from_sensor = b.keyframe_from_body.compose(body_from_sensor)
        a_from_b = a_from_sensor.compose(to_pose3(loop.pose)).compose(b_from_sensor.inverse())
        in_body_frame = body_from_sensor.equals(gtsam.Pose3(), 1e-9)
        stated, assumed = self._noise.of_loop(loop.covariance, "loop_closure", in_body_frame)
        covariance = transform_covariance(stated, b_from_sensor)
        # The odometry from each keyframe to the loop's own time is uncertain too.
        for place, b_from_keyframe in ((a, a_from_b.inverse()), (b, gtsam.Pose3())):
            if place.age_s:
                motion = separation(IDENTITY, from_gtsam(place.keyframe_from_body))
                b_from_body = b_from_keyframe.compose(place.keyframe_from_body)
                covariance += transform_covariance(self._noise.of_motion(*motion), b_from_body)
        pose, *sensors = map(from_gtsam, (a_from_b, a_from_sensor, b_from_sensor))
        attached = AttachedLoop(number, a.keyframe, b.keyframe, pose, covariance, assumed, *sensors)
        return self._unless_repeated(
            replace(attached, ages_s=(a.age_s, b.age_s), to_body=from_gtsam(b.keyframe_from_body))
        )

    def _fix(self, number: int, fix: Fix) -> AttachedFix | Need | Objection:
        places = self._places(fix.stamp_ns)
        if not isinstance(places, list):
            return places
        # A receiver's error changes slowly, so a second fix from the same place would only second the first.
        if (other := self._fixes.get(places[0].keyframe)) is not None:
            return Objection(f"its keyframe has the fix with id {other} already", "repeat")
        if (mount := self._mount(fix.frame)) is None:
            text = f"fix: TF has no transform to '{clean(fix.frame)}'; assuming the antenna is at the body's origin"
            self._notices.say_once(Fault.FRAME, text, "antenna")
        extrinsics = self._extrinsics(mount or Mount(), fix.stamp_ns)
        if not isinstance(extrinsics, list):
            return extrinsics
        (body_from_antenna,) = extrinsics
        antenna = from_gtsam(places[0].keyframe_from_body.compose(body_from_antenna))[:3]
        return AttachedFix(number, places[0].keyframe, antenna)

    def _places(self, *stamps_ns: int) -> list[KeyframeOffset] | Need | Objection:
        latest, clock = max(stamps_ns), self._clock
        if latest in clock.undecided:
            after_ns = (self._keyframes.odometry_buffer.latest_ns or 0) + 1
            return Need(f"odometry for {seconds(latest)} has come a second time", stamp_ns=after_ns)
        if self._keyframes.is_ahead(clock.map_time(latest)):
            return Need(f"no pose at {seconds(latest)} has been seen yet", stamp_ns=clock.map_time(latest))
        places = []
        for stamp_ns in stamps_ns:
            # A measurement's later time is the present, but its earlier one could be either.
            if stamp_ns != latest and clock.came_twice(stamp_ns):
                return Objection(f"the clock was set back, so {seconds(stamp_ns)} came twice", "twice")
            place = self._keyframes.locate(clock.map_time(stamp_ns))
            if place is None:
                return Objection(f"no pose was ever seen at {seconds(stamp_ns)}", "never seen")
            places.append(place)
        return places

    def _mount(self, frame: str) -> Mount | None:
        frame, track = clean(frame), self._keyframes.odometry_buffer.frames
        if not frame or track is None or frame == track.body_frame:
            return Mount()
        fixed = track.odom_frame, self._settings.map_frame
        if frame in fixed:
            text = f"a loop or fix names the frame '{frame}', which is not on the robot; assuming the body frame"
            self._notices.say_once(Fault.FRAME, text, "fixed frame")
            return Mount()
        mount = self._frames.mount(track.body_frame or USUAL_BODY_FRAME, frame, fixed)
        if track.body_frame:
            return mount
        assumed = USUAL_BODY_FRAME if mount else frame
        text = f"odom does not name the frame that moves; assuming '{assumed}' (if not, set odometry.body_frame)"
        self._notices.say_once(Fault.FRAME, text, f"body {bool(mount)}")
        return mount or Mount()

    def _extrinsics(self, mount: Mount, *stamps_ns: int) -> list[gtsam.Pose3] | Need | Objection:
        """body_from_sensor at each time."""
        latest = max(stamps_ns)
        if (until_ns := mount.awaited_until(latest)) and self._keyframes.is_ahead(until_ns):
            return Need(f"TF has not yet told where its sensor was at {seconds(latest)}", soon=True)
        for link in (link for link in mount.links if link.was_sent_once(latest)):
            text = f"TF: {link} came only once on /tf; assuming that it is static, which tf2 will not"
            self._notices.say_once(Fault.TF, text, f"once {link}")
        extrinsics = []
        for stamp_ns in stamps_ns:
            if (extrinsic := mount.at(stamp_ns)) is None:
                return Objection(mount.why_unknown(stamp_ns), "mount")
            extrinsics.append(extrinsic)
        return extrinsics

    def _unless_repeated(self, loop: AttachedLoop) -> AttachedLoop | Objection:
        if self._settings.planar:
            loop = replace(loop, pose=flattened(loop.pose))
        if reason := self._repeats.find(loop.from_id, loop.to_id, loop.pose):
            return Objection(reason, "repeat")
        if self._repeats.count(loop.from_id, loop.to_id) >= MOST_PER_PAIR:
            return Objection(f"its two keyframes have the limit of {MOST_PER_PAIR} different loops", "crowded")
        return loop


def _inverse(pose: Pose) -> Pose:
    return from_gtsam(to_pose3(pose).inverse())


def _are_same(a: Pose, b: Pose) -> bool:
    distance, angle = separation(a, b)
    return distance < SAME_M and angle < SAME_RAD
