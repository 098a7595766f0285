"""The TF tree as last heard, for sensor extrinsics and for finding a frame's parent."""

import gtsam

from risam_ros.mapping.model.geometry import Pose, to_pose3

MOST_FRAMES = 10_000


class FrameTree:
    def __init__(self) -> None:
        self._links: dict[str, tuple[str, Pose]] = {}

    def set(self, parent: str, child: str, parent_from_child: Pose) -> bool:
        """Returns whether the tree's shape changed."""
        before = self.parent_of(child)
        if before is None and len(self._links) >= MOST_FRAMES:
            return False
        self._links[child] = parent, parent_from_child
        return before != parent

    def parent_of(self, frame: str) -> str | None:
        return self._links[frame][0] if frame in self._links else None

    def extrinsic(self, body: str, sensor: str, off_the_robot: tuple[str, ...]) -> gtsam.Pose3 | None:
        """body_from_sensor, or None unless a chain of frames on the robot joins the two."""
        above_body = self._ancestors(body, off_the_robot)
        for frame, frame_from_sensor in self._ancestors(sensor, off_the_robot).items():
            if frame in above_body:
                return above_body[frame].between(frame_from_sensor)
        return None

    def _ancestors(self, frame: str, stop_at: tuple[str, ...]) -> dict[str, gtsam.Pose3]:
        chain = {frame: gtsam.Pose3()}
        while frame in self._links:
            parent, parent_from_frame = self._links[frame]
            if parent in chain or parent in stop_at:
                break
            chain[parent] = to_pose3(parent_from_frame).compose(chain[frame])
            frame = parent
        return chain
