"""The quick half of mapping: inputs in, records out. It never solves, and never looks through the graph."""

import math
import time
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import gtsam

from risam_ros.mapping.model.geometry import Pose, flaw_of, to_pose3
from risam_ros.mapping.model.inputs import (
    Edge,
    Fix,
    InitialPose,
    Input,
    Measurement,
    NewRun,
    Odometry,
    Transform,
    Unreadable,
    clean,
)
from risam_ros.mapping.model.notices import Fault, Notice, Notices, seconds
from risam_ros.mapping.model.records import (
    AttachedFix,
    AttachedLoop,
    Dismissed,
    Keyframe,
    NewMap,
    NoiseSettings,
    Override,
    Received,
    Record,
    SettingsRecord,
    SteadySettings,
)
from risam_ros.mapping.model.results import LoopStatus, Status, status_of
from risam_ros.mapping.model.settings import Settings, is_tag
from risam_ros.mapping.model.steady_errors import steady_settings
from risam_ros.solver import InvalidParameterError, UnknownIdError

from .frames import FrameTree
from .guesses import Guesses
from .loops.attachment import Attacher, Objection, malformation, repeat_of
from .loops.waiting import Need, WaitingRoom
from .noise import NoisePolicy, noise_settings
from .odometry.clock import MapClock
from .odometry.continuity import Continuity, Rewind
from .odometry.keyed import KeyedOdometry
from .odometry.keyframes import Keyframes
from .odometry.recorder import OdometryRecorder
from .odometry.two_publishers import TwoPublishers
from .tags.passes import Passes
from .tags.sightings import Sightings

REMEMBERED_REFUSALS = 10_000
_ON_ODOM, _ON_TF = "in the odometry", "on the odometry's link in TF"


@dataclass(frozen=True, slots=True)
class Built:
    records: list[Record]
    statuses: list[LoopStatus]
    """Only of measurements turned away on arrival, which leave no record. The estimator reports on the rest."""
    notices: list[Notice]


class GraphBuilder:
    def __init__(self, settings: Settings, journalled: Iterable[Record] = (), keep_odometry: bool = False) -> None:
        self._settings = settings
        self.recorder = OdometryRecorder() if keep_odometry else None
        self._notices = Notices()
        self._noise = NoisePolicy(settings, self._notices)
        self._wanted: list[SettingsRecord] = [noise_settings(settings), steady_settings(settings)]
        self._records: list[Record] = []
        self._statuses: list[LoopStatus] = []
        self._next_id = 0
        self.frames = FrameTree()
        self._start = NewMap(0, "", settings.planar, 0, settings.algorithm)
        self.backlog = 0
        """How many records the solver is behind. Whoever runs the solver apart keeps this up to date."""
        self._clear()
        for record in journalled:
            self._apply(record)
        changed = [name for name in ("planar", "algorithm") if getattr(self._start, name) != getattr(settings, name)]
        if self.keyframes.stamps and changed:
            was = " and ".join(f"{name}:={str(getattr(self._start, name)).lower()}" for name in changed)
            raise InvalidParameterError(f"the journal's map was made with {was}; set that, or name another journal")
        if not self.map_number or changed:
            self.reset("start")
        self._continuity.resume()
        self._due.extend(self._waiting.measurements)
        self.attach_due()

    def add(self, item: Input, limit_s: float = math.inf) -> None:
        """`limit_s` bounds the time spent on waiting measurements that `item` frees; see `attach_due`."""
        if isinstance(item, Odometry):
            self._odometry(item)
        elif isinstance(item, Transform):
            self._transform(item)
        elif isinstance(item, InitialPose):
            self.guesses.add(item, self._continuity.usable or self.keyframes.odometry_buffer.latest_ns is None)
        elif isinstance(item, NewRun):
            self._keyed.expect_new_run()
        elif isinstance(item, Unreadable):
            self._notices.say(Fault.BAD_MESSAGE, f"{item.topic}: {item.reason}; message dropped", item.topic)
        elif isinstance(item, Edge) and not item.is_loop:
            self._odometry_edge(item)
        else:
            self._measurement(item)
        self.attach_due(limit_s)

    def attach_due(self, limit_s: float = math.inf) -> None:
        """Go on, in order, with the measurements whose wait is over. One pose can free thousands of them."""
        deadline = time.monotonic() + limit_s
        while self._due and time.monotonic() < deadline:
            number = self._due.popleft()
            m = self._waiting.measurements[number]
            outcome = self._attacher.attach(number, m)
            if isinstance(outcome, Objection):
                self._emit(Dismissed(number, outcome.repeated, outcome.reason))
                self._complain(m, outcome)
            else:
                self._place(number, outcome)

    def take(self) -> Built:
        """What has come of the inputs since the last call."""
        built = Built(self._records, self._statuses, self._notices.take())
        self._records, self._statuses = [], []
        return built

    def reset(self, reason: str) -> None:
        self.attach_due()
        self._emit(NewMap(self.map_number + 1, reason, self._settings.planar, self._next_id, self._settings.algorithm))

    def override(self, number: int, accept: bool | None) -> None:
        if number in self._waiting.measurements:
            raise UnknownIdError(f"id {number} still waits for its poses, so it cannot be overridden yet")
        if number not in self._attacher.attached:
            raise UnknownIdError(f"this map has no loop or fix with id {number}; repeats and refused ones are not kept")
        self._emit(Override(number, accept))

    def correction_for(self, message: Odometry) -> gtsam.Pose3 | None:
        """map_from_odom for the message just added, or None if it held no pose."""
        if not self._continuity.usable:
            return None
        suspect = self._continuity.possible_jump
        if suspect is None or suspect.stamp_ns != message.stamp_ns:
            return self.keyframes.map_from_odom
        # Until the next message shows what this one was, the robot stays where it was last seen.
        last_seen = to_pose3(self.keyframes.odometry_buffer.tail(1)[0][1])
        return self.keyframes.map_from_odom.compose(last_seen).compose(to_pose3(suspect.pose).inverse())

    def correct(self, map_number: int, keyframe: int, map_from_keyframe: Pose, veer: tuple[float, ...] = ()) -> None:
        if map_number == self.map_number:
            self.keyframes.set_veer(veer)
            self.keyframes.correct(keyframe, map_from_keyframe)

    @property
    def map_number(self) -> int:
        return self._start.number

    @property
    def due(self) -> int:
        return len(self._due)

    @property
    def waiting(self) -> int:
        return len(self._waiting.measurements)

    @property
    def awaits_transforms(self) -> bool:
        """Whether it matters that TF is heard before the odometry runs on."""
        return bool(self._settings.tags_frames) or self._waiting.awaits_transforms

    @property
    def two_publishers(self) -> Notice | None:
        """Set while two nodes take turns with the odometry, as messages or as its link in TF."""
        for where, check in self._publishers.items():
            if apart_m := check.apart_m:
                text = (
                    f"two publishers alternate {where}: the pose flips between two tracks, now {apart_m:.2f} m apart; "
                    "stop one of them, or give it its own topic and frames"
                )
                return Notice(Fault.TWO_SOURCES, text, "publishers")
        return None

    def _clear(self) -> None:
        self._recorded: list[SettingsRecord] = [NoiseSettings(), SteadySettings()]
        self.keyframes = Keyframes(self._settings, self._noise, self._notices, self._emit)
        self._keyed = KeyedOdometry(self._settings, self.keyframes, self._noise, self._notices, self._emit)
        self.turned_away: deque[LoopStatus] = deque(maxlen=REMEMBERED_REFUSALS)
        clock = MapClock()
        self.guesses = Guesses(self._settings, self.keyframes, clock, self._notices, self._emit)
        self._continuity = Continuity(self._settings, self._notices, self.keyframes.odometry_buffer, clock)
        self._attacher = Attacher(self._settings, self.keyframes, self.frames, clock, self._noise, self._notices)
        self._passes = Passes(self._settings, self.keyframes, self.frames, self._notices)
        self._sightings = Sightings(self._settings, self.keyframes, self._noise)
        self._publishers = {_ON_TF: TwoPublishers(), _ON_ODOM: TwoPublishers()}
        self._waiting = WaitingRoom()
        self._due: deque[int] = deque()
        self._since_time_went_back: deque[Measurement] = deque(maxlen=self._settings.limits_waiting)

    def _emit(self, record: Record) -> None:
        if isinstance(record, Keyframe | AttachedLoop) and self._recorded != self._wanted:
            for changed in [each for each in self._wanted if each not in self._recorded]:
                self._emit(changed)
        self._records.append(record)
        self._apply(record)

    def _apply(self, record: Record) -> None:
        if self.recorder:
            self.recorder.apply(record)
        if isinstance(record, NewMap):
            self._start, self._next_id = record, record.first_id
            self._clear()
        elif isinstance(record, SettingsRecord):
            self._recorded = [record if type(each) is type(record) else each for each in self._recorded]
        elif isinstance(record, Received):
            self._next_id = record.id + 1
            self._waiting.enter(record.id, record.measurement)
        elif isinstance(record, AttachedLoop | AttachedFix):
            self._waiting.leave(record.id)
            self._attacher.apply(record)
        elif isinstance(record, Dismissed):
            self._waiting.leave(record.id)
        else:
            self.keyframes.apply(record)
            self._keyed.apply(record)
            self.guesses.apply(record)
            self._sightings.apply(record)

    def _odometry(self, message: Odometry) -> None:
        if not flaw_of(message.pose):
            self._check_publishers(_ON_ODOM, message)
        for outcome in self._continuity.sort(message):
            if isinstance(outcome, Rewind):
                self._begin_again(f"odom: {outcome.reason}", [*outcome.messages, *self._since_time_went_back])
            else:
                self.keyframes.add_odometry(outcome)
                if self.recorder:
                    self.recorder.add(outcome.message.stamp_ns, outcome.message.pose)
                self.guesses.on_pose()
                self._due.extend(self._waiting.due_by_time(self.keyframes.is_ahead))
        if not self._continuity.may_rewind:
            self._since_time_went_back.clear()
        for tag, detections in self._passes.finished() if self._settings.tags_frames else ():
            for record in self._sightings.records_of(tag, detections, self._next_id):
                self._emit(record)

    def _check_publishers(self, where: str, message: Odometry | Transform) -> None:
        self._publishers[where].add(message.stamp_ns, message.pose)
        if notice := self._publishers[where].apart_m and self.two_publishers:
            self._notices.say_once(notice.fault, notice.text, notice.cause)

    def _begin_again(self, reason: str, again: Iterable[Input]) -> None:
        kept = "the old one stays in the journal" if self._settings.journal else "with no journal, the old one is gone"
        self._notices.say(Fault.NEW_MAP, f"{reason}; beginning a new map ({kept})", str(self.map_number))
        self.reset(reason)
        for item in again:
            self.add(item)

    def _odometry_edge(self, edge: Edge) -> None:
        if objection := malformation(edge) or (flaw_of(edge.origin) and Objection("its origin is no pose", "origin")):
            text = f"edge: odometry {edge.key_from} -> {edge.key_to} dropped: {objection.reason}"
            self._notices.say(Fault.BAD_MESSAGE, text, f"edge {objection.cause}")
            return
        keys = {key for each in (*self._keyed.held, edge) for key in (each.key_from, each.key_to)}
        size = len(self.keyframes.stamps)
        if again := self._keyed.add(edge):
            self._restart_keys(again)
        elif len(self.keyframes.stamps) > size:
            self.guesses.on_pose()
        self._due.extend(sorted(number for key in keys for number in self._waiting.due_by_key(key)))
        self._due.extend(self._waiting.due_by_time(self.keyframes.is_ahead))

    def _restart_keys(self, edges: list[Edge]) -> None:
        reason = f"edge: the keys began again from {edges[0].key_from}"
        if edges[0].stamp_ns < self.keyframes.stamps[-1]:
            self._begin_again(f"{reason}, and time went back to {seconds(edges[0].stamp_ns)}", edges)
            return
        self._notices.say(Fault.NEW_SEGMENT, f"{reason}; starting a new segment, to which keys now refer", "keys")
        self.attach_due()
        self._keyed.begin(edges[0])
        for edge in edges:
            self.add(edge)

    def _transform(self, link: Transform) -> None:
        parent, child = clean(link.parent), clean(link.child)
        if flaw := flaw_of(link.pose):
            self._notices.say(Fault.BAD_MESSAGE, f"TF: {parent} -> {child} {flaw}; ignored", "tf")
        elif not link.is_static and is_tag(child, self._settings):
            self._passes.hear(link)
        elif parent != child:
            buffer = self.keyframes.odometry_buffer
            if buffer.frames and {parent, child} == {buffer.frames.odom_frame, buffer.frames.body_frame}:
                self._check_publishers(_ON_TF, link)
            if self.frames.add(link, (buffer.latest_ns or 0) + 1):
                self._due.extend(self._waiting.due_by_frame())
            self._due.extend(self._waiting.due_soon())

    def _measurement(self, m: Measurement) -> None:
        number, self._next_id = self._next_id, self._next_id + 1
        if self._continuity.may_rewind:
            self._since_time_went_back.append(m)
        outcome = malformation(m) or self._past_backlog() or self._attacher.attach(number, m)
        if isinstance(outcome, Need):
            outcome = self._no_room_for(m) or outcome
        if isinstance(outcome, Objection):
            status = status_of(number, m, Status.REPEATED if outcome.repeated else Status.REFUSED, outcome.reason)
            self._statuses.append(status)
            self.turned_away.append(status)
            self._complain(m, outcome)
        elif self._due and not isinstance(outcome, Need):
            # It must not overtake those whose wait is over, or the order would depend on the time given to them.
            self._emit(Received(number, m, ""))
            self._due.append(number)
        else:
            self._emit(Received(number, m, outcome.reason if isinstance(outcome, Need) else ""))
            self._place(number, outcome)

    def _past_backlog(self) -> Objection | None:
        limit = self._settings.limits_backlog
        if self.backlog < limit:
            return None
        return Objection(f"the solver is behind by the limit of {limit} records (limits.backlog)", "limit")

    def _no_room_for(self, m: Measurement) -> Objection | None:
        if (twin := self._waiting.twin_of(m)) is not None:
            return repeat_of(twin)
        limit = self._settings.limits_waiting
        if self.waiting < limit:
            return None
        return Objection(f"the limit of {limit} are waiting for their poses already (limits.waiting)", "limit")

    def _place(self, number: int, outcome: Need | AttachedLoop | AttachedFix) -> None:
        if isinstance(outcome, Need):
            self._waiting.file(number, outcome)
        else:
            self._emit(outcome)

    def _complain(self, m: Measurement, objection: Objection) -> None:
        if objection.repeated:
            return
        if isinstance(m, Fix):
            topic, which = "fix", f"the fix at {seconds(m.stamp_ns)}"
        elif isinstance(m, Edge):
            topic, which = "edge", f"the loop {m.key_from} -> {m.key_to}"
        else:
            topic, which = "loop_closure", f"the loop from {seconds(m.from_stamp_ns)} to {seconds(m.to_stamp_ns)}"
        fault = Fault.LIMIT if objection.cause == "limit" else Fault.LOOP_REFUSED
        self._notices.say(fault, f"{topic}: {which} is refused: {objection.reason}", f"{topic} {objection.cause}")
