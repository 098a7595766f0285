"""Choose the topics of a bag that hold the front end's output."""

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from risam_ros.formats.errors import FileError

from .message_types import INITIAL_POSE_TYPE, POSE_TYPES, ROLES
from .storage.part import Channel

NO_TOPIC = "none"
_PLAIN = ("odom", "loop_closure", "edge", "fix")
_GRAPHS = ("kimera", "rtabmap")
_COMMANDS = ("goal", "initialpose", "setpoint", "target", "set_pose")
"""A pose on a topic with such a name is where the robot should be."""


class TopicFinder:
    def __init__(self, path: Path, channels: list[Channel]) -> None:
        self._path, self._channels = path, channels

    def find(self, chosen: Mapping[str, str], preferred: Mapping[str, str]) -> dict[str, str]:
        """The topic for each role but `tf`. There may be no odometry among them."""
        roles = {role: self.named(role, topic) for role, topic in chosen.items() if topic != NO_TOPIC}
        choices = []
        for role in self._open_roles(chosen):
            candidates = self.candidates(role)
            if favourite := _same_topic(self._counts(role), preferred.get(role, "")):
                roles[role] = favourite
            elif len(candidates) > 1:
                choices.append(f"choose with --{role.replace('_', '-')} TOPIC, or '{NO_TOPIC}':{listed(candidates)}")
            elif candidates:
                (roles[role],) = candidates
        if all(role in roles for role in _GRAPHS):
            choices.append(f"choose --kimera {roles['kimera']} or --rtabmap {roles['rtabmap']}")
        if choices:
            raise FileError.at(self._path, "several topics could serve; " + "\n".join(choices))
        return roles

    def candidates(self, role: str) -> dict[str, int]:
        """The topics that may be picked unasked, with their numbers of messages."""
        # A bag recorded beside a running node also holds that node's corrected odometry.
        statuses = (c.topic for c in self._channels if c.message_type == "risam_ros/msg/LoopStatus")
        ours = {topic.removesuffix("loop_status") + "odometry" for topic in statuses}
        poses = {c.topic for c in self._channels if c.message_type in POSE_TYPES}
        return {topic: count for topic, count in self._counts(role).items() if topic not in ours | poses}

    def transforms_by_namespace(self) -> dict[str, list[str]]:
        """Robots that each have their own TF topics may all use the same frame names, so these must not be mixed."""
        groups: dict[str, list[str]] = {}
        for topic in sorted(self.candidates("tf")):
            groups.setdefault(namespace_of(topic), []).append(topic)
        return groups

    def transforms_beside(self, topic: str) -> list[str]:
        """The moving and the static TF of the robot that has this topic, each from the nearest namespace around it."""
        groups, own = self.transforms_by_namespace(), namespace_of(topic)
        around = sorted((namespace for namespace in groups if own.startswith(namespace)), key=len, reverse=True)
        if not around and len(groups) == 1:
            (only,) = groups
            is_anothers = any(other != topic and namespace_of(other).startswith(only) for other in self._counts("odom"))
            around = [] if is_anothers else [only]
        topics: list[str] = []
        for static in (False, True):
            found = ([each for each in groups[namespace] if is_static(each) == static] for namespace in around)
            topics += next(filter(None, found), [])
        return topics

    def poses(self) -> dict[str, int]:
        """The topics of bare poses that may be odometry, where nothing else is."""
        poses = {c.topic for c in self._channels if c.message_type in POSE_TYPES}
        counts = self._counts("odom").items()
        return {t: n for t, n in counts if t in poses and n > 1 and not any(word in t for word in _COMMANDS)}

    def initial_poses(self, preferred: str) -> str | None:
        """Only its name tells this topic from others of its type. Of several robots' topics, none is picked."""
        topics = {c.topic for c in self._channels if c.message_type == INITIAL_POSE_TYPE and c.count}
        named = [topic for topic in topics if topic.rpartition("/")[2] == "initialpose"]
        return _same_topic(topics, preferred) or (named[0] if len(named) == 1 else None)

    def named(self, role: str, name: str) -> str:
        if topic := _same_topic((c.topic for c in self._channels if ROLES.get(c.message_type) == role), name):
            return topic
        kinds = ", ".join(kind for kind, its_role in ROLES.items() if its_role == role)
        raise FileError.at(
            self._path, f"no topic {name} of type {kinds}. Of that type it has:{listed(self._counts(role)) or ' none'}"
        )

    def _open_roles(self, chosen: Mapping[str, str]) -> list[str]:
        """The roles to find a topic for. A front end's graph holds its odometry and its loops, so it stands alone."""
        named = {role for role, topic in chosen.items() if topic != NO_TOPIC}
        graphs = [role for role in _GRAPHS if role not in chosen and self.candidates(role)]
        if named.intersection(_GRAPHS):
            return []
        if graphs and named <= {"fix"}:
            return graphs
        return [role for role in _PLAIN if role not in chosen]

    def _counts(self, role: str) -> Counter[str]:
        counts = Counter[str]()
        for channel in self._channels:
            if ROLES.get(channel.message_type) == role and channel.count:
                counts[channel.topic] += channel.count
        return counts


def is_static(topic: str) -> bool:
    return topic.endswith("_static")


def namespace_of(topic: str) -> str:
    """Such as `/robot1/`, or `/`."""
    return f"/{topic.lstrip('/')}".rpartition("/")[0] + "/"


def has_poses(roles: Iterable[str]) -> bool:
    return not {"odom", "edge", *_GRAPHS}.isdisjoint(roles)


def listed(topics: Mapping[str, int]) -> str:
    return "".join(f"\n  {topic} ({count:,} messages)" for topic, count in sorted(topics.items()))


def _same_topic(topics: Iterable[str], name: str) -> str | None:
    return next((topic for topic in topics if topic.lstrip("/") == name.lstrip("/")), None)
