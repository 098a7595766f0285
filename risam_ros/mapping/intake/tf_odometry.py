"""Find the odometry in TF, for a front end that publishes it nowhere else."""

import math
from typing import NamedTuple

from risam_ros.mapping.model.geometry import Pose, flaw_of, from_gtsam, to_pose3
from risam_ros.mapping.model.inputs import Odometry, Transform, clean
from risam_ros.mapping.model.settings import Settings, is_tag

_TRAVEL_M = 0.05
_FIXED_FRAMES = ("map", "world", "earth")
_MOST_LINKS = 10_000


class OdometryLink(NamedTuple):
    odom_frame: str
    body_frame: str
    is_upside_down: bool = False
    """The odom frame is the child, as KISS-ICP has it by default."""

    def __str__(self) -> str:
        return f"{self.odom_frame} -> {self.body_frame}"

    def odometry_from(self, link: Transform) -> Odometry | None:
        """None if that is another link."""
        ends = (link.child, link.parent) if self.is_upside_down else (link.parent, link.child)
        if (clean(ends[0]), clean(ends[1])) != self[:2]:
            return None
        invert = self.is_upside_down and not flaw_of(link.pose)
        pose = from_gtsam(to_pose3(link.pose).inverse()) if invert else link.pose
        return Odometry(link.stamp_ns, pose, None, self.odom_frame, self.body_frame)


class LinkFinder:
    """Hears the links on /tf, and tells which of them may be odometry."""

    def __init__(self, settings: Settings) -> None:
        self._odom, self._body = clean(settings.odometry_tf_frame), clean(settings.odometry_body_frame)
        self._fixed = (*_FIXED_FRAMES, settings.map_frame)
        self._settings = settings
        self._first: dict[tuple[str, str], Pose] = {}
        self._travelled: set[tuple[str, str]] = set()

    def hear(self, link: Transform) -> None:
        ends = clean(link.parent), clean(link.child)
        if ends in self._first or (len(self._first) < _MOST_LINKS and not is_tag(ends[1], self._settings)):
            first = self._first.setdefault(ends, link.pose)
            if math.dist(first[:3], link.pose[:3]) > _TRAVEL_M:
                self._travelled.add(ends)

    def heard(self) -> list[str]:
        return sorted(f"{parent} -> {child}" for parent, child in self._first)

    def named(self) -> list[OdometryLink]:
        """Those that join the robot to `odometry.tf_frame`, or by default to a frame with `odom` in its name."""
        parents = {parent for parent, _ in self._first}
        links = [OdometryLink(*ends) for ends in self._first if self._is_odom(ends[0]) and not self._is_odom(ends[1])]
        links = links or [
            OdometryLink(child, parent, is_upside_down=True)
            for parent, child in self._first
            if self._is_odom(child) and child not in parents and parent.rpartition("/")[2] not in self._fixed
            if (parent, child) in self._travelled or parent == self._body
        ]
        return sorted(link for link in links if self._body in ("", link.body_frame))

    def candidates(self) -> list[OdometryLink]:
        """Failing a name, the links that travel. A wheel or a pan-tilt head only turns."""
        if (named := self.named()) or self._odom:
            return named
        links = (OdometryLink(*ends) for ends in self._travelled if not self._is_odom(ends[1]))
        return sorted(link for link in links if self._body in ("", link.body_frame))

    def _is_odom(self, frame: str) -> bool:
        return frame == self._odom if self._odom else "odom" in frame
