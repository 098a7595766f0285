"""Ties an initial pose to the keyframe that the robot is at, and moves map -> odom there without waiting."""

from collections.abc import Callable
from dataclasses import replace

import gtsam

from risam_ros.mapping.model.geometry import IDENTITY, flaw_of, from_gtsam, normalised
from risam_ros.mapping.model.guess import guessed_pose
from risam_ros.mapping.model.inputs import InitialPose, clean
from risam_ros.mapping.model.notices import Fault, Notice, Notices
from risam_ros.mapping.model.records import Guess, Keyframe, Record
from risam_ros.mapping.model.settings import Settings

from .odometry.clock import MapClock
from .odometry.keyframes import KeyframeOffset, Keyframes

_NO_OLD_MAP = "initialpose: the robot is in the map's first segment, so there is no older one to place it in; ignored"


def objection_to(message: InitialPose, map_frame: str) -> Notice | None:
    """Why an initial pose cannot be used at all."""
    if flaw := flaw_of(message.pose):
        return Notice(Fault.BAD_MESSAGE, f"initialpose: the pose {flaw}; message dropped", "initialpose")
    if (frame := clean(message.frame)) not in ("", map_frame):
        text = f"initialpose: it is in the frame '{frame}', not '{map_frame}' (RViz's fixed frame); ignored"
        return Notice(Fault.INITIAL_POSE, text, "frame")
    return None


class Guesses:
    """Like `Keyframes`, it learns what the map holds only through `apply`."""

    def __init__(
        self,
        settings: Settings,
        keyframes: Keyframes,
        clock: MapClock,
        notices: Notices,
        emit: Callable[[Record], None],
    ) -> None:
        self._settings, self._keyframes, self._notices, self._emit = settings, keyframes, notices, emit
        self._clock = clock
        self._segments = 0
        self._has_pose = False
        self._waiting: Guess | None = None
        self._fresh: tuple[Guess, int] | None = None
        """A guess that no pose has followed yet, and the number of segments when it came."""
        self.placed = 0

    def apply(self, record: Record) -> None:
        if isinstance(record, Keyframe):
            self._segments += record.covariance is None
        elif isinstance(record, Guess):
            self._waiting = record if record.keyframe_id is None else None
            self.placed += record.keyframe_id is not None

    def add(self, message: InitialPose, is_tracking: bool) -> None:
        if objection := objection_to(message, self._settings.map_frame):
            self._notices.say(objection.fault, objection.text, objection.cause)
        elif not self._segments:
            self._notices.say(Fault.INITIAL_POSE, _NO_OLD_MAP, "first", expected=True)
        else:
            stamp_ns = self._clock.map_time(message.stamp_ns)
            guess = Guess(stamp_ns, normalised(message.pose), message.covariance, None, IDENTITY)
            if self._has_pose and is_tracking and self._place(guess):
                self._fresh = guess, self._segments
            else:
                self._emit(guess)

    def on_pose(self) -> None:
        """Call this when odometry has added to the map."""
        self._has_pose = True
        fresh, self._fresh = self._fresh, None
        if self._waiting:
            self._place(self._waiting)
        elif fresh and self._segments > fresh[1]:
            # It was meant for the segment that begins now: the front end was being restarted, or was given it too.
            self._place(fresh[0])

    def _place(self, guess: Guess) -> bool:
        keyframes, buffer = self._keyframes, self._keyframes.odometry_buffer
        if buffer.latest_ns is None:
            seen, place = None, KeyframeOffset(len(keyframes.stamps) - 1, gtsam.Pose3(), 0.0)
        else:
            seen = buffer.at(guess.stamp_ns) if guess.stamp_ns else None
            seen = seen if seen and seen[0] == buffer.track else buffer.at(buffer.latest_ns)
            if seen is None or (located := keyframes.locate(seen[1])) is None:
                return False
            place = located
        guess = replace(guess, keyframe_id=place.keyframe, keyframe_from_body=from_gtsam(place.keyframe_from_body))
        self._emit(guess)
        if self._segments == 1:
            self._notices.say(Fault.INITIAL_POSE, _NO_OLD_MAP, "first", expected=True)
        elif seen:
            now = keyframes.map_from_odom.compose(seen[2])
            keyframes.correct(place.keyframe, from_gtsam(guessed_pose(guess, now, now.z(), self._settings.planar)))
        return True
