"""Places each tag's sightings in the solved map, and names the tags that turn up in more than one place."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import gtsam
import numpy as np

from risam_ros.mapping.model.geometry import Matrix, from_gtsam, to_pose3
from risam_ros.mapping.model.notices import Fault, Notice, Notices, named_ids, seconds
from risam_ros.mapping.model.records import Sighting
from risam_ros.mapping.model.results import LoopStatus, MapTag, Status
from risam_ros.mapping.model.tables import Ids

_LATEST, _LATEST_REJECTED = 8, 4
"""The sightings of a tag that are used: its latest, and those around its latest rejected loops."""
_SAME_PLACE_M, _SAME_PLACE_SIGMAS = 0.3, 3.0


@dataclass
class _Site:
    """The sightings that put a tag in one place."""

    sightings: list[Sighting] = field(default_factory=list)
    poses: list[gtsam.Pose3] = field(default_factory=list)

    def is_near(self, sighting: Sighting, pose: gtsam.Pose3) -> bool:
        return any(
            pose.range(there) < _SAME_PLACE_M + _SAME_PLACE_SIGMAS * (_variance(sighting) + _variance(other)) ** 0.5
            for other, there in zip(self.sightings, self.poses, strict=True)
        )

    @property
    def pose(self) -> gtsam.Pose3:
        """The mean position, with the rotation that was seen best."""
        weights = [1 / _variance(each) for each in self.sightings]
        position = np.average([pose.translation() for pose in self.poses], axis=0, weights=weights)
        best = np.argmin([each.covariance[3:, 3:].trace() for each in self.sightings])
        return gtsam.Pose3(self.poses[best].rotation(), position)

    def __str__(self) -> str:
        return f"({self.pose.x():.1f}, {self.pose.y():.1f})"


class TagSurvey:
    def __init__(self, statuses: dict[int, LoopStatus], poses_of: Callable[[Ids], Matrix], notices: Notices) -> None:
        """`poses_of` gives keyframes' poses in the map."""
        self._statuses, self._poses_of, self._notices = statuses, poses_of, notices
        self._sightings: dict[str, list[Sighting]] = {}
        self.warnings: tuple[Notice, ...] = ()
        """As of the last call of `placed`."""

    def add(self, sighting: Sighting) -> None:
        self._sightings.setdefault(sighting.tag, []).append(sighting)

    def placed(self) -> tuple[MapTag, ...]:
        tags, warnings = [], []
        for name, sightings in sorted(self._sightings.items()):
            sites = self._sites(sightings)
            tags += [MapTag(name, from_gtsam(site.pose), site.sightings[-1].stamp_ns) for site in sites]
            warnings += [self._warning(name, sites)] if len(sites) > 1 else []
        for warning in warnings:
            if warning.cause not in {each.cause for each in self.warnings}:
                self._notices.add(warning)
        self.warnings = tuple(warnings)
        return tuple(tags)

    def _sites(self, sightings: list[Sighting]) -> list[_Site]:
        """In the order in which they were first seen."""
        rejected = [index for index, each in enumerate(sightings) if self._is_rejected(each)][-_LATEST_REJECTED:]
        indices = {index + step for index in rejected for step in (-1, 0, 1)}
        used = [each for index, each in enumerate(sightings) if index in indices or index >= len(sightings) - _LATEST]
        rows = self._poses_of(np.array([each.keyframe_id for each in used], np.int64))
        sites: list[_Site] = []
        for sighting, row in zip(used, rows.tolist(), strict=True):
            pose = to_pose3(row).compose(to_pose3(sighting.pose))
            site = next((site for site in sites if site.is_near(sighting, pose)), None)
            if site is None and sites and not (rejected and self._is_map_held_after(sighting)):
                continue  # The map may have drifted there, and not the tag.
            if site is None:
                sites.append(site := _Site())
            site.sightings.append(sighting)
            site.poses.append(pose)
        return sites

    def _is_rejected(self, sighting: Sighting) -> bool:
        return sighting.loop_id is not None and self._statuses[sighting.loop_id].status is Status.REJECTED

    def _is_map_held_after(self, sighting: Sighting) -> bool:
        """Whether an accepted loop reaches from before the sighting to after it."""
        for status in reversed(self._statuses.values()):
            first_ns, last_ns = sorted((status.from_stamp_ns, status.to_stamp_ns))
            if status.id <= (sighting.loop_id or 0):
                break
            if status.accepted and first_ns < sighting.stamp_ns < last_ns:
                return True
        return False

    def _warning(self, name: str, sites: list[_Site]) -> Notice:
        ids = tuple(sorted(s.loop_id or 0 for site in sites for s in site.sightings if self._is_rejected(s)))
        loops = f" ({named_ids(ids)})" if ids else ""
        if any(a.sightings[-1].stamp_ns > b.sightings[0].stamp_ns for a, b in pairwise(sites)):
            text = f"two tags have the id {name}: it is seen at {' and at '.join(map(str, sites))} in turn{loops}"
            return Notice(Fault.TAG, text, f"twice {name}", ids=ids)
        old, new = sites[-2:]
        text = (
            f"{name} was moved by {old.pose.range(new.pose):.1f} m, from {old} to {new}, between "
            f"{seconds(old.sightings[-1].stamp_ns)} and {seconds(new.sightings[0].stamp_ns)}, unless a second tag has "
            f"its id{loops}"
        )
        return Notice(Fault.TAG, text, f"moved {name} {new.sightings[0].stamp_ns}", ids=ids)


def _variance(sighting: Sighting) -> float:
    return float(sighting.covariance[:3, :3].trace())
