"""Which stretches of a journal's scans no loop ties to its map. Drawn, they would put walls in the wrong place."""

from __future__ import annotations

import math
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping import LoopStatus

from .scan_map import ScanMap

_MAP = -1
"""Stands for all that was placed before this run."""
_INITIAL_POSE = 0, 0
"""In place of a loop's two stamps."""


class Adrift:
    def __init__(self, earlier: ScanMap | None = None, first_ns: int = 0) -> None:
        """`earlier` has poses for the scans that were placed. This run, from `first_ns` on, is the last stretch."""
        self._stretches: list[tuple[int, float]] = []
        self._ties: dict[tuple[int, int], set[tuple[int, int]]] = {}
        if earlier:
            unplaced = (
                each for each in earlier.keyframes.values() if earlier.poses and each.number not in earlier.poses
            )
            for _, stretch in groupby(enumerate(unplaced), lambda pair: pair[1].number - pair[0]):
                stamps_ns = [keyframe.stamp_ns for _, keyframe in stretch]
                self._stretches.append((stamps_ns[0], stamps_ns[-1]))
            self._stretches.append((first_ns, math.inf))
        self._adrift = set(range(len(self._stretches)))

    @property
    def is_now(self) -> bool:
        return len(self._stretches) - 1 in self._adrift

    def is_placed(self, stamps_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
        placed = np.ones(len(stamps_ns), bool)
        for first_ns, last_ns in (self._stretches[number] for number in self._adrift):
            placed &= (stamps_ns < first_ns) | (stamps_ns > last_ns)
        return placed

    def hear(self, status: LoopStatus) -> bool:
        """Returns whether that changes what is placed."""
        loop = status.from_stamp_ns, status.to_stamp_ns
        a, b = map(self._stretch_of, loop)
        if a == b:
            return False
        loops = self._ties.setdefault((a, b), set())
        (loops.add if status.accepted else loops.discard)(loop)
        return self._follow_ties()

    def place_now(self) -> bool:
        """An initial pose has said where this run is. Returns whether that changes what is placed."""
        self._ties.setdefault((_MAP, len(self._stretches) - 1), set()).add(_INITIAL_POSE)
        return self._follow_ties()

    def _stretch_of(self, stamp_ns: int) -> int:
        return next((n for n, (first, last) in enumerate(self._stretches) if first <= stamp_ns <= last), _MAP)

    def _follow_ties(self) -> bool:
        placed, ties = {_MAP}, [set(ends) for ends, loops in self._ties.items() if loops]
        while reached := {end for ends in ties if ends & placed for end in ends} - placed:
            placed |= reached
        before, self._adrift = self._adrift, set(range(len(self._stretches))) - placed
        return before != self._adrift
