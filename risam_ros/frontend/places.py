"""The submaps that a map keeps, and matching a new submap against one of them."""

from __future__ import annotations

from collections import OrderedDict, deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from risam_ros.mapping.model.geometry import Matrix

from .matching.correlation import Peak, likeness
from .matching.registration import Registration
from .rigid import between, inverted, size_of
from .submap import Keyframe, Submap

SPACING_CELLS = 8
"""The travel from one submap to the next."""
_LENGTH_CELLS, _MOST_KEYFRAMES = 24, 30
_HELD_READY = 64
"""How many places keep their merged cloud and their floor plan."""
_OPEN_CELLS, _OPEN_RAD = 20, 0.5
"""The sigmas of a match in a direction that its points leave open."""


class PlaceMatch(NamedTuple):
    place: int
    pose: Matrix
    """The new submap, seen from the place."""
    covariance: Matrix
    agreement: float


class SubmapBuilder:
    """Gathers keyframes into submaps that overlap."""

    def __init__(self, registration: Registration) -> None:
        self._registration = registration
        self._recent: deque[tuple[float, Keyframe]] = deque(maxlen=_MOST_KEYFRAMES)
        self._travelled, self._closed_at = 0.0, -np.inf

    @property
    def is_due(self) -> bool:
        return bool(self._travelled - self._closed_at >= SPACING_CELLS * self._registration.cell_m)

    @property
    def has_news(self) -> bool:
        return bool(self._recent and self._travelled > self._closed_at)

    @property
    def keyframes(self) -> list[Keyframe]:
        return [keyframe for _, keyframe in self._recent]

    def add(self, keyframe: Keyframe) -> None:
        if self._recent and self._recent[-1][1].number + 1 == keyframe.number:
            distance, angle = size_of(between(self._recent[-1][1].pose, keyframe.pose))
            self._travelled += distance + 2 * self._registration.cell_m * angle
        else:
            self._recent.clear()
        self._recent.append((self._travelled, keyframe))
        while self._travelled - self._recent[0][0] > _LENGTH_CELLS * self._registration.cell_m:
            self._recent.popleft()

    def close(self) -> Submap:
        self._closed_at = self._travelled
        return Submap(self.keyframes, self._registration)


class Places(Sequence[Submap]):
    def __init__(self, registration: Registration) -> None:
        self._registration = registration
        self._submaps: list[Submap] = []
        self._ready: OrderedDict[int, None] = OrderedDict()
        self._open = np.diag(np.repeat([_OPEN_CELLS * registration.cell_m, _OPEN_RAD], 3) ** -2.0)

    def __len__(self) -> int:
        return len(self._submaps)

    def __getitem__(self, number: int) -> Submap:  # type: ignore[override]
        return self._submaps[number]

    def __iter__(self) -> Iterator[Submap]:
        return iter(self._submaps)

    def add(self, submap: Submap) -> None:
        self._submaps.append(submap)
        self.use(len(self) - 1)

    def use(self, number: int) -> Submap:
        """The place, for matching."""
        self._ready[number] = None
        self._ready.move_to_end(number)
        if len(self._ready) > _HELD_READY:
            self._submaps[self._ready.popitem(last=False)[0]].release()
        return self._submaps[number]

    def by_likeness(self, submap: Submap, numbers: Sequence[int]) -> list[int]:
        """Those most like the submap first, wherever they are and whichever way they face."""
        if not len(numbers):
            return []
        descriptors = np.array([(self[n] if self[n].is_described else self.use(n)).descriptor for n in numbers])
        return [numbers[n] for n in np.argsort(-likeness(descriptors, submap.descriptor).max(axis=1), kind="stable")]

    def refine(self, number: int, submap: Submap, peak: Peak) -> PlaceMatch:
        place, registration = self.use(number), self._registration
        match = registration.align(place.target, submap.cloud, peak.pose, self._open, registration.cell_m)
        covariance = inverted(match.information + self._open)
        # Floor plans can agree at the wrong height, or by clutter alone.
        agreement = min(place.agreement(submap, match.pose), 2 * match.overlap)
        return PlaceMatch(number, match.pose, covariance, agreement)
