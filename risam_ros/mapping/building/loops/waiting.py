"""Loops and fixes that wait for something, indexed by that thing, so that no message has to look through them."""

import heapq
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from risam_ros.mapping.model.inputs import Edge, Fix, Measurement


@dataclass(frozen=True, slots=True)
class Need:
    """What a measurement waits for: a time, a key, or, if neither is given, TF."""

    reason: str
    stamp_ns: int | None = None
    key: int | None = None
    soon: bool = False
    """TF has the link, and its pose for the measurement's time is on the way."""


class WaitingRoom:
    def __init__(self) -> None:
        self.measurements: dict[int, Measurement] = {}
        self._ids: dict[Hashable, int] = {}
        self._for_time: list[tuple[int, int]] = []
        self._for_key: dict[int | None, list[int]] = {}
        self._soon: list[int] = []

    def enter(self, number: int, measurement: Measurement) -> None:
        self.measurements[number] = measurement
        self._ids[_fingerprint(measurement)] = number

    def leave(self, number: int) -> None:
        self._ids.pop(_fingerprint(self.measurements.pop(number)), None)

    @property
    def awaits_transforms(self) -> bool:
        return bool(self._soon)

    def twin_of(self, measurement: Measurement) -> int | None:
        return self._ids.get(_fingerprint(measurement))

    def file(self, number: int, need: Need) -> None:
        if need.stamp_ns is not None:
            heapq.heappush(self._for_time, (need.stamp_ns, number))
        elif need.soon:
            self._soon.append(number)
        else:
            self._for_key.setdefault(need.key, []).append(number)

    def due_by_time(self, is_ahead: Callable[[int], bool]) -> list[int]:
        due = self.due_soon()
        while self._for_time and not is_ahead(self._for_time[0][0]):
            due.append(heapq.heappop(self._for_time)[1])
        return due

    def due_soon(self) -> list[int]:
        due, self._soon = self._soon, []
        return due

    def due_by_key(self, key: int) -> list[int]:
        return self._for_key.pop(key, [])

    def due_by_frame(self) -> list[int]:
        return self._for_key.pop(None, [])


def _fingerprint(m: Measurement) -> Hashable:
    if isinstance(m, Fix):
        return m.stamp_ns
    if isinstance(m, Edge):
        return m.key_from, m.key_to, tuple(m.pose)
    return m.from_stamp_ns, m.to_stamp_ns, tuple(m.pose), m.frame
