"""How to read an initial pose, which a person has often made with a mouse."""

import gtsam
import numpy as np

from .geometry import Matrix, to_pose2, to_pose3, transform_covariance
from .records import Guess

_LEAST_SIGMAS = np.repeat([0.5, np.pi / 12], 3)
"""What RViz states for x, y and yaw. A guess that claimed more would bend the map, and loops could not outweigh it."""
_GREATEST_VARIANCE = 100.0


def is_flat(guess: Guess) -> bool:
    """Whether it says nothing of height, roll and pitch, as RViz's does not."""
    return not any(guess.pose[2:5]) and (guess.covariance is None or not guess.covariance.diagonal()[2:5].any())


def guessed_pose(guess: Guess, map_from_body: gtsam.Pose3, height: float, planar: bool) -> gtsam.Pose3:
    """The guess's map_from_keyframe. A flat one takes `height`, and the tilt of where the body was thought to be."""
    body = to_pose3(guess.pose)
    if planar or is_flat(guess):
        turn = gtsam.Rot3.Yaw(to_pose2(guess.pose).theta() - map_from_body.rotation().yaw())
        body = gtsam.Pose3(turn.compose(map_from_body.rotation()), np.array([*guess.pose[:2], height]))
    return body.compose(to_pose3(guess.keyframe_from_body).inverse())


def guessed_covariance(guess: Guess, map_from_keyframe: gtsam.Pose3) -> Matrix:
    """In the keyframe's frame. Of the stated one, which is along the map's axes, only the variances are read."""
    stated = np.zeros(6) if guess.covariance is None else np.nan_to_num(guess.covariance.diagonal())
    keyframe_from_body = to_pose3(guess.keyframe_from_body)
    keyframe_from_axes = gtsam.Pose3(map_from_keyframe.rotation().inverse(), keyframe_from_body.translation())
    return transform_covariance(np.diag(stated.clip(_LEAST_SIGMAS**2, _GREATEST_VARIANCE)), keyframe_from_axes)
