"""Subscriptions to Kimera's and RTAB-Map's own messages. Their packages are imported only if a topic is set."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from rclpy.exceptions import InvalidTopicNameException

from risam_ros import InvalidParameterError
from risam_ros.mapping import Input, Settings
from risam_ros.mapping.intake.adapters import ADAPTERS, GraphAdapter

from .inputs import Inputs


def subscribe(inputs: Inputs, settings: Settings, feed: Callable[[Input], None], map_number: Callable[[], int]) -> None:
    for name, adapter in ADAPTERS.items():
        if topic := getattr(settings, f"adapters_{name}_topic"):
            parameter = f"adapters.{name}_topic"
            kind = _message_class(adapter.message_type, parameter)
            try:
                inputs.subscribe(kind, topic, _callback(adapter(), feed, map_number), reliable=True)
            except (InvalidTopicNameException, RuntimeError) as error:
                raise InvalidParameterError(f"{parameter}: cannot subscribe to {topic!r}: {error}") from error


def _callback(
    adapter: GraphAdapter, feed: Callable[[Input], None], map_number: Callable[[], int]
) -> Callable[[Any], None]:
    fed_map = map_number()

    def on_message(message: Any) -> None:
        nonlocal fed_map
        if fed_map != map_number():
            fed_map = map_number()
            adapter.forget()
        for item in adapter(message):
            feed(item)

    return on_message


def _message_class(message_type: str, parameter: str) -> type:
    package, _, name = message_type.split("/")
    try:
        kind: type = getattr(import_module(f"{package}.msg"), name)
    except ImportError as error:
        raise InvalidParameterError(
            f"{parameter} is set, but the package {package} cannot be imported ({error}). Install it and source its "
            "workspace; `risam solve` and `risam play` read a bag of these messages without it"
        ) from error
    return kind
