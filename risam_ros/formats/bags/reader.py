"""Read the front end's messages from a ROS 2 or ROS 1 bag."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from risam_ros.formats.errors import FileError
from risam_ros.mapping import Settings
from risam_ros.mapping.intake.messages import transforms_from
from risam_ros.mapping.intake.tf_odometry import LinkFinder, OdometryLink
from risam_ros.mapping.model.inputs import clean

from .message_types import INITIAL_POSE_TYPE, POSE_TYPES, ROLES, types_of
from .new_messages import odometry_message, pose_as_odometry
from .storage.chunks import ZSTD_MAGIC, zstd
from .storage.part import Channel
from .storage.recording import METADATA, Recording, explained, open_recording
from .topics import NO_TOPIC, TopicFinder, has_poses, is_static, listed

TF_ODOMETRY = "tf and odom"
"""The role of a /tf that is also the source of odometry."""
_ENOUGH_TF = 2000


@dataclass(frozen=True, slots=True)
class BagMessage:
    role: str
    topic: str
    recorded_ns: int
    message: Any
    """In the role `odom`, always a nav_msgs/Odometry."""


class Bag:
    """A context manager. `path` is a bag's directory, or one .mcap, .db3 or .bag file."""

    def __init__(self, path: Path) -> None:
        self.path = path.parent if path.name == METADATA else path
        self.odometry_link: OdometryLink | None = None
        """Set by `find_topics`, if the odometry is to come from TF."""
        self._undecoded, self._lost = Counter[str](), Counter[str]()
        self._transforms: list[str] | None = None
        self._used: set[str] = set()
        self._recording = Recording()
        self._channels: list[Channel] = []
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> "Bag":
        with contextlib.ExitStack() as stack:
            self._recording = open_recording(self.path, stack)
            self._stack = stack.pop_all()
        self._channels = [channel for part in self._recording.parts for channel in part.channels.values()]
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def find_topics(
        self,
        chosen: Mapping[str, str],
        preferred: Mapping[str, str] | None = None,
        settings: Settings | None = None,
        with_transforms: bool = False,
    ) -> dict[str, str]:
        """The role of each topic to read.

        A role in `chosen` gets that topic. Any other gets the one in `preferred` if the bag has it, or else its only
        candidate. Bare poses or TF give the odometry where nothing else does. TF is read if loops, fixes or tags need
        it, or `with_transforms`.
        """
        finder, settings = TopicFinder(self.path, self._channels), settings or Settings()
        chosen = dict(chosen)
        own_tf = chosen.pop("tf", "")
        groups = list(finder.transforms_by_namespace().values())
        if own_tf:
            groups = [] if own_tf == NO_TOPIC else [finder.transforms_beside(finder.named("tf", own_tf))]
        moving = [[topic for topic in group if not is_static(topic)] for group in groups]
        named = [[topic] for group in moving for topic in group if clean(topic) == clean(chosen.get("odom", ""))]
        from_tf = bool(named or (settings.odometry_tf_frame and "odom" not in chosen))
        roles = finder.find({**chosen, "odom": NO_TOPIC} if from_tf else chosen, preferred or {})
        carriers: list[str] = []
        if from_tf or not (has_poses(roles) or "odom" in chosen):
            poses, carriers = self._other_odometry({} if from_tf else finder.poses(), named or moving, settings)
            roles |= poses
        if not (has_poses(roles) or self.odometry_link or "cloud" in roles):
            raise self._no_odometry()
        topics = {topic: role for role, topic in roles.items()}
        if guesses := finder.initial_poses((preferred or {}).get("initialpose", "initialpose")):
            topics.setdefault(guesses, "initialpose")
        source = next(iter(carriers or [topic for role, topic in roles.items() if has_poses([role])]), "")
        self._transforms = next(iter(groups), []) if own_tf else finder.transforms_beside(source or roles["cloud"])
        if with_transforms or settings.tags_frames or roles.keys() & {"loop_closure", "fix"}:
            topics |= dict.fromkeys(self._transforms, "tf")
        return topics | dict.fromkeys(carriers, TF_ODOMETRY)

    def named(self, role: str, name: str) -> str:
        """The bag's own spelling of a topic that the user gave for a role."""
        return TopicFinder(self.path, self._channels).named(role, name)

    def type_of(self, topic: str) -> str:
        return next(channel.message_type for channel in self._channels if channel.topic == topic)

    def scan_topics(self) -> list[str]:
        """Those with the most messages first."""
        counts = TopicFinder(self.path, self._channels).candidates("cloud")
        return sorted(counts, key=lambda topic: -counts[topic])

    def transform_topics(self, beside: str = "") -> dict[str, str]:
        """One robot's TF: that which `find_topics` chose, or else that of the robot with the topic `beside`."""
        finder = TopicFinder(self.path, self._channels)
        return dict.fromkeys(finder.transforms_beside(beside) if self._transforms is None else self._transforms, "tf")

    def count(self, topics: Mapping[str, str]) -> int:
        return sum(channel.count for channel in self._channels if _has_role(channel, topics))

    def unread(self, topics: Mapping[str, str]) -> Counter[str]:
        """How many messages each of the other topics has."""
        counts = Counter[str]()
        for channel in self._channels:
            if channel.count and not _has_role(channel, topics):
                counts[channel.topic] += channel.count
        return counts

    def messages(self, topics: Mapping[str, str]) -> Iterator[BagMessage]:
        """The messages on `topics`, as `find_topics` gives them, in the order in which they were recorded."""
        self._used.update(topics)
        for counts in (self._undecoded, self._lost):
            for topic in topics:
                del counts[topic]
        for channel, recorded_ns, message in self._decoded(topics, self._undecoded, self._lost):
            role = topics[channel.topic]
            if role == TF_ODOMETRY and self.odometry_link:
                poses = [pose for link in transforms_from(message) if (pose := self.odometry_link.odometry_from(link))]
                yield BagMessage("tf", channel.topic, recorded_ns, message)
                for pose in poses:
                    yield BagMessage("odom", channel.topic, recorded_ns, odometry_message(pose))
            else:
                is_bare = role == "odom" and channel.message_type in POSE_TYPES
                yield BagMessage(role, channel.topic, recorded_ns, pose_as_odometry(message) if is_bare else message)

    def warnings(self) -> list[str]:
        """What was wrong with the files, and for each topic that was read, what is missing from it."""
        held, promised = self.unread({}), self._recording.promised
        return [
            *self._recording.warnings,
            *(f"{topic}: skipped {n:,} messages that cannot be decoded" for topic, n in self._undecoded.items()),
            *(f"{topic}: skipped {n:,} messages that lie in damaged bytes" for topic, n in self._lost.items()),
            *(
                f"{topic}: {count - held[topic]:,} of the {count:,} messages that {METADATA} lists are not in the files"
                for topic, count in promised.items()
                if count > held[topic] and (topic in self._used or not held[topic])
            ),
        ]

    def _decoded(
        self, topics: Mapping[str, str], undecoded: Counter[str], lost: Counter[str]
    ) -> Iterator[tuple[Channel, int, Any]]:
        for part in self._recording.parts:
            channels = [channel for channel in part.channels.values() if channel.count and _has_role(channel, topics)]
            decoders = {channel: self._decoder(channel) for channel in channels}
            for channel, recorded_ns, data in part.messages(channels, lost) if channels else ():
                try:
                    message = decoders[channel](data)
                except Exception:  # A live node would skip it too.
                    undecoded[channel.topic] += 1
                else:
                    yield channel, recorded_ns, message

    def _decoder(self, channel: Channel) -> Callable[[bytes], Any]:
        kind = channel.message_type
        with explained(self.path, f"the definition of {kind} on {channel.topic} cannot be read"):
            store = types_of(kind, channel.definition, channel.definition_encoding)
        if channel.is_ros1:
            return lambda data: store.deserialize_ros1(data, kind)
        # Only metadata.yaml says that each message is compressed, and it may be missing. CDR never begins so.
        return lambda data: store.deserialize_cdr(zstd.decompress(data) if data.startswith(ZSTD_MAGIC) else data, kind)

    def _links_on(self, topics: list[str], settings: Settings, is_needed: bool) -> LinkFinder:
        finder = LinkFinder(settings)
        for count, (_, _, message) in enumerate(self._decoded(dict.fromkeys(topics, "tf"), Counter(), Counter()), 1):
            for link in transforms_from(message):
                finder.hear(link)
            if count % _ENOUGH_TF == 0 and (not is_needed or finder.candidates()):
                break
        return finder

    def _other_odometry(
        self, poses: dict[str, int], groups: list[list[str]], settings: Settings
    ) -> tuple[dict[str, str], list[str]]:
        """The role of a topic of bare poses, or else the group of TF topics that carries `odometry_link`."""
        finders = [self._links_on(group, settings, not poses) for group in groups]
        # Beside an odom frame, poses in any other frame are some other node's corrected ones.
        if odom_frames := {link.odom_frame for finder in finders for link in finder.named()}:
            poses = {topic: count for topic, count in poses.items() if self._frame_of(topic) in odom_frames}
        if len(poses) > 1:
            raise FileError.at(self.path, f"several topics could serve; choose with --odom TOPIC:{listed(poses)}")
        if poses:
            return {"odom": next(iter(poses))}, []
        found = [(group, links) for group, each in zip(groups, finders, strict=True) if (links := each.candidates())]
        if len(found) > 1:
            counts = self.unread({})
            choices = listed({topic: counts[topic] for group, _ in found for topic in group})
            raise FileError.at(self.path, f"several robots have their own TF; choose with --tf TOPIC:{choices}")
        carriers, links = found[0] if found else ([], [])
        heard = [link for finder in finders for link in finder.heard()]
        if len(links) > 1 or (settings.odometry_tf_frame and not links):
            raise FileError.at(
                self.path,
                f"{len(links) or 'no'} links in TF could be the odometry; choose one with -p odometry.tf_frame:=FRAME "
                f"and -p odometry.body_frame:=FRAME. It has: {', '.join(map(str, links or heard)) or 'none'}",
            )
        self.odometry_link = links[0] if links else None
        return {}, carriers

    def _frame_of(self, topic: str) -> str:
        messages = self._decoded({topic: "odom"}, Counter(), Counter())
        return next((clean(message.header.frame_id) for _, _, message in messages), "")

    def _no_odometry(self) -> FileError:
        every = Counter[str]()
        for channel in self._channels:
            every[f"{channel.topic} [{channel.message_type}]"] += channel.count
        return FileError.at(
            self.path,
            "no odometry: no topic in use has messages of nav_msgs/Odometry, poses, a moving link in TF, "
            f"risam_ros/Edge, Kimera's PoseGraph or RTAB-Map's MapGraph. The bag has:{listed(every) or ' no topics'}"
            + "".join(f"\nTo make the map from scans alone, add --scan {topic}" for topic in self.scan_topics()[:1])
            + "".join(f"\n{warning}" for warning in self.warnings()),
        )


def _has_role(channel: Channel, topics: Mapping[str, str]) -> bool:
    role = topics.get(channel.topic)
    if role == "initialpose":
        return channel.message_type == INITIAL_POSE_TYPE
    return role is not None and ROLES.get(channel.message_type) == ("tf" if role == TF_ODOMETRY else role)
