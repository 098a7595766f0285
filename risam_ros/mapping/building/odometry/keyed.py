"""Makes keyframes from odometry edges, for front ends that number their own.

Edges may come reversed or out of order. Of two between the same keys, the first stands. Two keys that are both new
start a segment, and so does a chain of edges that uses old keys anew; keys then refer to that segment. An edge does not
tell the time of `key_from`, so a chain's first keyframe has the stamp of its second.
"""

import struct
from collections.abc import Callable

from risam_ros.mapping.building.lost_flag import LostFlag
from risam_ros.mapping.building.noise import NoisePolicy
from risam_ros.mapping.building.plane import PlaneCheck
from risam_ros.mapping.model.geometry import (
    IDENTITY,
    Matrix,
    Pose,
    flattened,
    from_gtsam,
    normalised,
    separation,
    to_pose3,
    transform_covariance,
)
from risam_ros.mapping.model.inputs import Edge
from risam_ros.mapping.model.notices import Fault, Notices
from risam_ros.mapping.model.records import Dated, Keyframe, Link, Record
from risam_ros.mapping.model.settings import Settings

from .keyframes import Keyframes

_EDGES_TO_A_RESTART = 3
_PAIR, _POSE = struct.Struct("2i"), struct.Struct("7d")


class KeyedOdometry:
    """Like `Keyframes`, it learns what the map holds only through `apply`."""

    def __init__(
        self,
        settings: Settings,
        keyframes: Keyframes,
        noise: NoisePolicy,
        notices: Notices,
        emit: Callable[[Record], None],
    ) -> None:
        self._keyframes = keyframes
        self._noise, self._notices, self._emit = noise, notices, emit
        self._steps: dict[bytes, bytes] = {}  # Packed, they take half the memory of tuples.
        self._undated: set[int] = set()
        self._flag = LostFlag()
        self._plane = PlaneCheck("edge", notices) if settings.planar else None
        self._again: list[Edge] = []
        self._differing = 0
        self._left: set[int] = set()
        """The keyframes from which a step has led on to a key higher than any before."""
        self._highest_key = -1
        self._expects_new_run = False
        self.held: list[Edge] = []
        """A chain of steps that began by contradicting the keys so far. It may be the start of a new run."""

    def apply(self, record: Record) -> None:
        if isinstance(record, Link):
            self._steps[_PAIR.pack(record.from_id, record.to_id)] = _POSE.pack(*record.pose)
        elif isinstance(record, Keyframe) and record.key is not None:
            is_first = len(self._keyframes.id_of_key) == 1
            self._highest_key = record.key if is_first else max(self._highest_key, record.key)
            if record.covariance is not None:
                assert record.parent is not None
                self._steps[_PAIR.pack(record.parent, record.id)] = _POSE.pack(*record.pose)
                if record.key == self._highest_key:
                    self._left.add(record.parent)

    def expect_new_run(self) -> None:
        self._expects_new_run = True

    def add(self, edge: Edge) -> list[Edge]:
        """Returns the first edges of another run, if this one shows that the front end has begun its keys again."""
        expected, self._expects_new_run = self._expects_new_run, False
        if expected and edge.key_from in self._keyframes.id_of_key:
            self.held = []
            return [edge]
        held, self.held = self.held, []
        if held and edge.key_from == held[-1].key_to and (len(held) > 1 or edge.key_to <= self._highest_key):
            if len(held) + 1 >= _EDGES_TO_A_RESTART:
                return [*held, edge]
            self.held = [*held, edge]
            return []
        for earlier in held:
            self._add(earlier)
        if not self._reuses_keys(edge):
            return self._add(edge)
        text = f"edge: odometry {edge.key_from} -> {edge.key_to} does not fit the keys so far; it waits for the next"
        self._notices.say(Fault.BAD_MESSAGE, text, "held")
        self.held = [edge]
        return []

    def _reuses_keys(self, edge: Edge) -> bool:
        """Whether a new step leads to a key that had an earlier time, or back among the keys that were passed."""
        stamps = self._keyframes.stamps
        a, b = map(self._keyframes.id_of_key.get, (edge.key_from, edge.key_to))
        if a is None or not edge.key_from < edge.key_to <= self._highest_key:
            return False
        if b is None:
            return a in self._left
        is_redated = edge.stamp_ns > stamps[b] or (edge.stamp_ns < stamps[b] and b not in self._undated)
        return is_redated and not self._known_step(a, b)

    def _add(self, edge: Edge) -> list[Edge]:
        pose = flattened(edge.pose) if self._plane else normalised(edge.pose)
        a, b = map(self._keyframes.id_of_key.get, (edge.key_from, edge.key_to))
        if a is not None and b is not None and (known := self._known_step(a, b)):
            return self._repeated(edge, edge.stamp_ns != self._keyframes.stamps[b], sum(separation(known, pose)) > 1e-3)
        self._again = []
        if self._plane:
            self._plane.add_step(edge.pose)
        if self._flag.is_raised(edge.covariance):
            self._lost(edge, pose, a, b)
            return []
        covariance, assumed = self._noise.of_edge(edge.covariance, *separation(IDENTITY, pose))
        if b is None:
            parent = self.begin(edge) if a is None else a
            self._keyframes.make(edge.stamp_ns, edge.key_to, parent, pose, covariance, assumed)
        elif a is None:
            step = to_pose3(pose)
            self._name_start(edge, b, from_gtsam(step.inverse()), transform_covariance(covariance, step))
            if b in self._undated:
                self._emit(Dated(b, edge.stamp_ns))
        else:
            self._emit(Link(a, b, pose, covariance, edge.stamp_ns))
        if b is not None:
            self._undated.discard(b)
        return []

    def begin(self, edge: Edge) -> int:
        """Start a segment at `key_from`, where the robot was last seen."""
        newest = len(self._keyframes.stamps) - 1
        if newest < 0:
            return self._name_start(edge, None, normalised(edge.origin), None)
        return self._name_start(edge, newest, IDENTITY, None)

    def _name_start(self, edge: Edge, parent: int | None, pose: Pose, covariance: Matrix | None) -> int:
        """Make the keyframe for `key_from`. If its time is not given, use the edge's until an edge ends there."""
        stamp_ns = edge.stamp_ns if edge.from_stamp_ns is None else edge.from_stamp_ns
        keyframe = self._keyframes.make(stamp_ns, edge.key_from, parent, pose, covariance)
        if edge.from_stamp_ns is None:
            self._undated.add(keyframe)
        return keyframe

    def _lost(self, edge: Edge, pose: Pose, a: int | None, b: int | None) -> None:
        if b is None:
            text = f"edge: tracking was lost from {edge.key_from} to {edge.key_to}; starting a new segment"
            self._notices.say(Fault.NEW_SEGMENT, f"{text}, which loops will pull into place", "lost edge")
            self._keyframes.make(edge.stamp_ns, edge.key_to, self.begin(edge) if a is None else a, pose, None)

    def _known_step(self, a: int, b: int) -> Pose | None:
        if backwards := self._steps.get(_PAIR.pack(b, a)):
            return from_gtsam(to_pose3(_POSE.unpack(backwards)).inverse())
        forwards = self._steps.get(_PAIR.pack(a, b))
        return _POSE.unpack(forwards) if forwards else None

    def _repeated(self, edge: Edge, is_redated: bool, differs: bool) -> list[Edge]:
        """One step that differs is a mistake. Several, in a chain from the first key with new stamps, are a new run."""
        if edge.key_from == next(iter(self._keyframes.id_of_key)):
            self._again, self._differing = [edge], 0
        elif self._again and edge.key_from == self._again[-1].key_to and len(self._again) < len(self._steps):
            self._again.append(edge)
        else:
            self._again = []
        self._differing = self._differing + 1 if differs and is_redated else 0
        if min(self._differing, len(self._again)) >= _EDGES_TO_A_RESTART:
            again, self._again = self._again, []
            return again
        if differs:
            text = f"edge: odometry {edge.key_from} -> {edge.key_to} came again with another pose; keeping the first"
            self._notices.say(Fault.BAD_MESSAGE, text, "second odometry")
        return []
