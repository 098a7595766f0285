"""Holds the keyframes, makes them from odometry, and finds the keyframe for a time or a key."""

from array import array
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from typing import NamedTuple

import gtsam
import numpy as np

from risam_ros.mapping.building.noise import NoisePolicy
from risam_ros.mapping.model.geometry import (
    IDENTITY,
    Matrix,
    Pose,
    from_gtsam,
    separation,
    to_pose3,
    transform_covariance,
)
from risam_ros.mapping.model.inputs import Odometry
from risam_ros.mapping.model.notices import Fault, Notices
from risam_ros.mapping.model.records import Correction, Dated, Keyframe, Link, Record, Sample, Track
from risam_ros.mapping.model.settings import Settings
from risam_ros.mapping.model.track import waypoints

from .buffer import SNAP_NS, OdometryBuffer
from .continuity import Join, Step
from .timeline import Timeline


class KeyframeOffset(NamedTuple):
    """Where the body was at some time."""

    keyframe: int
    keyframe_from_body: gtsam.Pose3
    age_s: float


class Keyframes:
    """Decisions go out through `emit`, and change this object only as they come back through `apply`.

    So a journal's records restore the very state that wrote them.
    """

    def __init__(
        self, settings: Settings, noise: NoisePolicy, notices: Notices, emit: Callable[[Record], None]
    ) -> None:
        self._settings, self._noise, self._notices, self._emit = settings, noise, notices, emit
        self.odometry_buffer = OdometryBuffer(settings.odometry_max_gap)
        self.map_from_odom = gtsam.Pose3()
        self._veer: tuple[float, ...] = ()
        self._solved: tuple[int, gtsam.Pose3, gtsam.Pose3] | None = None  # A stamp, map_from_body and body_from_odom.
        self.stamps = array("q")
        self.id_of_key: dict[int, int] = {}
        self._of_odom = Timeline()
        self._of_edges = Timeline()
        self._newest_pose = IDENTITY
        self._previous_pose = IDENTITY
        self._passed: list[tuple[int, Pose]] = []  # Since the newest keyframe.
        self._drift: Matrix | None = None
        self._is_drift_assumed = False
        self._slack: Matrix | None = None
        self._journalled_correction = IDENTITY
        self._unplaced_correction: tuple[int, Pose] | None = None

    def apply(self, record: Record) -> None:
        if isinstance(record, Sample):
            self.odometry_buffer.append(record)
            if self._settings.keyframe_from_odom:
                self._pass(record)
            self._previous_pose = record.pose
        elif isinstance(record, Track):
            self.odometry_buffer.begin(record)
        elif isinstance(record, Correction):
            self.map_from_odom, self._journalled_correction = to_pose3(record.pose), record.pose
        elif isinstance(record, Link):
            self._date(record.to_id, record.stamp_ns)
        elif isinstance(record, Dated):
            self._date(record.id, record.stamp_ns)
        elif isinstance(record, Keyframe):
            self.stamps.append(record.stamp_ns)
            if record.key is None:
                self._of_odom.add(record.stamp_ns, record.id)
                self._mark()
            else:
                if record.key in self.id_of_key:  # The front end has begun its keys again.
                    self.id_of_key.clear()
                self.id_of_key[record.key] = record.id
                self._of_edges.add(record.stamp_ns, record.id)

    def add_odometry(self, step: Step) -> None:
        message, join, doubt = step
        if doubt:
            self._slack = self._noise.of_doubt(doubt.metres, doubt.radians)
        if join is not Join.MOTION:
            self._begin_track(message, join)
        else:
            self._move(message)
        self._previous_pose = message.pose
        if self._unplaced_correction:
            self.correct(*self._unplaced_correction)
        self._allow_for_veer(message.stamp_ns, message.pose)

    def set_veer(self, rates: tuple[float, ...]) -> None:
        """For each metre, for each second, and as a share of each turn. The solver takes it off up to a keyframe."""
        self._veer = rates

    def make(
        self,
        stamp_ns: int,
        key: int | None,
        parent: int | None,
        pose: Pose,
        covariance: Matrix | None,
        assumed: bool = False,
    ) -> int:
        via = waypoints(self._passed) if key is None and covariance is not None else ()
        self._emit(Keyframe(len(self.stamps), stamp_ns, key, parent, pose, covariance, assumed, via))
        if self._of_odom and self._of_edges and self._settings.keyframe_from_odom:
            text = (
                "keyframes are coming from both odom and edge, and make two separate chains; "
                "if both describe one robot, set keyframe.from_odom to false"
            )
            self._notices.say_once(Fault.TWO_SOURCES, text, "")
        return len(self.stamps) - 1

    def is_ahead(self, stamp_ns: int) -> bool:
        """Whether the poses for this time are yet to come."""
        if self._settings.keyframe_from_odom and self._of_odom:
            return stamp_ns > (self.odometry_buffer.latest_ns or 0)
        return not self._of_edges or stamp_ns > self._of_edges[-1][0]

    def locate(self, stamp_ns: int) -> KeyframeOffset | None:
        """The pose at that time, relative to the keyframe at or before it, so later messages cannot change it."""
        chain = self._of_odom if self._settings.keyframe_from_odom and self._of_odom else self._of_edges
        seen = self.odometry_buffer.at(stamp_ns)
        if seen is None:
            near = chain[bisect_left(chain, (stamp_ns - SNAP_NS,)) : bisect_left(chain, (stamp_ns + SNAP_NS + 1,))]
            nearest = min(reversed(near), key=lambda entry: abs(entry[0] - stamp_ns), default=None)
            return None if nearest is None else KeyframeOffset(nearest[1], gtsam.Pose3(), 0.0)
        track, stamp_ns, odom_from_body = seen
        index = bisect_right(chain, stamp_ns, key=lambda entry: entry[0]) - 1
        start = self.odometry_buffer.at(chain[index][0]) if index >= 0 else None
        if start is None or start[0] != track:
            return None
        return KeyframeOffset(chain[index][1], start[2].between(odom_from_body), (stamp_ns - chain[index][0]) / 1e9)

    def correct(self, keyframe: int, map_from_keyframe: Pose) -> None:
        """Update map_from_odom from a keyframe's solved pose, if that keyframe is in the current odom frame."""
        stamp_ns = self.stamps[keyframe]
        # An edge can overtake the odometry message for its time.
        ahead = self.odometry_buffer.latest_ns is None or stamp_ns > self.odometry_buffer.latest_ns
        self._unplaced_correction = (keyframe, map_from_keyframe) if ahead else None
        seen = None if ahead else self.odometry_buffer.at(stamp_ns)
        if seen and seen[0] == self.odometry_buffer.track:
            self._solved = stamp_ns, to_pose3(map_from_keyframe), seen[2].inverse()
            self._set_correction(self._solved[1].compose(self._solved[2]))
            self._allow_for_veer(self.odometry_buffer.latest_ns or 0, self._previous_pose)

    def _allow_for_veer(self, stamp_ns: int, pose: Pose) -> None:
        """Since the newest keyframe that has been solved."""
        if self._solved and any(self._veer):
            (then_ns, map_from_then, then_from_odom), now = self._solved, to_pose3(pose)
            step, up = then_from_odom.compose(now), now.rotation().unrotate(np.array([0.0, 0.0, 1.0]))
            metres = float(np.linalg.norm(step.translation()))
            ahead = -metres if step.x() < -metres / 2 else metres
            amounts = ahead, (stamp_ns - then_ns) / 1e9, gtsam.Rot3.Logmap(step.rotation()) @ up
            half = gtsam.Pose3(gtsam.Rot3.Expmap(-np.dot(self._veer, amounts) / 2 * up), np.zeros(3))
            self.map_from_odom = map_from_then * half * step * half * now.inverse()

    def _set_correction(self, map_from_odom: gtsam.Pose3) -> None:
        self.map_from_odom, pose = map_from_odom, from_gtsam(map_from_odom)
        if sum(separation(pose, self._journalled_correction)) > 1e-4:
            self._emit(Correction(pose))

    def _begin_track(self, message: Odometry, join: Join) -> None:
        pose, still_until_ns = to_pose3(message.pose), self.odometry_buffer.latest_ns
        # After a jump, the best guess is that the robot is where it was last seen.
        was = to_pose3(self._previous_pose) if join is Join.JUMP else pose
        self._set_correction(self.map_from_odom.compose(was).compose(pose.inverse()))
        self._emit(Track(message.odom_frame, message.body_frame))
        self._emit(Sample(message.stamp_ns, message.pose, still_until_ns or 0))
        self._drift = self._slack = self._solved = None
        if self._settings.odometry_covariance == "ignore" and self._settings.keyframe_from_odom:
            self._noise.explain_ignoring(message.covariance)
        if self._settings.keyframe_from_odom and self._of_odom:
            guess = from_gtsam(to_pose3(self._newest_pose).between(was))
            self.make(message.stamp_ns, None, self._of_odom[-1][1], guess, None)
        elif self._settings.keyframe_from_odom:
            self.make(message.stamp_ns, None, None, message.pose, None)

    def _move(self, message: Odometry) -> None:
        settings, buffer = self._settings, self.odometry_buffer
        if settings.odometry_covariance == "step":
            self._compound(message)
        distance, angle = separation(self._newest_pose, message.pose)
        # Without the allowance, rounding would decide whether ten steps of 5 cm make half a metre.
        due = distance + 1e-9 >= settings.keyframe_distance or angle + 1e-9 >= settings.keyframe_angle
        due = due or (settings.keyframe_from_odom and not self._of_odom)
        is_news = due or buffer.is_news(message.pose)
        # Loops are carried to their keyframe by the odometry since, which must not hold a doubted step.
        due = due or (is_news and self._slack is not None and settings.keyframe_from_odom)
        if is_news:
            self._emit(Sample(message.stamp_ns, message.pose, buffer.latest_ns or 0))
        else:
            buffer.hold(message.stamp_ns)
        if due and not settings.keyframe_from_odom:
            self._mark()
        elif due and not self._of_odom:
            self.make(message.stamp_ns, None, None, message.pose, None)
        elif due:
            stamp_ns, parent = self._of_odom[-1]
            derived = self._noise.of_motion(distance, angle, (message.stamp_ns - stamp_ns) / 1e9)
            if self._slack is not None:
                derived += self._slack
            step = from_gtsam(to_pose3(self._newest_pose).between(to_pose3(message.pose)))
            if self._drift is None:
                self.make(message.stamp_ns, None, parent, step, derived, assumed=self._slack is None)
            else:
                self.make(message.stamp_ns, None, parent, step, self._drift, self._is_drift_assumed)
            self._drift = self._slack = None

    def _pass(self, sample: Sample) -> None:
        if self._passed and sample.still_until_ns > self._passed[-1][0]:
            self._passed.append((sample.still_until_ns, self._passed[-1][1]))
        self._passed.append((sample.stamp_ns, sample.pose))

    def _mark(self) -> None:
        self._newest_pose = self._previous_pose
        del self._passed[:-1]
        self.odometry_buffer.mark_keyframe()

    def _compound(self, message: Odometry) -> None:
        derived = self._noise.of_motion(*separation(self._previous_pose, message.pose))
        before = np.zeros((6, 6)) if self._drift is None else self._drift
        new_from_old = to_pose3(message.pose).between(to_pose3(self._previous_pose))
        step_covariance, assumed = self._noise.of_step(message.covariance, derived, "odom")
        self._is_drift_assumed = assumed and (self._drift is None or self._is_drift_assumed)
        self._drift = transform_covariance(before, new_from_old) + step_covariance

    def _date(self, keyframe: int, stamp_ns: int) -> None:
        del self._of_edges[bisect_left(self._of_edges, (self.stamps[keyframe], keyframe))]
        self.stamps[keyframe] = stamp_ns
        self._of_edges.add(stamp_ns, keyframe)
