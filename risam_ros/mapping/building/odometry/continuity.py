"""Sorts odometry messages into motion, breaks, rewinds and junk.

One odd message must not split or end a map, so an odd message is held until the following ones show what it was.
"""

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import pairwise
from typing import NamedTuple

from risam_ros.mapping.building.lost_flag import LOST_VARIANCE, LostFlag
from risam_ros.mapping.building.plane import PlaneCheck
from risam_ros.mapping.model.geometry import flattened, flaw_of, normalised
from risam_ros.mapping.model.inputs import Odometry, clean
from risam_ros.mapping.model.notices import Fault, Notices, seconds
from risam_ros.mapping.model.settings import Settings

from .buffer import OdometryBuffer
from .clock import MapClock
from .jump_detector import DoubtfulStep, JumpDetector, Motion, is_origin

REWIND_NS, REWIND_MESSAGES = 1_000_000_000, 5
"""Time has gone back, and is not merely late, after this many messages in order that began this far in the past."""
LONGEST_SET_BACK_NS = 60_000_000_000
"""If the poses go on while the stamps go back by no more than this, the clock was set back, and the map goes on."""
_SAME_PLACE_M = 0.05
RESUME_NS = 30_000_000_000
"""Odometry that is back within this time of a restart, and in keeping with the journal, never stopped."""


class Join(Enum):
    """How a pose relates to the one before it."""

    MOTION = auto()
    GAP = auto()
    """The odom frame seems to be the same, but what happened in between is not known."""
    JUMP = auto()
    """The odom frame is a new one."""


@dataclass(frozen=True, slots=True)
class Rewind:
    """Time went back. These messages begin a new map."""

    messages: list[Odometry]
    reason: str


class Step(NamedTuple):
    """A message for the map, stamped with the map's time."""

    message: Odometry
    join: Join
    doubt: DoubtfulStep | None


Outcome = Step | Rewind


class Continuity:
    def __init__(self, settings: Settings, notices: Notices, buffer: OdometryBuffer, clock: MapClock) -> None:
        self._buffer, self._clock = buffer, clock
        self._plane = PlaneCheck("odom", notices) if settings.planar else None
        self._body_frame = clean(settings.odometry_body_frame)
        self._first_ns: int | None = None
        self._weighs_steps = settings.odometry_covariance == "ignore"
        self._notices = notices
        self._jump_detector = JumpDetector(settings.odometry_jump_distance)
        self._last: Odometry | None = None
        self._flag = LostFlag()
        self._lost = False
        self._is_resuming = False
        self._past: list[Odometry] = []
        self._objection = ""
        self._suspect: Odometry | None = None
        self.usable = False
        """Whether the latest message held a pose at all."""

    @property
    def may_rewind(self) -> bool:
        return bool(self._past)

    @property
    def possible_jump(self) -> Odometry | None:
        """The message that is held because it does not look like motion."""
        return self._suspect if self._objection else None

    def resume(self) -> None:
        """Go on from a journal."""
        buffer = self._buffer
        if (frames := buffer.frames) and (samples := buffer.tail(200)):
            tail = [Odometry(*sample, None, frames.odom_frame, frames.body_frame) for sample in samples]
            for a, b in pairwise(tail):
                self._jump_detector.learn(Motion.between(a, b))
            self._last = tail[-1]
            self._is_resuming = True

    def sort(self, raw: Odometry) -> list[Outcome]:
        message = self._checked(raw)
        self.usable = message is not None
        if message is None:
            return []
        outcomes = self._sort(message)
        past = self._past
        self._clock.undecided = range(past[0].stamp_ns, past[-1].stamp_ns + 1) if past else range(0)
        return outcomes

    def _sort(self, message: Odometry) -> list[Outcome]:
        if self._last is None:
            self._lost, self._first_ns = False, message.stamp_ns
            return [self._accept(message, Join.GAP)]
        if message.stamp_ns <= self._last.stamp_ns:
            return self._late(self._last, message)
        if len(past := self._past) > 1:
            # After a slight step, the clock catches up before enough messages have come to call it one.
            period_ns = past[-1].stamp_ns - past[-2].stamp_ns
            if message.stamp_ns - past[-1].stamp_ns < 2 * period_ns and self._poses_go_on(self._last):
                return self._set_clock_back(self._last, message)
        self._past.clear()
        settled = self._settle(self._last, self._suspect, message) if self._suspect else []
        if self._suspect:
            return []
        return settled + self._judge(self._last, message)

    def _checked(self, raw: Odometry) -> Odometry | None:
        flaw = flaw_of(raw.pose) or (None if abs(raw.stamp_ns) < 2**62 else "has an impossible stamp")
        flagged = self._flag.is_raised(raw.covariance, flaw is None)
        if flagged and (flaw or not is_origin(normalised(raw.pose))):
            if not self._lost:
                text = (
                    f"odom: tracking was lost at {seconds(raw.stamp_ns)} (variance {LOST_VARIANCE:g} or more); "
                    "a new segment starts when it is back"
                )
                self._notices.say(Fault.NEW_SEGMENT, text, "lost")
            self._lost = True
            return None
        if flaw:
            text = f"odom: the pose at {seconds(raw.stamp_ns)} {flaw}; message dropped"
            self._notices.say(Fault.BAD_MESSAGE, text, f"odom {flaw}")
            return None
        if self._plane:
            self._plane.add_pose(raw.pose)
        pose = flattened(raw.pose) if self._plane else normalised(raw.pose)
        body_frame = clean(raw.body_frame) or self._body_frame
        message = Odometry(raw.stamp_ns, pose, raw.covariance, clean(raw.odom_frame), body_frame)
        if flagged and self._last and message.stamp_ns > self._last.stamp_ns:
            self._lost, self._suspect = True, None
        return message

    def _late(self, last: Odometry, message: Odometry) -> list[Outcome]:
        if self._is_resuming and self._buffer.holds(message.stamp_ns, message.pose):
            text = "odom: these messages are in the journal already; skipping them until new ones come"
            self._notices.say_once(Fault.STAMP, text, "replayed", expected=True)
            return []
        behind = last.stamp_ns - message.stamp_ns
        if self._past and message.stamp_ns > self._past[-1].stamp_ns:
            self._past.append(message)
        elif not self._past or message.stamp_ns < self._past[-1].stamp_ns:
            self._past = [message] if behind else []
        is_far = bool(self._past) and last.stamp_ns - self._past[0].stamp_ns > REWIND_NS
        if len(self._past) >= REWIND_MESSAGES:
            if self._poses_go_on(last):
                return self._set_clock_back(last)
            if is_far:
                first_ns = self._past[0].stamp_ns
                return [Rewind(self._past, f"time went back from {seconds(last.stamp_ns)} to {seconds(first_ns)}")]
            del self._past[0]
        if len(self._past) <= 1 or not is_far:
            how = f"is {behind / 1e9:.3g} s older than the one before" if behind else "has the stamp of the one before"
            text = f"odom: the message at {seconds(message.stamp_ns)} {how}; left out of the map"
            self._notices.say(Fault.STAMP, text, "late" if behind else "equal")
        return []

    def _poses_go_on(self, last: Odometry) -> bool:
        """Whether the messages from the past continue the latest motion, and are not old ones that come again."""
        last, (first, second, *_) = self._suspect or last, self._past
        behind_ns = last.stamp_ns - first.stamp_ns
        is_from_start = self._first_ns is not None and abs(first.stamp_ns - self._first_ns) < REWIND_NS < behind_ns
        if behind_ns > LONGEST_SET_BACK_NS or is_from_start:
            return False
        step = Motion.between(replace(last, stamp_ns=2 * first.stamp_ns - second.stamp_ns), first)
        then = self._buffer.at(self._clock.map_time(first.stamp_ns))
        is_old = then is not None and math.dist(then[2].translation(), first.pose[:3]) + _SAME_PLACE_M < step.distance
        return not (is_old or self._objection_to(last, first, step))

    def _set_clock_back(self, last: Odometry, *following: Odometry) -> list[Outcome]:
        past, self._past = self._past, []
        from_ns, to_ns = (self._suspect or last).stamp_ns, 2 * past[0].stamp_ns - past[1].stamp_ns
        text = (
            f"odom: the clock was set back by {(from_ns - to_ns) / 1e9:.3g} s at {seconds(from_ns)} while the poses "
            "went on; the messages since then are kept after all, and the map goes on"
        )
        self._notices.say(Fault.STAMP, text, "set back")
        self._last = replace(last, stamp_ns=last.stamp_ns + to_ns - from_ns)
        if self._suspect:
            past.insert(0, replace(self._suspect, stamp_ns=to_ns))
            self._suspect = None
        self._clock.set_back(last.stamp_ns, self._last.stamp_ns)
        return [outcome for message in (*past, *following) for outcome in self._sort(message)]

    def _judge(self, last: Odometry, message: Odometry) -> list[Outcome]:
        step = Motion.between(last, message)
        objection = self._objection_to(last, message, step)
        gap_ns = message.stamp_ns - last.stamp_ns
        if self._is_resuming:
            # Odometry that began anew is nearer its own origin than it is to where the last run ended.
            anew = objection or math.hypot(*message.pose[:3]) < step.distance
            anew = anew or (is_origin(message.pose) and len(self._buffer) > 1)
            if anew or gap_ns > RESUME_NS:
                return [self._break(message, "does not go on from the journal", Join.JUMP if anew else Join.GAP)]
        if self._lost:
            was_reset = is_origin(message.pose)
            if was_reset and is_origin(last.pose):
                self._lost = False
                return [self._accept_motion(message, step)]
            join = Join.JUMP if objection or was_reset else Join.GAP
            return [self._break(message, "was reset" if was_reset else "is tracking again", join)]
        # Were a stamp that leapt ahead believed, the messages after it would look like a bag that has looped.
        leapt = gap_ns > REWIND_NS and self._jump_detector.is_one_step_late(step)
        if objection or leapt or self._doubt(step):
            self._suspect, self._objection = message, objection or ""
            return []
        return [self._accept_motion(message, step)]

    def _settle(self, last: Odometry, suspect: Odometry, message: Odometry) -> list[Outcome]:
        if message.stamp_ns == suspect.stamp_ns:
            return []
        self._suspect = None
        if message.stamp_ns < suspect.stamp_ns:
            text = f"odom: the message at {seconds(suspect.stamp_ns)} is dated ahead of those around it; dropped"
            self._notices.say(Fault.STAMP, text, "ahead")
            return []
        step, following = Motion.between(last, suspect), Motion.between(suspect, message)
        if not self._objection:
            return [self._accept_motion(suspect, step, self._doubt(step, following))]
        skipping = Motion.between(last, message)
        nearer_the_old = _frames(message) != _frames(suspect) or (
            skipping.distance + skipping.angle < following.distance + following.angle
        )
        if nearer_the_old and not self._objection_to(last, message, skipping):
            text = f"odom: the pose at {seconds(suspect.stamp_ns)} {self._objection} and came straight back; dropped"
            self._notices.say(Fault.BAD_MESSAGE, text, "spike")
            return []
        if _frames(suspect) == _frames(last) and self._jump_detector.is_new_pace(step, following):
            return [self._accept_motion(suspect, step)]
        return [self._break(suspect, self._objection, Join.JUMP)]

    def _objection_to(self, last: Odometry, message: Odometry, step: Motion) -> str | None:
        if _frames(message) != _frames(last):
            return f"changed its frames to '{message.odom_frame}' and '{message.body_frame}'"
        return self._jump_detector.objection(step)

    def _doubt(self, step: Motion, following: Motion | None = None) -> DoubtfulStep | None:
        """None where steps state their own noise, and across a restart, as a journal does not show a last halt."""
        if not self._weighs_steps or self._is_resuming:
            return None
        return self._jump_detector.doubt(step, following)

    def _break(self, message: Odometry, why: str, join: Join) -> Outcome:
        text = f"odom {why} at {seconds(message.stamp_ns)}; starting a new segment, which loops will pull into place"
        self._notices.say(Fault.NEW_SEGMENT, text, why.split()[0])
        self._lost = False
        return self._accept(message, join)

    def _accept_motion(self, message: Odometry, step: Motion, doubt: DoubtfulStep | None = None) -> Outcome:
        if doubt:
            text = f"odom {doubt.reason} at {seconds(message.stamp_ns)}; keeping that step, but loops may undo it"
            self._notices.say(Fault.DOUBTFUL_STEP, text, doubt.reason.split()[0])
        self._jump_detector.learn(step, doubt is not None)
        return self._accept(message, Join.MOTION, doubt)

    def _accept(self, message: Odometry, join: Join, doubt: DoubtfulStep | None = None) -> Outcome:
        self._last, self._is_resuming = message, False
        map_ns = self._clock.map_time(message.stamp_ns)
        return Step(message if map_ns == message.stamp_ns else replace(message, stamp_ns=map_ns), join, doubt)


def _frames(message: Odometry) -> tuple[str, str]:
    return message.odom_frame, message.body_frame
