"""Notice odometry that `planar` would ruin, because its z axis is not up."""

import math

import gtsam

from risam_ros.mapping.model.geometry import Pose, from_gtsam, normalised, to_pose3
from risam_ros.mapping.model.notices import Fault, Notices

_STEEPEST_RAD = math.radians(30)
_LEAST_CLIMB_M = 2.0


class PlaneCheck:
    def __init__(self, topic: str, notices: Notices) -> None:
        self._topic, self._notices = topic, notices
        self._start: Pose | None = None
        self._reckoned = gtsam.Pose3()

    def add_pose(self, pose: Pose) -> None:
        """Before it is flattened."""
        x, y, z, qx, qy, _, _ = pose = normalised(pose)
        self._start = start = self._start or pose
        tilt, climb = 2 * math.asin(min(math.hypot(qx, qy), 1.0)), abs(z - start[2])
        if tilt > _STEEPEST_RAD:
            self._warn(f"the body's z axis is {math.degrees(tilt):.0f} degrees from that of the odometry's frame")
        elif climb > max(_LEAST_CLIMB_M, math.hypot(x - start[0], y - start[1])):
            self._warn(f"the odometry has moved {climb:.1f} m along z, and less in x and y")

    def add_step(self, step: Pose) -> None:
        self._reckoned = self._reckoned.compose(to_pose3(step))
        self.add_pose(from_gtsam(self._reckoned))

    def _warn(self, why: str) -> None:
        text = (
            f"{self._topic}: planar keeps only x, y and yaw, but {why}, so the map is probably wrong; for odometry in "
            "a camera's axes (z ahead), or any that leaves the plane, set planar to false"
        )
        self._notices.say_once(Fault.FRAME, text, "planar")
