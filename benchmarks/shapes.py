"""How the solver copes with two awkward shapes of graph, at growing sizes.

    python benchmarks/shapes.py pieces 100 1000
    python benchmarks/shapes.py lattice 6 8 10

`pieces` laps a large ring, and its odometry breaks every 20 poses. Every fourth pose has a loop to the lap before, or
on the first lap to the piece before. `lattice` winds through a cube with that many poses on a side, with a loop to each
neighbour. A tenth of the loops are false.
"""

import argparse
import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

import gtsam
import numpy as np

from risam_ros import RiSAM
from risam_ros.evaluation.metrics import ate

PIECE, LAP = 20, 410
Route = Iterator[tuple[Any, bool, list[int]]]
"""Each true pose, whether odometry leads to it, and the earlier poses that it sees."""


def pieces(count: int) -> Route:
    for key in range(count * PIECE):
        seen = key - (LAP if key >= LAP else PIECE)
        pose = gtsam.Pose2.Expmap(np.array([1, 0, 2 * math.pi / LAP]) * (key % LAP))
        yield pose, key % PIECE > 0, [seen] if key % 4 == 1 and seen >= 0 else []


def lattice(side: int) -> Route:
    keys: dict[tuple[int, ...], int] = {}
    for z, row, column in itertools.product(range(side), repeat=3):
        at = side - 1 - column if (z * side + row) % 2 else column, side - 1 - row if z % 2 else row, z
        key = keys[at] = len(keys)
        around = (
            keys.get(tuple(np.add(at, step).tolist()), key)
            for step in np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
        )
        yield gtsam.Pose3(gtsam.Rot3(), np.array(at, float)), key > 0, [other for other in around if other < key - 1]


def run(route: Route, seed: int) -> str:
    rng, solver, truth, is_false, took_s = np.random.default_rng(seed), RiSAM(), [], {}, 0.0

    def send(a: int | None, pose: Any, values: gtsam.Values | None) -> tuple[int, ...]:
        nonlocal took_s
        graph, is_planar = gtsam.NonlinearFactorGraph(), pose.dim() == 3
        if a is not None:
            sigmas = np.array([0.02, 0.02, 0.005] if is_planar else [0.005] * 3 + [0.02] * 3)
            between = gtsam.BetweenFactorPose2 if is_planar else gtsam.BetweenFactorPose3
            noise = gtsam.noiseModel.Diagonal.Sigmas(sigmas)
            graph.add(between(a, len(truth) - 1, pose.retract(rng.normal(0, sigmas)), noise))
        began = time.process_time()
        ids = solver.update(graph, values, known_inliers=values is not None).factor_ids
        took_s += time.process_time() - began
        return ids

    for key, (pose, has_odometry, seen) in enumerate(route):
        truth.append(pose)
        values = gtsam.Values()
        values.insert(key, solver.estimate(key - 1) if key else pose)
        send(key - 1 if has_odometry else None, truth[key - 1].between(pose), values)
        for other in seen:
            elsewhere = int(rng.integers(key))
            false = rng.random() < 0.1 and truth[elsewhere].range(truth[other].translation()) > 2
            is_false[send(elsewhere if false else other, truth[other].between(pose), None)[0]] = false
    out, false_ids = set(solver.outliers()), {number for number, false in is_false.items() if false}
    error = ate(solver.pose_matrices(range(len(truth)))[:, :-1, -1], np.array([pose.translation() for pose in truth]))
    verdicts = f"{len(out - false_ids)} | {len(false_ids - out)}"
    return f"{len(truth):,} | {len(is_false):,} | {took_s:.1f} | {verdicts} | {error:.2f} | {len(solver.doubts())}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("shape", choices=["pieces", "lattice"])
    parser.add_argument("sizes", type=int, nargs="+")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print("| Size | Poses | Loops | CPU, s | True, out | False, in | Error, m | Doubts |\n" + "| --- " * 8 + "|")
    for size in args.sizes:
        route = pieces(size) if args.shape == "pieces" else lattice(size)
        print(f"| {size} | {run(route, args.seed)} |", flush=True)


if __name__ == "__main__":
    main()
