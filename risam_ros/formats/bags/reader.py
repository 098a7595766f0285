"""Find the front end's topics in a ROS 2 or ROS 1 bag, and read their messages."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rosbags import rosbag1

from risam_ros.formats.errors import FileError

from .message_types import ROLES, types_of
from .storage import explained, open_readers

NO_TOPIC = "none"
_PLAIN = ("odom", "loop_closure", "edge", "fix")
_GRAPHS = ("kimera", "rtabmap")


@dataclass(frozen=True, slots=True)
class BagMessage:
    role: str
    topic: str
    recorded_ns: int
    message: Any


class Bag:
    """A context manager. `path` is a bag's directory, or one .mcap, .db3 or .bag file."""

    def __init__(self, path: Path) -> None:
        self.path = path.parent if path.name == "metadata.yaml" else path
        self.damaged = Counter[str]()
        """How many messages on each topic could not be decoded, and were skipped as a live node would skip them."""
        self._readers: list[Any] = []
        self._warnings: list[str] = []
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> "Bag":
        with contextlib.ExitStack() as stack:
            self._readers = open_readers(self.path, stack, self._warnings)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def find_topics(self, chosen: Mapping[str, str], preferred: Mapping[str, str] | None = None) -> dict[str, str]:
        """The role of each topic to read.

        A role in `chosen` gets that topic. Any other gets its only candidate, or of several the one in `preferred`.
        """
        roles = {role: self._named(role, topic) for role, topic in chosen.items() if topic != NO_TOPIC}
        choices = []
        for role in self._open_roles(chosen):
            candidates = self._candidates(role)
            if favourite := _same_topic(candidates, (preferred or {}).get(role, "")):
                roles[role] = favourite
            elif len(candidates) > 1:
                choices.append(f"choose with --{role.replace('_', '-')} TOPIC, or '{NO_TOPIC}':{_listed(candidates)}")
            elif candidates:
                (roles[role],) = candidates
        if all(role in roles for role in _GRAPHS):
            choices.append(f"choose --kimera {roles['kimera']} or --rtabmap {roles['rtabmap']}")
        if choices:
            raise FileError.at(self.path, "several topics could serve; " + "\n".join(choices))
        if not roles.keys() & {"odom", "edge", *_GRAPHS}:
            every = Counter[str]()
            for connection in self._connections():
                every[f"{connection.topic} [{connection.msgtype}]"] += connection.msgcount
            raise FileError.at(
                self.path,
                "no odometry: no topic in use has messages of nav_msgs/Odometry, risam_ros/Edge, Kimera's PoseGraph "
                f"or RTAB-Map's MapGraph. The bag has:{_listed(every) or ' no topics'}",
            )
        # Transforms carry loops and fixes over to the body's frame.
        frames = dict.fromkeys(self._candidates("tf"), "tf") if roles.keys() & {"loop_closure", "fix"} else {}
        return {topic: role for role, topic in roles.items()} | frames

    def count(self, topics: Mapping[str, str]) -> int:
        return sum(c.msgcount for c in self._connections() if _has_role(c, topics))

    def messages(self, topics: Mapping[str, str]) -> Iterator[BagMessage]:
        """The messages on `topics`, as `find_topics` gives them, in the order in which they were recorded."""
        for reader in self._readers:
            connections = [connection for connection in reader.connections if _has_role(connection, topics)]
            decoders = {}
            for connection in connections:
                unreadable = f"the definition of {connection.msgtype} on {connection.topic} cannot be read"
                with explained(self.path, unreadable):
                    store = types_of(connection)
                is_ros1 = isinstance(reader, rosbag1.Reader)
                decoders[connection.id] = store.deserialize_ros1 if is_ros1 else store.deserialize_cdr
            with explained(self.path, "the bag is damaged"):
                for connection, recorded_ns, data in reader.messages(connections) if connections else ():
                    try:
                        message = decoders[connection.id](data, connection.msgtype)
                    except Exception:  # as in `explained`
                        self.damaged[connection.topic] += 1
                        continue
                    yield BagMessage(topics[connection.topic], connection.topic, recorded_ns, message)

    def warnings(self) -> list[str]:
        skipped = (f"{topic}: skipped {n:,} messages that cannot be decoded" for topic, n in self.damaged.items())
        return [*self._warnings, *skipped]

    def _open_roles(self, chosen: Mapping[str, str]) -> list[str]:
        """The roles to find a topic for. A front end's graph holds its odometry and its loops, so it stands alone."""
        named = {role for role, topic in chosen.items() if topic != NO_TOPIC}
        graphs = [role for role in _GRAPHS if role not in chosen and self._candidates(role)]
        if named.intersection(_GRAPHS):
            return []
        if graphs and named <= {"fix"}:
            return graphs
        return [role for role in _PLAIN if role not in chosen]

    def _connections(self) -> list[Any]:
        return [connection for reader in self._readers for connection in reader.connections]

    def _topics(self, role: str) -> Counter[str]:
        topics = Counter[str]()
        for connection in self._connections():
            if ROLES.get(connection.msgtype) == role:
                topics[connection.topic] += connection.msgcount
        return topics

    def _candidates(self, role: str) -> dict[str, int]:
        # A bag recorded beside a running node also holds that node's corrected odometry.
        statuses = (c.topic for c in self._connections() if c.msgtype == "risam_ros/msg/LoopStatus")
        ours = {topic.removesuffix("loop_status") + "odometry" for topic in statuses}
        return {topic: count for topic, count in self._topics(role).items() if count and topic not in ours}

    def _named(self, role: str, name: str) -> str:
        topics = self._topics(role)
        if topic := _same_topic(topics, name):
            return topic
        kind = next(kind for kind, its_role in ROLES.items() if its_role == role)
        raise FileError.at(
            self.path, f"no topic {name} of type {kind}. Of that type it has:{_listed(topics) or ' none'}"
        )


def _same_topic(topics: Iterable[str], name: str) -> str | None:
    return next((topic for topic in topics if topic.lstrip("/") == name.lstrip("/")), None)


def _has_role(connection: Any, topics: Mapping[str, str]) -> bool:
    return connection.topic in topics and topics[connection.topic] == ROLES.get(connection.msgtype)


def _listed(topics: Mapping[str, int]) -> str:
    return "".join(f"\n  {topic} ({count:,} messages)" for topic, count in sorted(topics.items()))
