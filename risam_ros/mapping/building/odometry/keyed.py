"""Makes keyframes from odometry edges, for front ends that number their own."""

import struct
from collections.abc import Callable

from risam_ros.mapping.building.lost_flag import LostFlag
from risam_ros.mapping.building.noise import NoisePolicy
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
        self._planar, self._keyframes = settings.planar, keyframes
        self._noise, self._notices, self._emit = noise, notices, emit
        self._steps: dict[bytes, bytes] = {}  # Packed, they take half the memory of tuples.
        self._undated: set[int] = set()
        self._flag = LostFlag()
        self._again: list[Edge] = []
        self._differing = 0

    def apply(self, record: Record) -> None:
        if isinstance(record, Link):
            self._steps[_PAIR.pack(record.from_id, record.to_id)] = _POSE.pack(*record.pose)
        elif isinstance(record, Keyframe) and record.key is not None and record.covariance is not None:
            assert record.parent is not None
            self._steps[_PAIR.pack(record.parent, record.id)] = _POSE.pack(*record.pose)

    def add(self, edge: Edge) -> list[Edge]:
        """Returns the first edges of another run, if this one shows that the front end has begun its keys again."""
        pose = flattened(edge.pose) if self._planar else normalised(edge.pose)
        a, b = map(self._keyframes.id_of_key.get, (edge.key_from, edge.key_to))
        if a is not None and b is not None and (known := self._known_step(a, b)):
            return self._repeated(edge, edge.stamp_ns != self._keyframes.stamps[b], sum(separation(known, pose)) > 1e-3)
        self._again = []
        if self._flag.is_raised(edge.covariance):
            self._lost(edge, pose, a, b)
            return []
        covariance = self._noise.of_edge(edge.covariance, *separation(IDENTITY, pose))
        if b is None:
            self._keyframes.make(edge.stamp_ns, edge.key_to, self.begin(edge) if a is None else a, pose, covariance)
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
