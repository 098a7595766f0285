"""Stretches of fixes that are smooth but offset, as beside a reflecting wall. Only their ends give them away."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

from .alignment import AGREE_CHI2, LEAST_FIXES
from .rows import JUMP_CHI2, Rows, matches_of

_CALM_STEPS = 3
"""A jump is a lasting one if this many steps on either side of it agree with the odometry."""
_LONGEST_OFFSET_S = 300.0
_WITNESSES = 150
"""How many fixes on either side of a lone jump have a say in which side is wrong."""
_MAJORITY = 0.55
_ASK_EVERY = 4


@dataclass(slots=True, eq=False)
class _Jump:
    at: int
    """The index of the first fix after it."""
    vector: Matrix
    beyond_slip: bool
    """Whether it is so long beside the robot's own step that the odometry cannot be to blame."""
    offset: range = range(0)
    """The fixes that it shows to be wrong."""
    closed: bool = False


class Jumps:
    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self._jumps: list[_Jump] = []

    def look(self, rows: Rows, scale: float) -> None:
        """Call with each new row. `scale` is the present noise over the stated one, and at least 1."""
        if jump := _lasting_jump(rows, scale):
            self._pair(jump, rows)
        for each in self._jumps:
            age = len(rows) - 1 - _CALM_STEPS - each.at
            if each.beyond_slip and not each.closed and age <= _WITNESSES and not age % _ASK_EVERY:
                each.offset = self._wrong_side(each.at, rows, scale)

    def offset(self, first: int, count: int) -> NDArray[np.bool_]:
        """For `count` fixes from `first` on. No later call may ask for earlier ones."""
        self._jumps = [jump for jump in self._jumps if max(jump.at, jump.offset.stop) > first]
        flags = np.zeros(count, bool)
        for jump in self._jumps:
            flags[max(jump.offset.start - first, 0) : max(jump.offset.stop - first, 0)] = True
        return flags

    def _pair(self, jump: _Jump, rows: Rows) -> None:
        """Between a jump and one that undoes it, the fixes are wrong."""
        row = rows[jump.at]
        for earlier in reversed(self._jumps):
            left, whole = (np.linalg.norm(v / row["sigmas"]) for v in (jump.vector + earlier.vector, jump.vector))
            if not earlier.closed and left < whole / 2 and row["time"] - rows[earlier.at]["time"] < _LONGEST_OFFSET_S:
                earlier.offset, earlier.closed = range(earlier.at, jump.at), True
                return
        self._jumps.append(jump)

    def _wrong_side(self, at: int, rows: Rows, scale: float) -> range:
        """The fixes next to a lone jump that disagree with where most of those around it put the odometry."""
        first = max(at - _WITNESSES, 0)
        near, split = rows[first:], at - first
        matches = matches_of(near, self._planar, np.full(len(near), scale))
        agrees: NDArray[np.bool_] = np.zeros(len(near), bool)
        for side in (matches[:split], matches[split:]):
            agreeing = np.flatnonzero(matches.chi2(side.robust_fit(None)) < AGREE_CHI2)
            if len(agreeing) >= LEAST_FIXES:
                agrees = max(agrees, matches.chi2(matches[agreeing].robust_fit(None)) < AGREE_CHI2, key=np.sum)
        if agrees.mean() < _MAJORITY:
            return range(0)
        votes = np.where(agrees, -1, 1)
        before, after = (int(np.append(0, side.cumsum()).argmax()) for side in (votes[:split][::-1], votes[split:]))
        if after > before:
            return range(at, at + after + _ASK_EVERY * (split + after == len(near)))
        return range(at - before, at)


def _lasting_jump(rows: Rows, scale: float) -> _Jump | None:
    """One that was `_CALM_STEPS` ago."""
    at = len(rows) - 1 - _CALM_STEPS
    if at <= _CALM_STEPS:
        return None
    near = rows[at - _CALM_STEPS :]
    jumped = near["chi2"] > JUMP_CHI2 * scale**2
    if not jumped[_CALM_STEPS] or jumped.sum() > 1:
        return None
    path = near["misfit"].cumsum(axis=0)
    vector = path[_CALM_STEPS:].mean(axis=0) - path[:_CALM_STEPS].mean(axis=0)
    if np.square(vector / rows[at]["sigmas"]).sum() < JUMP_CHI2 * scale**2:
        return None
    return _Jump(at, vector, bool(np.linalg.norm(vector) > 2 * np.diff(near["travel"]).max()))
