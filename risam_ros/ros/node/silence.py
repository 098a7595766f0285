"""Names each input that was asked for and stays silent, with the topics that could have been meant."""

import time
from collections.abc import Callable

from rclpy.node import Node

from risam_ros.mapping import Fault, Notice, Settings
from risam_ros.mapping.intake.adapters import ADAPTERS

from .inputs import SILENCE_S, Inputs

_MOST_NAMED = 8


class Silence:
    """An input is asked for by a parameter or by a remapping. Odometry must keep coming, and unless
    `is_odometry_optional` it is always asked for."""

    def __init__(
        self,
        node: Node,
        inputs: Inputs,
        settings: Settings,
        say: Callable[[Notice], None],
        is_odometry_optional: bool = False,
    ) -> None:
        self._node, self._inputs, self._settings, self._say = node, inputs, settings, say
        self._began = time.monotonic()
        graphs = [topic for name in ADAPTERS if (topic := getattr(settings, f"adapters_{name}_topic"))]
        remapped = [
            topic
            for topic in ("odom", "edge", "fix", "loop_closure")
            if node.resolve_topic_name(topic) != node.resolve_topic_name(topic, only_expand=True)
        ]
        self._sources = [topic for topic in ("odom", *(graphs or ["edge"])) if topic in inputs]
        asked_for = *(graphs or ([] if settings.keyframe_from_odom else ["edge"])), *remapped
        self._asked_for = {topic for topic in asked_for if topic in inputs}
        self._needs_odometry = not is_odometry_optional or "odom" in remapped or bool(settings.odometry_tf_frame)
        self._said: set[str] = set()
        self.complaint = ""
        """In a few words, for /diagnostics. Empty while all is heard."""

    def check(self, links_in_tf: Callable[[], list[str]]) -> None:
        is_due = time.monotonic() - self._began > SILENCE_S
        topics = sorted(topic for topic in self._asked_for if is_due and self._is_silent(topic))
        names = ", ".join(map(self._node.resolve_topic_name, topics))
        lacks_odometry = self._inputs.silent and (self._needs_odometry or self._inputs.has_had_poses)
        self.complaint = "no odometry" if lacks_odometry else f"nothing on {names}" if topics else ""
        if lacks_odometry:
            topics = ["", *(topic for topic in topics if topic not in self._sources)]
        for topic in sorted(set(topics) - self._said):
            text = f"nothing heard on {self._described(topic)}" if topic else self._no_odometry(links_in_tf())
            self._say(Notice(Fault.SILENCE, text, topic))
        self._said = set(topics)

    def _is_silent(self, topic: str) -> bool:
        """Loops are rare, so it is enough that someone could send them. The odometry may have come from TF."""
        if self._inputs.received[topic] or (topic == "odom" and self._settings.odometry_tf_frame):
            return False
        return topic != "loop_closure" or "LoopClosure" not in self._inputs.published_types(topic)

    def _no_odometry(self, links_in_tf: list[str]) -> str:
        if frame := self._settings.odometry_tf_frame:
            tf, heard = self._node.resolve_topic_name("/tf"), _listed(links_in_tf) or "none"
            where = f"{tf} from '{frame}' (links heard: {heard}{self._others(tf, 'TFMessage')})"
        else:
            where = " or on ".join(map(self._described, self._sources))
        return f"no odometry for {SILENCE_S:g} s: nothing heard on {where}"

    def _described(self, topic: str) -> str:
        name, wanted = self._node.resolve_topic_name(topic), self._inputs.type_of(topic)
        publishers = self._node.get_publishers_info_by_topic(name)
        if wrong := sorted({p.topic_type for p in publishers if p.topic_type.split("/")[-1] != wanted}):
            state = f"published as {', '.join(wrong)}, where {wanted} is needed"
        else:
            state = f"{len(publishers) or 'no'} publisher{'' if len(publishers) == 1 else 's'}"
        return f"{name} ({state}{self._others(name, wanted)})"

    def _others(self, name: str, wanted: str) -> str:
        ours = {name, *(publisher.topic_name for publisher in self._node.publishers)}
        topics = [
            topic
            for topic, types in self._node.get_topic_names_and_types()
            if topic not in ours and any(kind.split("/")[-1] == wanted for kind in types)
            if self._node.count_publishers(topic)
        ]
        return f"; {wanted} is published on {_listed(topics)}" if topics else ""


def _listed(names: list[str]) -> str:
    return ", ".join(sorted(names)[:_MOST_NAMED]) + (", ..." if len(names) > _MOST_NAMED else "")
