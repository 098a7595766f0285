"""One file of a recording: what every storage format has in common."""

from array import array
from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

_JITTER_NS = 100_000_000
"""Messages from several publishers may be written this far out of order."""


@dataclass(eq=False)
class Channel:
    """A topic in one file, with the time and the place of each of its messages."""

    topic: str
    message_type: str
    definition: str = ""
    definition_encoding: str = ""
    """`ros2msg`, `ros2idl` or `ros1msg`. With anything else the definition is of no use."""
    is_ros1: bool = False
    times_ns: "array[int]" = field(default_factory=lambda: array("q"))
    places: "array[int]" = field(default_factory=lambda: array("q"))
    """They ascend in the order of writing."""

    def __post_init__(self) -> None:
        if self.message_type.count("/") == 1:
            self.message_type = self.message_type.replace("/", "/msg/")

    @property
    def count(self) -> int:
        return len(self.places)

    def add(self, time_ns: int, place: int) -> None:
        self.times_ns.append(time_ns)
        self.places.append(place)


class Part:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.channels: dict[int, Channel] = {}
        self.damage = ""
        """What is wrong with the file, if some of it could not be listed."""

    def close(self) -> None:
        raise NotImplementedError

    def data_at(self, place: int) -> bytes:
        """Raises whatever a parser or a decompressor does, if the file is damaged there."""
        raise NotImplementedError

    def messages(self, channels: Collection[Channel], lost: Counter[str]) -> Iterator[tuple[Channel, int, bytes]]:
        """In the order in which they arrived. Those that lie in damaged bytes are counted in `lost`, by topic."""
        channels = list(channels)
        times, places = (np.concatenate([getattr(c, name) for c in channels]) for name in ("times_ns", "places"))
        owners = np.repeat(np.arange(len(channels), dtype=np.int32), [channel.count for channel in channels])
        busiest = max(channels, key=lambda channel: channel.count)
        for i in places.argsort() if _clock_was_set_back(busiest) else np.lexsort((places, times)):
            channel = channels[owners[i]]
            try:
                data = self.data_at(int(places[i]))
            except Exception:
                lost[channel.topic] += 1
            else:
                yield channel, int(times[i]), data


def _clock_was_set_back(channel: Channel) -> bool:
    """Then sorting by time would shuffle two stretches together. A tool that wrote in any order goes back often."""
    times = np.asarray(channel.times_ns)[np.argsort(channel.places)]
    return bool(0 < (np.diff(times) < -_JITTER_NS).sum() <= 1 + channel.count // 50)
