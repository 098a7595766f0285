"""The same program with `gtsam.ISAM2` and with `RiSAM`: python examples/from_isam2.py

A robot drives twice round a square, and one of its loop closures is false.
"""

import math

import gtsam

from risam_ros import RiSAM

NOISE = gtsam.noiseModel.Diagonal.Sigmas([0.05, 0.05, 0.01])
SIDE, LAP = 10, 40
FALSE_AT, FALSE_TO = 55, 35


def messages():
    """The factors of each pose, with the trusted one first, and its initial value."""
    pose = gtsam.Pose2()
    for key in range(2 * LAP + 1):
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        if key == 0:
            factors.add(gtsam.PriorFactorPose2(0, pose, NOISE))
        else:
            step = gtsam.Pose2(1, 0, 0.003 + (0 if key % SIDE else math.pi / 2))
            pose = pose.compose(step)
            factors.add(gtsam.BetweenFactorPose2(key - 1, key, step, NOISE))
        if key >= LAP and key % 5 == 0:
            factors.add(gtsam.BetweenFactorPose2(FALSE_TO if key == FALSE_AT else key - LAP, key, gtsam.Pose2(), NOISE))
        values.insert(key, pose)
        yield factors, values


isam = gtsam.ISAM2()
for factors, values in messages():
    isam.update(factors, values)
print("ISAM2: far corner at", isam.calculateEstimate().atPose2(2 * SIDE).translation().round())

isam = RiSAM()
for factors, values in messages():
    isam.update(factors, values, known_inliers=[0])
print("RiSAM: far corner at", isam.estimate().atPose2(2 * SIDE).translation().round())
print("rejected factors:", isam.outliers())
