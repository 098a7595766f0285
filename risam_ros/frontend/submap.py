"""Keyframes with their scans, and the few that make up a place."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from risam_ros.mapping.model.geometry import Matrix

from .matching.correlation import ANYWHERE, FloorPlan, Peak, Window
from .matching.registration import Registration
from .rigid import between, inverse
from .scan import Cloud


@dataclass(frozen=True, slots=True, eq=False)
class Keyframe:
    number: int
    """Consecutive along one run's path. Each run begins after a gap."""
    stamp_ns: int
    pose: Matrix
    """In the front end's own odom frame."""
    cloud: Cloud
    """In the body's frame."""


class Submap:
    """Consecutive keyframes, in the frame of the last. All that is derived from them is made when first needed."""

    def __init__(self, keyframes: Iterable[Keyframe], registration: Registration) -> None:
        self.keyframes, self._registration = tuple(keyframes), registration
        self.anchor = self.keyframes[-1]
        self.pose = self.anchor.pose

    @cached_property
    def cloud(self) -> Cloud:
        parts = (each.cloud.moved(between(self.pose, each.pose)) for each in reversed(self.keyframes))
        return Cloud.merged(parts, self._registration.voxel_m)

    @cached_property
    def target(self) -> Any:
        return self._registration.target(self.cloud)

    @cached_property
    def descriptor(self) -> Any:
        return self.plan.descriptor

    @property
    def is_described(self) -> bool:
        return "descriptor" in self.__dict__

    @property
    def plan(self) -> FloorPlan:
        return self._from_above[1]

    def search(self, other: Submap, window: Window) -> Peak:
        """The pose of `other` in this submap, to about a cell."""
        ours, theirs = self._from_above[0], other._from_above[0]
        guess = window.guess if window is ANYWHERE else ours @ window.guess @ inverse(theirs)
        peak = self.plan.search(other.plan, window._replace(guess=guess))
        return Peak(peak.score, between(ours, peak.pose) @ theirs)

    def agreement(self, other: Submap, pose: Matrix) -> float:
        """From -1 to 1: the share of walls in common, less the share that stand where the other saw free space."""
        level = self._from_above[0] @ pose @ inverse(other._from_above[0])
        return (self.plan.score(other.plan, level) + other.plan.score(self.plan, inverse(level))) / 2

    def overlay(self, other: Submap, pose: Matrix) -> tuple[Matrix, Matrix]:
        """The walls of both from above, as rows of x and y, with `other` at this pose."""
        level = self._from_above[0] @ pose @ inverse(other._from_above[0])
        return self.plan.points, other.plan.points @ level[:2, :2].T + level[:2, 3]

    def release(self) -> None:
        """Free what can be made again."""
        for name in ("cloud", "target", "_from_above"):
            self.__dict__.pop(name, None)

    @cached_property
    def _from_above(self) -> tuple[Matrix, FloorPlan]:
        registration = self._registration
        level_from_body, walls = registration.walls(self.cloud, self.pose[2, :3])
        return level_from_body, FloorPlan(walls, registration.cell_m, registration.is_planar)
