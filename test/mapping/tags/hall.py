"""A robot with a forward camera that drives laps of a hall, past tags on its walls."""

import gtsam
import numpy as np
from mapping.robot import STEP_NS, stamp

from risam_ros.mapping import Odometry, Transform
from risam_ros.mapping.model.geometry import from_gtsam
from risam_ros.offline.accuracy import aligned

BODY_FROM_CAMERA = gtsam.Pose3(gtsam.Rot3.RzRyRx(-np.pi / 2, 0, -np.pi / 2), [0.2, 0, 0.5])
MOUNT = Transform("base_link", "camera", from_gtsam(BODY_FROM_CAMERA), is_static=True)
_LAP = 2 * ([(0.1, 0)] * 120 + [(0.05, np.pi / 40)] * 20 + [(0.1, 0)] * 60 + [(0.05, np.pi / 40)] * 20)
LAP = len(_LAP)


def on_wall(x, y, facing):
    """z is the tag's normal."""
    return gtsam.Pose3(gtsam.Rot3.Yaw(facing).compose(gtsam.Rot3.RzRyRx(np.pi / 2, 0, np.pi / 2)), [x, y, 0.9])


PLACES = [on_wall(6, -1, 2.2), on_wall(14, 0.5, np.pi), on_wall(13.5, 5, -2.4), on_wall(6, 8.3, -0.9)]
PLACES += [on_wall(-2, 7, 0), on_wall(-1.6, 2, 0.9)]
TAGS = [(f"tag36h11:{number}", pose) for number, pose in enumerate(PLACES)]


def mirrored(camera_from_tag):
    """The other pose that fits the tag's image: its axes reflected along the line of sight, and still right-handed."""
    sight = camera_from_tag.translation() / np.linalg.norm(camera_from_tag.translation())
    axes = (np.eye(3) - 2 * np.outer(sight, sight)) @ camera_from_tag.rotation().matrix() @ np.diag([1, 1, -1])
    return gtsam.Pose3(gtsam.Rot3(axes), camera_from_tag.translation())


class Hall:
    """`tags_at` gives the tags as they hang at a message's number, and `flips` the chance of a flipped pose then."""

    def __init__(self, laps=3, seed=0, tags_at=lambda index: TAGS, flips=lambda index: 0.0):
        rng, true, odom = np.random.default_rng(seed), gtsam.Pose3(), gtsam.Pose3()
        self.truth, self.inputs = [], [MOUNT]
        for index, (metres, turn) in enumerate((_LAP * 9)[: round(laps * LAP)]):
            self.truth.append(true)
            self.inputs.append(Odometry(stamp(index), from_gtsam(odom)))
            for name, pose in tags_at(index):
                seen = true.compose(BODY_FROM_CAMERA).between(pose)
                distance = np.linalg.norm(seen.translation())
                if seen.z() > 0.75 * distance and distance < 4 and seen.rotation().matrix()[2, 2] < -0.2:
                    seen = mirrored(seen) if rng.random() < flips(index) else seen
                    position = seen.translation() * (1 + rng.normal(0, 0.005 * distance)) + rng.normal(0, 0.005, 3)
                    seen = gtsam.Pose3(seen.rotation().retract(rng.normal(0, 0.015 * distance, 3)), position)
                    self.inputs.append(Transform("camera", name, from_gtsam(seen), stamp(index)))
            step = gtsam.Pose3(gtsam.Pose2(metres, 0, turn))
            error = gtsam.Pose3(gtsam.Pose2(*rng.normal([0, 0, 3e-4], [0.006, 0.006, 0.003])))
            true, odom = true.compose(step), odom.compose(step).compose(error)

    def error(self, keyframes, pose="pose"):
        """The farthest that any keyframe is from the truth, after alignment."""
        ours = np.array([getattr(k, pose)[:3] for k in keyframes])
        true = np.array([self.truth[(k.stamp_ns - stamp(0)) // STEP_NS].translation() for k in keyframes])
        return np.linalg.norm(aligned(ours, true) - true, axis=1).max()
