"""The huge variance by which a front end says that it is lost."""

import math

from risam_ros.mapping.model.geometry import Matrix

LOST_VARIANCE = 9999.0
"""RTAB-Map's flag for lost tracking and for a reset."""


def position_variance(covariance: Matrix | None) -> float:
    """The smaller of x's and y's. Zero if it is not stated."""
    variance = 0.0 if covariance is None else float(min(covariance[0, 0], covariance[1, 1]))
    return variance if math.isfinite(variance) else 0.0


class LostFlag:
    def __init__(self) -> None:
        self._usual = math.inf

    def is_raised(self, covariance: Matrix | None, has_pose: bool = True) -> bool:
        """Whether tracking is lost: the variance is huge, and either leapt there or comes with no pose.

        One that was always huge, or grew gradually, does not count. After an unset variance only RTAB-Map's own value
        counts, up to twice that, since RTAB-Map may double it.
        """
        variance = position_variance(covariance)
        leapt = self._usual < LOST_VARIANCE / 10 and (self._usual > 0 or variance <= 2 * LOST_VARIANCE)
        raised = variance >= LOST_VARIANCE and (leapt or not has_pose)
        if has_pose and not raised:
            self._usual = variance
        return raised
