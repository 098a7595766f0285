"""One pose for a tag, from the detections of one pass.

A flat tag's image fits two poses, whose normals mirror each other about the line of sight, and a detector often picks
the wrong one. As the line of sight turns, only the right one stays the same. If it does not turn, both stay possible,
and the covariance covers both.
"""

from typing import NamedTuple

import gtsam
import numpy as np

from risam_ros.mapping.model.geometry import Matrix
from risam_ros.mapping.model.settings import Settings

_MOST_DETECTIONS = 12
_INDEPENDENT_DETECTIONS = 4
"""Errors persist from image to image, so a pass weighs as this many at most when it chooses between two poses."""
_GATE = 3.0
"""Sigmas."""
_MOUNT_SIGMA_M, _MOUNT_SIGMA_RAD = 0.02, 0.01
"""What the camera's calibration and its stamps add at any range."""


class Detection(NamedTuple):
    stamp_ns: int
    odom_from_camera: gtsam.Pose3
    camera_from_tag: gtsam.Pose3

    @property
    def range_m(self) -> float:
        return float(np.linalg.norm(self.camera_from_tag.translation()))

    @property
    def odom_from_tag(self) -> gtsam.Pose3:
        return self.odom_from_camera.compose(self.camera_from_tag)

    @property
    def line_of_sight(self) -> Matrix:
        """A unit vector, in the tag's frame."""
        return np.asarray(self.camera_from_tag.rotation().unrotate(self.camera_from_tag.translation()) / self.range_m)

    def mirrored_rotation(self) -> gtsam.Rot3:
        """The tag's other possible rotation, in the odom frame. Its normal is z, whichever way that points."""
        sight = self.line_of_sight * (np.sign(self.line_of_sight[2]) or 1.0)
        axis = np.array([-sight[1], sight[0], 0.0])
        turn = 2 * np.arccos(min(sight[2], 1.0)) * axis / (np.linalg.norm(axis) or 1.0)
        return self.odom_from_tag.rotation().retract(turn)


class Fused(NamedTuple):
    stamp_ns: int
    odom_from_tag: gtsam.Pose3
    covariance: Matrix
    """In ROS order, in the tag's frame."""


def fused(detections: list[Detection], settings: Settings) -> Fused:
    """The position is that of the nearer detections. Stray ones are left out."""
    detections = detections[:: -(-len(detections) // _MOST_DETECTIONS)]
    ranges = np.array([each.range_m for each in detections]).clip(min=1.0)
    positions = np.array([each.odom_from_tag.translation() for each in detections])
    depth_sigmas = np.hypot(settings.tags_translation_sigma * ranges**2, _MOUNT_SIGMA_M)
    distances = np.linalg.norm(positions[:, None] - positions, axis=2)
    agree = distances < _GATE * np.hypot(depth_sigmas[:, None], depth_sigmas)
    kept = np.flatnonzero(agree[agree.sum(axis=1).argmax()])
    position = np.average(positions[kept], axis=0, weights=depth_sigmas[kept] ** -2)
    nearest = kept[ranges[kept].argmin()]

    rotation_sigmas = np.hypot(settings.tags_rotation_sigma * ranges, _MOUNT_SIGMA_RAD)
    rotation, ambiguity = _rotation([detections[index] for index in kept], rotation_sigmas[kept])
    sight = rotation.unrotate(detections[nearest].odom_from_tag.rotation().rotate(detections[nearest].line_of_sight))
    across = np.hypot(settings.tags_translation_sigma * ranges[nearest], _MOUNT_SIGMA_M) ** 2
    covariance = np.zeros((6, 6))
    covariance[:3, :3] = across * np.eye(3) + (depth_sigmas[nearest] ** 2 - across) * np.outer(sight, sight)
    covariance[3:, 3:] = rotation_sigmas[nearest] ** 2 * np.eye(3) + ambiguity
    return Fused(detections[nearest].stamp_ns, gtsam.Pose3(rotation, position), covariance)


def _rotation(detections: list[Detection], sigmas: Matrix) -> tuple[gtsam.Rot3, Matrix]:
    """The rotation that most detections allow, and the covariance that its rivals add."""
    rotations = [each.odom_from_tag.rotation() for each in detections]
    rotations += [each.mirrored_rotation() for each in detections]
    quaternions = np.array([rotation.toQuaternion().coeffs() for rotation in rotations])
    angles = 2 * np.arccos(np.abs(quaternions @ quaternions.T).clip(max=1.0)).reshape(len(rotations), 2, -1)
    misfits = (angles.min(axis=1) / sigmas).clip(max=_GATE) ** 2
    costs = misfits.mean(axis=1) * min(len(detections), _INDEPENDENT_DETECTIONS)
    # The detector is right more often than not.
    as_detected = (angles[:, 0] <= angles[:, 1]).mean(axis=1)
    weights = np.exp((costs.min() - costs) / 2) * (1 + as_detected)
    best = int(weights.argmax())
    turns = np.array([rotations[best].localCoordinates(rotation) for rotation in rotations])
    allowed = turns.reshape(2, -1, 3)[angles[best].argmin(axis=0), np.arange(len(detections))]
    fits = misfits[best] < _GATE**2
    mean = np.average(allowed[fits], axis=0, weights=sigmas[fits] ** -2)
    return rotations[best].retract(mean), (turns - mean).T * (weights / weights.sum()) @ (turns - mean)
