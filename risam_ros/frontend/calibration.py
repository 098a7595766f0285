"""Two steady errors of a spinning lidar, learnt from its matches.

An error in the beams' elevation makes level ground a shallow cone, and a path that is matched on it curves up or down.
A scan whose points carry no times is skewed by the motion during its sweep, which turns the path in every bend.
"""

import math
from dataclasses import replace

import numpy as np

from risam_ros.mapping.model.geometry import Matrix

from .matching.registration import Pairs
from .scan import Sweep

_PRIOR_SIGMAS = np.array([3e-4, 1e-2])
"""Radians and seconds. They are far below the errors that occur, since the first matches overstate what they know."""
_LARGEST = np.array([0.01, 0.2])
_WORTH = 0.05
"""Noise in the normals passes for information. Taken at its word, it would stop the estimates far short."""


class LidarCalibration:
    def __init__(self) -> None:
        self.errors: Matrix = np.zeros(2)
        """What is added to each beam's elevation, and how long a turn takes: negative if it is clockwise."""
        self._information = np.diag(_PRIOR_SIGMAS**-2)

    def corrected(self, sweep: Sweep, velocity: Matrix) -> Sweep:
        """Deskewed too. `velocity` is the body's twist each second, as far as it is known."""
        if sweep.is_planar:
            return sweep.deskewed(velocity)
        (elevation, turn_s), points = self.errors, sweep.points.copy()
        beams = points[:, :3] - sweep.viewpoint
        points[:, :3] += elevation * _lift(beams, sweep)
        times_s = turn_s * _turns(beams, sweep) if sweep.times_s is None else sweep.times_s
        return replace(sweep, points=points, times_s=times_s).deskewed(velocity)

    def learn(self, pairs: Pairs, sweep: Sweep, velocity: Matrix, prior: Matrix) -> None:
        """A step of recursive least squares, with the pose marginalised out. `prior` is that of the pose."""
        beams, weighted = pairs.points - sweep.viewpoint, pairs.jacobian * pairs.weights
        by_elevation = ((_lift(beams, sweep) - _lift(pairs.target_beams, sweep)) * pairs.normals).sum(axis=1)
        by_time = velocity @ pairs.jacobian * _turns(beams, sweep) * (sweep.times_s is None)
        slopes = np.column_stack([by_elevation, by_time])
        by_pose = pairs.jacobian.T @ np.linalg.solve(weighted @ pairs.jacobian.T + prior, weighted @ slopes)
        unexplained = (slopes - by_pose).T * pairs.weights
        self._information += _WORTH * unexplained @ slopes
        step = np.linalg.solve(self._information, unexplained @ pairs.residuals)
        self.errors = np.clip(self.errors - step, -_LARGEST, _LARGEST)


def _lift(beams: Matrix, sweep: Sweep) -> Matrix:
    """How the end of each beam moves as its elevation grows, for each radian."""
    axis = sweep.orientation[:, 2]
    heights = beams @ axis
    level = beams - heights[:, None] * axis
    ranges = np.sqrt(np.einsum("ij,ij->i", level, level)) + 1e-9
    return np.asarray(ranges[:, None] * axis - level * (heights / ranges)[:, None])


def _turns(beams: Matrix, sweep: Sweep) -> Matrix:
    """From straight ahead, so a sweep is taken to begin and end behind the lidar."""
    return np.asarray(np.arctan2(beams @ sweep.orientation[:, 1], beams @ sweep.orientation[:, 0]) / math.tau)
