"""The steady errors that a map allows for, and what they make of its loops."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.smoothing import lie
from risam_ros.solver.steady import OF_LOOPS, OF_ODOMETRY, SIZES, SPANS, Steady, mask_of

ON_ODOMETRY, ON_LOOPS = mask_of(OF_ODOMETRY), mask_of(OF_LOOPS)


@dataclass(frozen=True, eq=False)
class Steadiness:
    values: Matrix = field(default_factory=lambda: np.zeros(len(SIZES)))
    found: frozenset[Steady] = frozenset()
    """The kinds whose values are estimated. Any other is zero, or as the caller stated."""
    open: tuple[Steady, ...] = (*OF_ODOMETRY, *OF_LOOPS)
    """The kinds that may be found."""
    sigmas: Matrix = field(default_factory=SIZES.copy)
    """As of the last review."""

    @property
    def has_loop_errors(self) -> bool:
        return bool(self.values[ON_LOOPS].any())

    def is_like(self, other: Steadiness) -> bool:
        return self.found == other.found and bool((np.abs(self.values - other.values) <= SIZES / 10).all())

    def having(self, kind: Steady, value: Matrix | float) -> Steadiness:
        values = self.values.copy()
        values[SPANS[kind]] = value
        return replace(self, values=values, found=self.found | {kind})

    def forgotten(self, kinds: frozenset[Steady] | None = None) -> Steadiness:
        """Without these kinds, or without all that were found."""
        kinds = self.found if kinds is None else kinds
        return replace(self, values=self.values * ~mask_of(kinds), found=self.found - kinds)


class SentLoops:
    """Loops of one dimension as the front end sent them, to be restated for any delay and mount."""

    def __init__(self, loops: Sequence[Measurement]) -> None:
        measured = np.array([loop.factor.measured().matrix() for loop in loops])
        self._sensors = np.tile(np.eye(measured.shape[1]), (2, len(loops), 1, 1))
        for row, loop in enumerate(loops):
            if loop.hint.sensors:
                self._sensors[:, row] = [sensor.matrix() for sensor in loop.hint.sensors]
        self._seen = lie.inverse(self._sensors[0]) @ measured @ self._sensors[1]
        timings = {row: loop.hint.timing for row, loop in enumerate(loops) if loop.hint.timing}
        self._timed = np.array(list(timings), int)
        self._track = next((timing.track for timing in timings.values()), None)
        self._keys = np.array([loops[row].keys for row in timings], np.uint64).T.ravel()
        self._ages_s = np.array([timing.ages_s for timing in timings.values()]).T.ravel()

    @property
    def is_timed(self) -> bool:
        return self._track is not None

    def read_as(self, mounts: Sequence[Rotation | None]) -> Matrix:
        """For each of these, every loop's measured pose if it was measured in that frame, or for None inverted."""
        size, turns = self._seen.shape[1], np.tile(np.eye(4), (len(mounts), 1, 1, 1))
        turns[:, 0, :3, :3] = [np.eye(3) if mount is None else mount.as_matrix() for mount in mounts]
        turns = turns if size == 4 else turns[..., [0, 1, 3], :][..., [0, 1, 3]]
        seen = turns @ self._seen @ lie.inverse(turns)
        seen[[mount is None for mount in mounts]] = lie.inverse(self._seen)
        return np.asarray(self._sensors[0] @ seen @ lie.inverse(self._sensors[1]))

    def restated(self, values: Matrix) -> tuple[Matrix, Matrix]:
        """Each one's measured pose, and the motion that takes its noise from where it was stated to where it is."""
        ends, size = self._sensors @ mount_of(values, self._seen.shape[1]), self._seen.shape[1]
        if self._track and (delay_s := float(values[SPANS[Steady.LOOP_DELAY]][0])):
            shifts = self._track.shifts(self._keys, self._ages_s, -delay_s)
            ends[:, self._timed] = shifts.reshape(2, -1, size, size) @ ends[:, self._timed]
        return ends[0] @ self._seen @ lie.inverse(ends[1]), ends[1] @ lie.inverse(self._sensors[1])


def mount_of(values: Matrix, size: int) -> Matrix:
    """As a homogeneous matrix of that size."""
    mount, turn = np.eye(4), values[SPANS[Steady.LOOP_ROTATION]]
    mount[:3, :3] = Rotation.from_rotvec(turn if size == 4 else turn * [0, 0, 1]).as_matrix()
    mount[:3, 3] = values[SPANS[Steady.LOOP_OFFSET]]
    return mount if size == 4 else mount[[0, 1, 3]][:, [0, 1, 3]]
