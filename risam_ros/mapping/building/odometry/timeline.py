"""Keyframes in order of time."""

from array import array
from bisect import bisect_right
from typing import Any


class Timeline:
    """Reads like a sorted list of (stamp_ns, id), in an eighth of the memory."""

    def __init__(self) -> None:
        self._stamps, self._ids = array("q"), array("q")

    def __len__(self) -> int:
        return len(self._ids)

    def __getitem__(self, index: Any) -> Any:
        stamps, ids = self._stamps[index], self._ids[index]
        return list(zip(stamps, ids, strict=True)) if isinstance(index, slice) else (stamps, ids)

    def __delitem__(self, index: int) -> None:
        del self._stamps[index], self._ids[index]

    def add(self, stamp_ns: int, keyframe: int) -> None:
        entry = stamp_ns, keyframe
        index = len(self) if not self or self[-1] <= entry else bisect_right(self, entry)
        self._stamps.insert(index, stamp_ns)
        self._ids.insert(index, keyframe)
