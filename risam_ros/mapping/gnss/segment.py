"""The fixes on one connected piece of odometry: which of them belong in the solver, with what weight, and when."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix, Pose, to_pose3
from risam_ros.mapping.model.inputs import Fix
from risam_ros.solver.arrays import GrowingArray

from .alignment import LEAST_FIXES, Alignment, Matches
from .rows import Place, matches_of, middle_of
from .stretches import REVISED, Stretches

Indices = NDArray[np.intp]

WAITING, LEFT_OUT, GIVEN = range(3)
_MOST_HELD = 4
_REWEIGHED = 1.9
"""A fix is given again if its error turns out this many times larger or smaller than was thought."""
_ROW = np.dtype(
    [
        ("errors", "f4", 3),  # White, wander and height wander, as in `Grades`.
        ("left_out", "?"),
        ("in_line", "?"),
        ("forced", "?"),
        ("state", "i1"),
        ("given_errors", "f4", 3),
    ]
)


@dataclass(frozen=True, slots=True, eq=False)
class PlacedFix:
    """A fix without a flaw, and the keyframe that it belongs to."""

    id: int
    fix: Fix
    key: int
    antenna: tuple[float, ...]
    """x, y, z in the keyframe's body frame."""
    segment: int
    """The same for keyframes that odometry connects."""
    dead_reckoned: Pose
    """The keyframe by odometry alone, which unlike an estimate does not depend on how far the solver has got."""


class Segment:
    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self._stretches = Stretches(planar)
        self._rows = GrowingArray(_ROW)
        self.fixes: list[PlacedFix] = []
        self.alignment: Alignment | None = None
        """Its `agreeing` are indices into `fixes`."""

    @property
    def rows(self) -> NDArray[np.void]:
        return self._rows.rows

    @property
    def track(self) -> Matrix:
        """The antenna at each fix, by odometry alone."""
        return np.asarray(self._stretches.rows["track"])

    @property
    def is_used(self) -> bool:
        return bool((self.rows["state"] == GIVEN).any())

    def travel_to(self, index: int) -> float:
        return float(self._stretches.rows["travel"][index])

    def sideways(self, index: int) -> Matrix | None:
        """Horizontal and across the path at that fix, by odometry, in its keyframe's frame. None if it has no path."""
        assert self.alignment is not None
        near = self.track[max(index - LEAST_FIXES, 0) : index + LEAST_FIXES]
        across = np.cross(self.alignment.up, near[-1] - near[0])
        if not (length := np.linalg.norm(across)) > 1e-3:
            return None
        return np.asarray(to_pose3(self.fixes[index].dead_reckoned).rotation().unrotate(across / length))

    def add(self, placed: PlacedFix) -> None:
        self.fixes.append(placed)
        self._rows.append(np.zeros((), _ROW))
        antenna = np.array(placed.antenna, float) * (1, 1, not self._planar)
        up = self.alignment.up if self.alignment else None
        self._stretches.add(placed.fix, to_pose3(placed.dead_reckoned).transformFrom(antenna), up)
        grades = self._stretches.grades()
        rows = self.rows[-REVISED:]
        rows["errors"] = np.column_stack([grades.white, grades.wander, grades.height_wander])
        rows["left_out"], rows["in_line"] = grades.left_out, grades.in_line

    def sound(self) -> Indices:
        """The recent fixes that are fit to align by."""
        rows = self.rows[-REVISED:]
        return np.flatnonzero(rows["in_line"] & ~rows["left_out"]) + len(self.rows) - len(rows)

    def middle(self, chosen: Indices) -> Place:
        return middle_of(self._stretches.rows[chosen])

    def matches(self, chosen: Indices, origin: Place) -> Matches:
        white, wander, _ = self.rows["errors"][chosen].T.astype(float)
        scales = np.maximum(white, 1)
        matches = matches_of(self._stretches.rows[chosen], self._planar, scales, origin)
        return replace(matches, lasting=(wander**2 + white**2 / LEAST_FIXES) / scales**2)

    def changes(self, first: int) -> tuple[list[int], ...]:
        """The indices, from `first` on, of the fixes that must now wait, be left out, and be given, in that order.

        At the end of the path, a jump of a few metres could be a turn that the odometry missed. Between two fixes it
        could not. So a fix that is out of line waits for the next that is not, and is judged after it.
        """
        rows = self.rows[first:]
        wanted = np.full(len(rows), GIVEN if self.alignment else WAITING)
        for back in range(1, min(_MOST_HELD, len(rows)) + 1):
            if rows[-back]["in_line"] or rows[-back]["state"] == GIVEN:
                break
            wanted[-back] = WAITING
        wanted[rows["left_out"]] = LEFT_OUT
        if self.alignment:
            wanted[rows["forced"]] = GIVEN
        ratios = rows["given_errors"] / rows["errors"]
        stale = (rows["state"] == GIVEN) & ((ratios > _REWEIGHED) | (ratios < 1 / _REWEIGHED)).any(axis=1)
        taken_back = np.flatnonzero((rows["state"] == GIVEN) & (wanted == LEFT_OUT))
        if len(taken_back) >= LEAST_FIXES:
            # The later fixes were judged against a map that these had bent.
            stale[taken_back[0] :] = rows["state"][taken_back[0] :] == GIVEN
        out = np.flatnonzero(stale | ((wanted != GIVEN) & (wanted != rows["state"])))
        due = np.flatnonzero((wanted == GIVEN) & (stale | (rows["state"] != GIVEN)))
        rows["state"], rows["given_errors"][due] = wanted, rows["errors"][due]
        # The likeliest first, as each is tested against those before it.
        due = due[np.argsort(~rows["in_line"][due], kind="stable")]
        return tuple(
            (first + each).tolist() for each in (out[wanted[out] != LEFT_OUT], out[wanted[out] == LEFT_OUT], due)
        )
