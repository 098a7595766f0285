"""Show how the solver's time and memory grow on a route that keeps exploring and closes local loops.

    python benchmarks/scale.py [--poses 100000] [--oracle-every 100]

The robot drives a lap of a small block, closes loops along its first side, and moves on to the next block. A fifth of
the loops are false. The oracle is stock iSAM2 on the true loops. Its update walks its whole tree, so it is given the
messages in batches, and only its memory is compared. Each runs in a process of its own.
"""

import argparse
import math
import multiprocessing
import resource
import time
from collections.abc import Iterator

import gtsam
import numpy as np

from risam_ros import RiSAM

SIGMAS = np.array([0.02, 0.02, 0.005])
SIDE, LAP, PERIOD = 8, 32, 50


def messages(poses: int) -> Iterator[tuple[int, int, gtsam.Pose2, bool]]:
    """Each edge's ends and measurement, and whether it is false."""
    rng = np.random.default_rng(0)
    for key in range(1, poses):
        phase = key % PERIOD
        turn = math.pi / 2 if 0 < phase <= LAP and phase % SIDE == 0 else 0
        yield key - 1, key, gtsam.Pose2(1, 0, turn).retract(rng.normal(0, SIGMAS)), False
        if LAP <= phase < LAP + SIDE:
            yield key - LAP, key, gtsam.Pose2().retract(rng.normal(0, SIGMAS)), False
            if key > 2 * PERIOD and rng.random() < 0.25:
                yield int(rng.integers(key - 2 * PERIOD)), key, gtsam.Pose2(*rng.normal(0, 0.5, 3)), True


def run(poses: int, oracle_every: int | None) -> tuple[np.ndarray, int, float]:
    """Each message's newest pose, seconds and whether it is a loop; the wrong verdicts; and the peak memory in MB."""
    params = gtsam.ISAM2Params()
    params.setFactorization("QR")  # Cholesky calls a route of a few thousand poses indeterminate.
    solver = gtsam.ISAM2(params) if oracle_every else RiSAM()
    noise, tip = gtsam.noiseModel.Diagonal.Sigmas(SIGMAS), gtsam.Pose2()
    factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    factors.add(gtsam.PriorFactorPose2(0, tip, noise))
    values.insert(0, tip)
    log, false_ids = [], set()
    for old, new, measured, false in messages(poses):
        is_odometry = new == old + 1
        if not (false and oracle_every):
            factors.add(gtsam.BetweenFactorPose2(old, new, measured, noise))
        if is_odometry:
            values.insert(new, tip := tip.compose(measured))
        start = time.perf_counter()
        if not oracle_every:
            result, tip = solver.update(factors, values, known_inliers=is_odometry), solver.estimate(new)
            false_ids.update(result.factor_ids if false else ())
        elif new % oracle_every == 0 or new == poses - 1:
            solver.update(factors, values)
            tip = solver.calculateEstimatePose2(new)
        else:
            continue
        log.append((new, time.perf_counter() - start, not is_odometry))
        factors, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    wrong = 0 if oracle_every else len(false_ids.symmetric_difference(solver.outliers()))
    return np.array(log), wrong, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--poses", type=int, default=100_000)
    parser.add_argument("--oracle-every", type=int, default=100, help="poses in each of the oracle's updates")
    args = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        log, wrong, memory = pool.apply(run, (args.poses, None))
        key, seconds, is_loop = log.T
        ends, span = (args.poses // 10, args.poses), args.poses // 20
        print(f"{f'over the {span:,} poses up to':30} {ends[0]:>10,} {ends[1]:>10,} {'ratio':>7}")
        for name, chosen, figure in (
            ("median update, ms", True, np.median),
            ("median loop update, ms", is_loop > 0, np.median),
            ("mean update, ms", True, np.mean),
        ):
            early, late = (1e3 * figure(seconds[chosen & (end - span <= key) & (key < end)]) for end in ends)
            print(f"{name:30} {early:10.3f} {late:10.3f} {late / early:7.2f}")
        print(f"slowest update {1e3 * seconds.max():.0f} ms; {wrong} wrong verdicts in {int(is_loop.sum()):,} loops")
        oracle_memory = pool.apply(run, (args.poses, args.oracle_every))[2]
    print(f"peak memory {memory:.0f} MB, the oracle's {oracle_memory:.0f} MB: ratio {memory / oracle_memory:.2f}")


if __name__ == "__main__":
    main()
