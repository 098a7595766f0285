"""The TF tree, for sensor extrinsics at any past time and for finding a frame's parent."""

from typing import NamedTuple

import gtsam

from risam_ros.mapping.model.geometry import normalised
from risam_ros.mapping.model.inputs import Transform, clean
from risam_ros.mapping.model.notices import seconds

from .link_history import LinkHistory

USUAL_BODY_FRAME = "base_link"
MOST_FRAMES = 10_000
MOST_SPARE_POSES = 300_000
"""What is kept, in all, of the links that no measurement has used: about 19 MB. Wheels would fill any memory."""


class Mount(NamedTuple):
    """The links from the body and from a sensor up to the frame that they share. With none, the two are one."""

    above_body: tuple[LinkHistory, ...] = ()
    above_sensor: tuple[LinkHistory, ...] = ()

    def at(self, stamp_ns: int) -> gtsam.Pose3 | None:
        """body_from_sensor, or None if that is not known for this time."""
        ends = []
        for links in self:
            shared_from_end = gtsam.Pose3()
            for link in links:
                if (pose := link.at(stamp_ns)) is None:
                    return None
                shared_from_end = pose.compose(shared_from_end)
            ends.append(shared_from_end)
        return ends[0].between(ends[1])

    @property
    def links(self) -> tuple[LinkHistory, ...]:
        return *self.above_body, *self.above_sensor

    def awaited_until(self, stamp_ns: int) -> int | None:
        """If TF's messages for that time may still be on the way, the time at which to give up."""
        return max(filter(None, (link.awaited_until(stamp_ns) for link in self.links)), default=None)

    def why_unknown(self, stamp_ns: int) -> str:
        """For a time at which `at` gives None."""
        link = next(link for link in self.links if link.at(stamp_ns) is None)
        if (heard_ns := link.last_heard_before(stamp_ns)) is None:
            return f"its sensor moves, and TF never told where it was at {seconds(stamp_ns)}"
        return f"TF's link {link} went silent at {seconds(heard_ns)}, and is not known at {seconds(stamp_ns)}"


class FrameTree:
    def __init__(self) -> None:
        self._links: dict[str, LinkHistory] = {}
        self._added = 0

    def add(self, link: Transform, now_ns: int = 0) -> bool:
        """Returns whether the tree's shape changed. The pose must have no flaw. With no stamp, it holds from now."""
        parent, child = clean(link.parent), clean(link.child)
        before = self.parent_of(child)
        if before is None and len(self._links) >= MOST_FRAMES:
            return False
        if before != parent:
            self._links[child] = LinkHistory(parent, child)
        history, pose = self._links[child], normalised(link.pose)
        if link.is_static:
            history.set_static(pose)
        elif link.stamp_ns:
            history.add(link.stamp_ns, pose)
        else:
            history.hold_from(now_ns, pose)
        self._added += 1
        if self._added % (MOST_SPARE_POSES // 30) == 0:
            self._make_room()
        return before != parent

    def parent_of(self, frame: str) -> str | None:
        return self._links[frame].parent if frame in self._links else None

    def mount(self, body: str, sensor: str, off_the_robot: tuple[str, ...]) -> Mount | None:
        """None unless a chain of frames on the robot joins the two."""
        above_body = self._ancestors(body, off_the_robot)
        for frame, above_sensor in self._ancestors(sensor, off_the_robot).items():
            if frame in above_body:
                for link in (*above_body[frame], *above_sensor):
                    link.is_used = True
                return Mount(above_body[frame], above_sensor)
        return None

    def _ancestors(self, frame: str, stop_at: tuple[str, ...]) -> dict[str, tuple[LinkHistory, ...]]:
        chains: dict[str, tuple[LinkHistory, ...]] = {frame: ()}
        while (link := self._links.get(frame)) is not None and link.parent not in (*chains, *stop_at):
            chains[link.parent] = (*chains[frame], link)
            frame = link.parent
        return chains

    def _make_room(self) -> None:
        spare = [link for link in self._links.values() if not link.is_used]
        while sum(map(len, spare)) > MOST_SPARE_POSES:
            max(spare, key=len).forget_older_half()
