"""The CPU time of `RiSAM` over that of plain iSAM2, on factors that are neither odometry nor loops.

A robot laps a ring. With `landmarks` it has odometry, and judged sightings of the posts near it. With `imu` it has
trusted IMU factors on its pose, velocity and bias, and a judged position fix for each keyframe. None is false.
"""

import argparse
import math
import time
from collections.abc import Iterator

import gtsam
import numpy as np
from gtsam.symbol_shorthand import B, L, V, X

from risam_ros import RiSAM
from risam_ros.solver.variables import factor_graph, pack

LAP, RADIUS_M = 200, 30.0
Sigma = gtsam.noiseModel.Isotropic.Sigma
Updates = Iterator[tuple[list[gtsam.NonlinearFactor], list[gtsam.NonlinearFactor], dict[int, object]]]
"""The trusted factors, the judged ones and the new variables."""


def on_ring(key: float, radius_m: float = RADIUS_M) -> gtsam.Pose2:
    angle = 2 * math.pi * key / LAP
    return gtsam.Pose2(radius_m * math.sin(angle), RADIUS_M - radius_m * math.cos(angle), angle)


def landmarks(poses: int, rng: np.random.Generator) -> Updates:
    sigmas, known = np.array([0.02, 0.02, 0.003]), set()
    yield [gtsam.PriorFactorPose2(X(0), on_ring(0), Sigma(3, 1e-3))], [], {X(0): on_ring(0)}
    for key in range(1, poses):
        step, noise = on_ring(0).between(on_ring(1)).retract(rng.normal(0, sigmas)), gtsam.noiseModel.Diagonal.Sigmas
        pose, sightings, values = on_ring(key), [], {X(key): on_ring(key)}
        for post in ((key // 5 + ahead) % (LAP // 5) for ahead in (0, 1)):
            point = on_ring(5 * post, RADIUS_M + 4).translation()
            bearing = pose.bearing(point).compose(gtsam.Rot2(rng.normal(0, 0.01)))
            metres = pose.range(point) + rng.normal(0, 0.1)
            sightings.append(gtsam.BearingRangeFactor2D(X(key), L(post), bearing, metres, noise([0.01, 0.1])))
            if post not in known:
                known.add(post)
                values[L(post)] = point
        yield [gtsam.BetweenFactorPose2(X(key - 1), X(key), step, noise(sigmas))], sightings, values


def imu(poses: int, rng: np.random.Generator) -> Updates:
    """Keyframes are a second apart."""
    rate, bias, params = 2 * math.pi / LAP, gtsam.imuBias.ConstantBias(), gtsam.PreintegrationParams.MakeSharedU(9.81)
    params.setAccelerometerCovariance(1e-4 * np.eye(3))
    params.setGyroscopeCovariance(1e-6 * np.eye(3))
    params.setIntegrationCovariance(1e-6 * np.eye(3))
    for key in range(poses):
        pose = gtsam.Pose3(on_ring(key))
        velocity = pose.rotation().rotate([rate * RADIUS_M, 0, 0])
        if key:
            summed = gtsam.PreintegratedImuMeasurements(params, bias)
            for force, turn in zip(rng.normal(0, 0.0447, (20, 3)), rng.normal(0, 0.00447, (20, 3)), strict=True):
                summed.integrateMeasurement(
                    force + np.array([0, rate**2 * RADIUS_M, 9.81]), turn + np.array([0, 0, rate]), 0.05
                )
            trusted = [
                gtsam.ImuFactor(X(key - 1), V(key - 1), X(key), V(key), B(key - 1), summed),
                gtsam.BetweenFactorConstantBias(B(key - 1), B(key), bias, Sigma(6, 1e-4)),
            ]
        else:
            trusted = [
                gtsam.PriorFactorPose3(X(0), pose, Sigma(6, 0.01)),
                gtsam.PriorFactorVector(V(0), velocity, Sigma(3, 0.1)),
                gtsam.PriorFactorConstantBias(B(0), bias, Sigma(6, 0.01)),
            ]
        fix = gtsam.GPSFactor(X(key), pose.translation() + rng.normal(0, 0.5, 3), Sigma(3, 0.5))
        yield trusted, [fix], {X(key): pose, V(key): velocity, B(key): bias}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--poses", type=int, default=1000)
    args = parser.parse_args()
    print("| Factors | iSAM2, s | `RiSAM`, s | Ratio | Rejected | Last pose from iSAM2's, m |\n" + "| --- " * 6 + "|")
    for make in (landmarks, imu):
        plain, ours, plain_s, ours_s = gtsam.ISAM2(), RiSAM(), 0.0, 0.0
        read = plain.calculateEstimatePose2 if make is landmarks else plain.calculateEstimatePose3
        for key, (trusted, judged, variables) in enumerate(make(args.poses, np.random.default_rng(0))):
            graph, values, began = factor_graph(trusted + judged), pack(variables), time.process_time()
            plain.update(graph, values)
            theirs, between = read(X(key)), time.process_time()
            ours.update(graph, values, known_inliers=range(len(trusted)))
            apart_m = ours.estimate(X(key)).range(theirs.translation())
            plain_s, ours_s = plain_s + between - began, ours_s + time.process_time() - between
        times = f"{plain_s:.1f} | {ours_s:.1f} | {ours_s / plain_s:.1f}"
        print(f"| {make.__name__} | {times} | {len(ours.outliers())} | {apart_m:.3f} |", flush=True)


if __name__ == "__main__":
    main()
