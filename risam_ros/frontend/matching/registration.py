"""What the rest of the front end asks of a scan matcher, whether of a laser or of a lidar."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from risam_ros.frontend.scan import Cloud, Sweep
from risam_ros.mapping.model.geometry import Matrix

FEWEST_POINTS = 12
"""A cloud with fewer is not matched."""


class Pairs(NamedTuple):
    """The source's points that a match laid on the target's surfaces. All is in the source's frame."""

    points: Matrix
    normals: Matrix
    """The target's."""
    target_beams: Matrix
    """From the sensor to each of the target's points, when that was seen."""
    jacobian: Matrix
    """Of the residuals by the pose, with a column for each pair."""
    residuals: Matrix
    weights: Matrix


class Match(NamedTuple):
    pose: Matrix
    """target_from_source."""
    information: Matrix
    """6x6, from the points alone. It is near zero in a direction that they leave open, as along a corridor."""
    overlap: float
    """The share of the source's points that lie on the target's surfaces."""
    pairs: Pairs | None = None
    """A lidar's."""


class Registration(Protocol):
    is_planar: bool
    voxel_m: float
    """Scans are thinned to this for matching."""
    cell_m: float
    """The resolution of a search. Every distance that depends on the size of the scene is a multiple of it."""
    local_keyframes: int
    """How many keyframes the odometry matches against."""
    refresh_m: float
    """The travel after which their merged cloud is made again."""

    def cloud(self, sweep: Sweep) -> Cloud:
        """The sweep, thinned."""

    def target(self, cloud: Cloud) -> Any:
        """The cloud, made ready to be matched against."""

    def align(self, target: Any, source: Cloud, guess: Matrix, prior: Matrix, reach_m: float) -> Match:
        """`prior` is the information of the guess, and `reach_m` how far off the guess may put a point."""

    def walls(self, cloud: Cloud, up: Matrix) -> tuple[Matrix, Cloud]:
        """level_from_cloud, and the points on upright surfaces in that level frame. `up` is a guess."""

    def levelled(self, pose: Matrix, cloud: Cloud) -> Matrix:
        """The first pose of a map, in which this cloud's walls stand upright."""

    def normalised(self, pose: Matrix) -> Matrix:
        """Without the rounding errors that products gather, and on the plane for a laser."""


def crossed_information(weighted: Matrix, other: Matrix) -> Matrix:
    """JᵀWJ, with one Jacobian from the target's normals and one from the source's.

    Noise in the normals would pass for information along a corridor. In this product, that noise cancels.
    """
    crossed = weighted @ other.T
    values, vectors = np.linalg.eigh(crossed + crossed.T)
    return np.asarray(vectors * np.maximum(values / 2, 0) @ vectors.T)
