"""Feed a bag to the same mapping object that the node drives."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from risam_ros.formats.bags.reader import BagMessage
from risam_ros.mapping import Fault, Input, Notice, Settings, Snapshot
from risam_ros.mapping.intake import messages
from risam_ros.mapping.intake.adapters import ADAPTERS
from risam_ros.mapping.mapper import Mapper

_CONVERTERS: dict[str, Callable[[Any], Input]] = {
    "odom": messages.odometry_from,
    "loop_closure": messages.loop_from,
    "edge": messages.edge_from,
    "fix": messages.fix_from,
    "initialpose": messages.initial_pose_from,
}


def solve_messages(
    recorded: Iterable[BagMessage],
    settings: Settings,
    notify: Callable[[Notice], object] = lambda notice: None,
    overrides: Iterable[tuple[int, bool]] = (),
) -> Snapshot:
    """The latest map that the messages make. `notify` hears what the node would have logged.

    `overrides` are ids, each with the verdict to force on it at the end.
    """
    mapper = Mapper(settings, keep_odometry=True)
    adapters = {role: adapter() for role, adapter in ADAPTERS.items()}
    for entry in recorded:
        inputs = adapters[entry.role](entry.message) if entry.role in adapters else inputs_of(entry)
        for notice in [notice for item in inputs for notice in mapper.add(item).notices]:
            notify(notice)
            if notice.fault is Fault.NEW_MAP:
                for adapter in adapters.values():
                    adapter.forget()
    for number, accept in overrides:
        mapper.override(number, accept)
    return mapper.snapshot(compact=True)


def inputs_of(entry: BagMessage) -> Sequence[Input]:
    """For any role that needs no adapter."""
    if entry.role == "tf":
        return messages.transforms_from(entry.message, entry.topic.endswith("_static"))
    return [_CONVERTERS[entry.role](entry.message)]
