"""Simulated front ends for the benchmarks of the node. A robot's state is the distance that it has driven."""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Iterator

import gtsam
import numpy as np

from risam_ros.mapping import Loop, Odometry
from risam_ros.mapping.model.geometry import from_gtsam

LOOP_SIGMAS = np.array([0.01, 0.01, 0.01, 0.05, 0.05, 0.05])


class Robot(ABC):
    speed_m_s: float
    drift_per_root_metre: tuple[float, ...]
    """Rotation first."""

    def __init__(self, seed: int = 0) -> None:
        self.rng = np.random.default_rng(seed)
        self.driven, self._odom_from_body = 0.0, gtsam.Pose3()
        self.false_loops: set[tuple[int, int]] = set()

    @abstractmethod
    def truth(self, driven: float) -> gtsam.Pose3: ...

    @abstractmethod
    def earlier_pass(self, driven: float) -> float | None:
        """When the robot was at that place before."""

    def stamp_ns(self, driven: float) -> int:
        return round((1000 + driven / self.speed_m_s) * 1e9)

    def drive(self, metres: float, seen_share: float = 1.0) -> Odometry:
        error = gtsam.Pose3.Expmap(self.rng.normal(0, self.drift_per_root_metre) * math.sqrt(metres))
        step = self.truth(self.driven).between(self.truth(self.driven + metres))
        step = gtsam.Pose3(step.rotation(), seen_share * step.translation())
        self.driven, self._odom_from_body = self.driven + metres, self._odom_from_body.compose(step).compose(error)
        return Odometry(self.stamp_ns(self.driven), from_gtsam(self._odom_from_body))

    def loop(self, to: float, false: bool) -> list[Loop]:
        """One loop, or none at a new place. A false one has a true one's pose, and names a place over 5 m away."""
        start = self.earlier_pass(to)
        if start is None:
            return []
        pose = self.truth(start).between(self.truth(to)).compose(gtsam.Pose3.Expmap(self.rng.normal(0, LOOP_SIGMAS)))
        while false and self.truth(start).range(self.truth(to)) < 5:
            start = self.rng.uniform(1, to)
        stamps = self.stamp_ns(start), self.stamp_ns(to)
        if false:
            self.false_loops.add(stamps)
        return [Loop(*stamps, from_gtsam(pose), np.diag(np.roll(LOOP_SIGMAS, 3) ** 2))]


class Lapper(Robot):
    """Laps a large circle."""

    speed_m_s = 2.0
    drift_per_root_metre = (0.002, 0.002, 0.002, 0.02, 0.02, 0.02)

    def __init__(self, lap_m: float) -> None:
        super().__init__()
        self.lap_m = lap_m

    def truth(self, driven: float) -> gtsam.Pose3:
        angle, radius = 2 * math.pi * driven / self.lap_m, self.lap_m / (2 * math.pi)
        return gtsam.Pose3(gtsam.Pose2(radius * math.sin(angle), radius * (1 - math.cos(angle)), angle))

    def earlier_pass(self, driven: float) -> float | None:
        return driven - self.lap_m if driven > self.lap_m + 1 else None


class Patroller(Robot):
    """Wanders a hall of 40 by 25 m, which has six long aisles and three that cross them."""

    speed_m_s = 1.1
    drift_per_root_metre = (0.001, 0.001, 0.003, 0.015, 0.015, 0.003)
    _CELL_M, _LAST_JUNCTION = np.array([20.0, 5.0]), (2, 5)
    _LOOP_SPACING_M = 5.5
    false_share = 0.1

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self._route_rng = np.random.default_rng([seed, 1])
        self._junctions, self._reached_at = [(0, 0), (1, 0)], [0.0, 20.0]
        self._legs: dict[frozenset[tuple[int, int]], list[int]] = {}
        self._next_loop_at = self._LOOP_SPACING_M

    def patrol(self, seconds: float, rate_hz: float) -> Iterator[Odometry | Loop]:
        """Odometry, and every 5 s a loop to any earlier pass."""
        for _ in range(round(seconds * rate_hz)):
            yield self.drive(self.speed_m_s / rate_hz)
            if self.driven >= self._next_loop_at:
                self._next_loop_at += self._LOOP_SPACING_M
                yield from self.loop(self.driven, self.rng.random() < self.false_share)

    def truth(self, driven: float) -> gtsam.Pose3:
        """It turns over the metre on either side of a corner."""
        along = self._position(driven + 1) - self._position(max(driven - 1, 0))
        return gtsam.Pose3(gtsam.Pose2(*self._position(driven), math.atan2(along[1], along[0])))

    def earlier_pass(self, driven: float) -> float | None:
        leg = self._leg(driven)
        earlier = [other for other in self._legs.get(frozenset(self._junctions[leg : leg + 2]), []) if other < leg]
        if not earlier:
            return None
        other, into = earlier[self.rng.integers(len(earlier))], driven - self._reached_at[leg]
        if self._junctions[other] == self._junctions[leg]:
            return self._reached_at[other] + into
        return self._reached_at[other + 1] - into

    def _position(self, driven: float) -> np.ndarray:
        leg = self._leg(driven)
        (a, b), (start, end) = np.array(self._junctions[leg : leg + 2]), self._reached_at[leg : leg + 2]
        return self._CELL_M * (a + (b - a) * (driven - start) / (end - start))

    def _leg(self, driven: float) -> int:
        while driven >= self._reached_at[-1]:
            before, here = self._junctions[-2:]
            axis, ahead = self._route_rng.integers(2), list(here)
            ahead[axis] += int(self._route_rng.choice([-1, 1]))
            if 0 <= ahead[axis] <= self._LAST_JUNCTION[axis] and tuple(ahead) != before:
                self._legs.setdefault(frozenset([here, tuple(ahead)]), []).append(len(self._junctions) - 1)
                self._junctions.append(tuple(ahead))
                self._reached_at.append(self._reached_at[-1] + self._CELL_M[axis])
        return bisect_right(self._reached_at, driven) - 1


class ShiftWorker(Patroller):
    """A patrol with accidents. Each hour the odometry restarts after 40 s of silence, and every fifth it slips."""

    false_share = 0.3
    _RESTART_S, _SILENT_S = 3600.0, 40.0
    _FIRST_SLIP_S, _SLIP_EVERY_S, _SLIP_S = 5400.0, 5 * 3600.0, 9.0

    def patrol_until(self, seconds: float, rate_hz: float) -> Iterator[Odometry | Loop]:
        while (left_s := seconds - self.driven / self.speed_m_s) * rate_hz >= 1:
            yield from self.patrol(min(left_s, 10), rate_hz)

    def drive(self, metres: float, seen_share: float = 1.0) -> Odometry:
        """In a slip it sees a fifth of 10 m."""
        now_s, next_s = self.driven / self.speed_m_s, (self.driven + metres) / self.speed_m_s
        # Ten minutes into the hour, so that a benchmark does not end on a restart.
        if now_s > self._RESTART_S and now_s % self._RESTART_S < 600 <= next_s % self._RESTART_S:
            self.driven += self._SILENT_S * self.speed_m_s
            self._odom_from_body, self._next_loop_at = gtsam.Pose3(), self.driven + self._LOOP_SPACING_M
        into_s = (now_s - self._FIRST_SLIP_S) % self._SLIP_EVERY_S
        return super().drive(metres, 0.2 if into_s < self._SLIP_S else seen_share)
