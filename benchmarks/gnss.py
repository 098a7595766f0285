"""How far multipath moves the path on the KITTI track, from where clean fixes put it. Prints a Markdown table."""

import argparse
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "test"))

from mapping import kitti
from mapping.robot import Run

from risam_ros.mapping import Status

# The node's settings, how the fixes are made, and how many of the first are among the bad.
CASES = {
    "As recorded": ({}, {}, 0),
    "As recorded, `planar`, the first three bad": ({"planar": True}, {}, 3),
    "Noise of the stated size added": ({}, {"noise": 1}, 0),
    "No covariance stated": ({}, {"covariance": None}, 0),
}


def drive(settings: dict, fixes: dict, jumps: dict) -> Run:
    return Run(kitti.in_time_order(kitti.odometry(), kitti.fixes(jumps=jumps, **fixes)), **settings)


def cells(settings: dict, fixes: dict, first: int, trials: int) -> str:
    clean, distances, is_bad, is_in = kitti.on_earth(drive(settings, fixes, {}).mapper.snapshot()), [], [], []
    axes = 2 if settings.get("planar") else 3
    for seed in range(trials):
        jumps = kitti.multipath(seed=seed, first=first)
        run = drive(settings, fixes, jumps)
        distances.append(np.linalg.norm((kitti.on_earth(run.mapper.snapshot()) - clean)[:, :axes], axis=1))
        is_bad += [index in jumps for index in range(len(kitti.TRACK))]
        is_in += [status is Status.ACCEPTED for status in run.verdicts]
    farthest, bad, accepted = np.max(distances, axis=1), np.array(is_bad), np.array(is_in)
    return (
        f"{(farthest < 1).sum()} of {trials} | {np.sqrt(np.square(distances).mean()):.2f} | {farthest.max():.2f} | "
        f"{accepted[bad].sum()} of {bad.sum()} | {(~accepted[~bad]).sum()} of {(~bad).sum()}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=3)
    trials = parser.parse_args().trials
    print("| Fixes | Always within 1 m | RMS, m | Worst, m | Jumps accepted | Good fixes not accepted |")
    print("| --- " * 6 + "|")
    for name, case in CASES.items():
        print(f"| {name} | {cells(*case, trials)} |", flush=True)


if __name__ == "__main__":
    main()
