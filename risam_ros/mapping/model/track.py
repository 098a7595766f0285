"""The robot's pose by odometry alone at any time, for measurements whose stamps turn out to be early or late."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from risam_ros.solver.arrays import GrowingArray, Indices

from .geometry import Matrix, Pose, from_gtsam, to_pose3
from .pose_rows import as_matrices, blend, compose, inverse

_OFF_M, _OFF_QUATERNION = 0.01, 0.002
_MOST_WAYPOINTS = 4
_FARTHEST_AHEAD_S = 1.0
_KNOT = np.dtype([("time_s", "f8"), ("pose", "f8", 7), ("keyframe", "i4")], align=True)


def waypoints(passed: Sequence[tuple[int, Pose]]) -> tuple[float, ...]:
    """Of the stamped poses from one keyframe to the next, the few that straight and even motion would miss by over a
    centimetre or a quarter of a degree. Each is its seconds since the first pose, and the pose seen from that."""
    kept = [0, len(passed) - 1]
    while len(kept) < min(len(passed), _MOST_WAYPOINTS + 2):
        pairs = pairwise(kept)
        miss, worst = max((_miss(passed[a], passed[i], passed[b]), i) for a, b in pairs for i in range(a + 1, b))
        if miss <= 1:
            break
        kept = sorted([*kept, worst])
    if len(kept) == 2:
        return ()
    start_ns, start = passed[0][0], to_pose3(passed[0][1])
    rows = (((passed[i][0] - start_ns) / 1e9, *from_gtsam(start.between(to_pose3(passed[i][1])))) for i in kept[1:-1])
    return tuple(round(number, 6) for row in rows for number in row)


def _miss(before: tuple[int, Pose], at: tuple[int, Pose], after: tuple[int, Pose]) -> float:
    share = (at[0] - before[0]) / max(after[0] - before[0], 1)
    even = [a + share * (b - a) for a, b in zip(before[1], after[1], strict=True)]
    return max(math.dist(even[:3], at[1][:3]) / _OFF_M, math.dist(even[3:], at[1][3:]) / _OFF_QUATERNION)


class Track:
    """Follows the first chain of keyframes, as far as their stamps ascend. Times are in seconds since its first."""

    def __init__(self, planar: bool) -> None:
        self._planar = planar
        self._knots = GrowingArray(_KNOT)
        self._knot_of = GrowingArray(np.int32)  # By keyframe, or -1.
        self._start_ns, self._is_keyed = 0, False
        self._tip: tuple[float, Pose] | None = None

    @property
    def end_s(self) -> float:
        """The time of the newest keyframe."""
        return float(self._knots.rows["time_s"][-1]) if len(self._knots) else -math.inf

    def seconds(self, stamp_ns: int) -> float:
        return (stamp_ns - self._start_ns) / 1e9

    def holds(self, keyframe: int) -> bool:
        return bool(self._knot_of.rows[keyframe] >= 0)

    def add(self, stamp_ns: int, is_keyed: bool, dead_reckoned: Pose, via: tuple[float, ...]) -> None:
        """Each keyframe in turn. `via` are the waypoints since the one before."""
        if not len(self._knots):
            self._start_ns, self._is_keyed = stamp_ns, is_keyed
        time_s, keyframe = self.seconds(stamp_ns), len(self._knot_of)
        if is_keyed != self._is_keyed or time_s <= self.end_s:
            self._knot_of.append(-1)
            return
        if via and len(self._knots):
            last, rows = self._knots.rows[-1].copy(), np.reshape(via, (-1, 8))
            for after_s, pose in zip(rows[:, 0], compose(last["pose"], rows[:, 1:]), strict=True):
                if self.end_s < last["time_s"] + after_s < time_s:
                    self._knots.append((last["time_s"] + after_s, pose, last["keyframe"]))
        self._knot_of.append(len(self._knots))
        self._knots.append((time_s, dead_reckoned, keyframe))
        self._tip = None

    def glimpse(self, keyframe: int, age_s: float, pose: Pose) -> None:
        """Where the robot was so long after a keyframe, seen from that. It serves until the next keyframe comes."""
        if age_s > 0 and self._knot_of.rows[keyframe] == len(self._knots) - 1:
            self._tip = self.end_s + age_s, from_gtsam(to_pose3(self._knots.rows["pose"][-1]).compose(to_pose3(pose)))

    def at(self, times_s: Matrix) -> Matrix:
        """Rows of poses. Before the start the robot stands still, and after the end it goes on as it did, briefly."""
        knots = self._knots.rows
        known = knots["time_s"]
        before = (known.searchsorted(times_s, "right") - 1).clip(0, max(len(known) - (1 if self._tip else 2), 0))
        first, second = knots[before], knots[np.minimum(before + 1, len(known) - 1)]
        if self._tip:
            second[before == len(known) - 1] = (*self._tip, 0)
        spans = np.maximum(second["time_s"] - first["time_s"], 1e-9)
        elapsed = (times_s - first["time_s"]).clip(0, spans + np.minimum(_FARTHEST_AHEAD_S, 4 * spans))
        return blend(first["pose"], second["pose"], elapsed / spans)

    def keyframes_at(self, times_s: Matrix) -> Indices:
        """The one at or before each time."""
        knots = self._knots.rows
        return knots["keyframe"][(knots["time_s"].searchsorted(times_s, "right") - 1).clip(0)].astype(np.int64)

    def shifts(self, keys: np.ndarray, ages_s: Matrix, later_s: float) -> Matrix:
        """As the solver's `Track` asks."""
        knots = self._knots.rows[self._knot_of.rows[keys.astype(np.int64)]]
        now, then = (compose(inverse(knots["pose"]), self.at(knots["time_s"] + ages_s + by)) for by in (0, later_s))
        return as_matrices(compose(then, inverse(now)), self._planar)
