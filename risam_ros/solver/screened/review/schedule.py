"""When a review is due. It depends on counts alone, so the map does not depend on the clock."""

from statistics import fmean, median

_FIRST, _GROWTH = 8, 1.4
"""Judged measurements at the first review, and their growth from one to the next."""
_LEAST_PRESSURE, _PRESSURE_SHARE = 6.0, 0.15
"""Conflict brings a review forward once it amounts to this share of what a review has to go through."""
_PER_STEP = 0.1
"""While a run waits to be tried, each step of odometry presses a little. So no trial is owed for ever."""
_CALM_MISFITS = 0.25, 1.7
"""The median and the mean chi-square for each axis between which accepted measurements bear the model out."""
_KEPT = 64


class Schedule:
    def __init__(self) -> None:
        self._due_at: float = _FIRST
        self._pressure, self._limit = 0.0, _LEAST_PRESSURE
        self._is_owed = False
        self._misfits: list[float] = []

    def is_due(self, judged: int) -> bool:
        return judged >= self._due_at or self._pressure >= self._limit

    @property
    def is_calm(self) -> bool:
        """Whether the gate has seen nothing that a review could learn from."""
        low, high = _CALM_MISFITS
        is_borne_out = len(self._misfits) >= _FIRST / 2 and low < median(self._misfits) and fmean(self._misfits) < high
        return is_borne_out and self._pressure < self._limit / 2 and not self._is_owed

    def note_fit(self, chi2_per_axis: float) -> None:
        self._misfits = [*self._misfits[-_KEPT:], chi2_per_axis]

    def press(self, amount: float, is_owed: bool = False) -> None:
        self._pressure += amount
        self._is_owed |= is_owed

    def hasten(self) -> None:
        self.press(self._limit, is_owed=True)

    def drive(self, steps: int) -> None:
        self._pressure += _PER_STEP * steps * self._is_owed

    def restart(self, judged: int, size: int, has_reviewed: bool) -> None:
        self._due_at, self._limit = max(_GROWTH * judged, _FIRST), max(_PRESSURE_SHARE * size, _LEAST_PRESSURE)
        if has_reviewed:
            self._pressure, self._is_owed, self._misfits = 0.0, False, []
