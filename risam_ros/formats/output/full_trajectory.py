"""The corrected pose at any time, and not only at keyframes.

The correction passes smoothly from one keyframe to the next. A journal holds only the stamps at which the robot moved.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.graphs.rows import batches
from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.odometry_log import OdometryLog
from risam_ros.mapping.model.pose_rows import blend, compose, inverse, separations

Stamps = NDArray[np.int64]


class Placed(NamedTuple):
    """Poses for those of the asked times that odometry and keyframes cover."""

    stamps_ns: Stamps
    tracks: NDArray[np.int64]
    odom_from_body: Matrix
    map_from_body: Matrix


class FullTrajectory:
    """Each keyframe says where the odom frame lies in the map. From one keyframe to the next, that correction changes
    in step with the motion, so the path has no jumps, goes through every keyframe, and rests when the robot does."""

    def __init__(self, odometry: OdometryLog, stamps_ns: Stamps, corrected: Matrix, reckoned: Matrix) -> None:
        """The last three describe the keyframes, by time."""
        self.tracks, self.follows_another_map = odometry.tracks, odometry.follows_another_map
        self.stamps_ns: Stamps = np.ascontiguousarray(odometry.rows["stamp_ns"])
        self._track_of, self._poses = odometry.rows["track"], odometry.rows["pose"]
        self._travelled = np.zeros(len(self._poses))
        for rows in batches(len(self._poses) - 1):
            self._travelled[1:][rows] = np.add(*separations(self._poses[:-1][rows], self._poses[1:][rows]))
        np.cumsum(self._travelled, out=self._travelled)

        self._corrected, self._reckoned = corrected, reckoned
        self._used = np.flatnonzero(self._covers(stamps_ns, np.inf))
        self._used_ns = stamps_ns[self._used]

    def at(self, stamps_ns: Stamps, max_gap_s: float = np.inf, corrected: bool = True) -> Placed:
        """Without `corrected`, the poses are from odometry alone, with its tracks joined end to end."""
        stamps_ns = stamps_ns[self._covers(stamps_ns, max_gap_s) & bool(len(self._used))]
        tracks, travelled, odom_from_body = self._odometry_at(stamps_ns)
        following = np.searchsorted(self._used_ns, stamps_ns, side="right")
        poses = self._corrected if corrected else self._reckoned
        usable, reached, guesses = [], [], []
        for neighbour in (np.maximum(following - 1, 0), np.minimum(following, len(self._used) - 1)):
            its_tracks, its_travel, odom_from_keyframe = self._odometry_at(self._used_ns[neighbour])
            usable.append(its_tracks == tracks)
            reached.append(its_travel)
            guesses.append(compose(poses[self._used[neighbour]], compose(inverse(odom_from_keyframe), odom_from_body)))
        shares = np.where(usable[0] & usable[1], _shares(travelled, *reached), usable[1])
        placed = Placed(stamps_ns, tracks, odom_from_body, blend(guesses[0], guesses[1], shares))
        return Placed(*(column[usable[0] | usable[1]] for column in placed))

    def batches(self, corrected: bool = True) -> Iterator[Placed]:
        """The pose at every odometry stamp."""
        return (self.at(self.stamps_ns[rows], corrected=corrected) for rows in batches(len(self.stamps_ns)))

    def _neighbours(self, stamps_ns: Stamps) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """The rows before and after each time. For the time of a row, both are that row."""
        return np.searchsorted(self.stamps_ns, stamps_ns, "right") - 1, np.searchsorted(self.stamps_ns, stamps_ns)

    def _covers(self, stamps_ns: Stamps, max_gap_s: float) -> NDArray[np.bool_]:
        a, b = self._neighbours(stamps_ns)
        covered = (a >= 0) & (b < len(self.stamps_ns))
        a, b = a[covered], b[covered]
        is_short = self.stamps_ns[b] - self.stamps_ns[a] <= max_gap_s * 1e9
        covered[covered] = is_short & (self._track_of[a] == self._track_of[b])
        return covered

    def _odometry_at(self, stamps_ns: Stamps) -> tuple[NDArray[np.int64], Matrix, Matrix]:
        a, b = self._neighbours(stamps_ns)
        if (a == b).all():
            return self._track_of[a], self._travelled[a], self._poses[a]
        shares = _shares(stamps_ns, self.stamps_ns[a], self.stamps_ns[b])
        travelled = (1 - shares) * self._travelled[a] + shares * self._travelled[b]
        return self._track_of[a], travelled, blend(self._poses[a], self._poses[b], shares)


def _shares(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> Matrix:
    shares = np.divide(values - starts, ends - starts, out=np.zeros(len(values)), where=ends > starts)
    return np.asarray(shares.clip(0, 1), float)
