"""How the node keeps time under load: a large map, odometry at 100 Hz, and loops, over real DDS.

The map is ten laps of a circle, or with --hours a patrol of one hall. Odometry then runs with no loops, with five
loops a second, and with a burst of loops every few seconds; a fifth of them are false. It is all done once for each
budget, with a journal. Delays are taken in this process, from just before `publish` to the callback, so they include
DDS both ways.
"""

import argparse
import gc
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from probe import Probe, start_ros, write_journal
from robots import Lapper, Patroller, Robot

from risam_ros.mapping import Loop, Odometry
from risam_ros.mapping.intake.messages import stamp_ns
from risam_ros.msg import LoopStatus

LAPS, SPACING_M, RATE_HZ = 10, 0.6, 100
BURST_REACH_M = 500
"""The loops of a burst end anywhere on this much of the latest path."""


def laps(robot: Lapper, keyframes: int) -> Iterator[Odometry | Loop]:
    for index in range(keyframes):
        yield robot.drive(SPACING_M)
        if index % 20 == 0:
            yield from robot.loop(robot.driven, false=False)


def ticks(robot: Robot, seconds: float, period_s: float, size: int) -> list[list[Odometry | Loop]]:
    """What to send on each tick: odometry, and once in each period `size` loops."""
    found, loops = [], 0
    for index in range(round(seconds * RATE_HZ)):
        found.append([robot.drive(robot.speed_m_s / RATE_HZ)])
        if index % round(period_s * RATE_HZ) == 0:
            reach = min(BURST_REACH_M, robot.driven / LAPS) if size > 1 else 0
            for to in np.sort(robot.driven - robot.rng.uniform(0, reach, size)):
                loops += 1
                found[-1] += robot.loop(to, false=loops % 5 == 0)
    return found


def in_real_time(probe: Probe, inputs: list[list[Odometry | Loop]]) -> str:
    """Returns the figures, as cells of a table."""
    gc.collect()
    gc.freeze()
    probe.listen(0)
    probe.forget_times()
    probe.send_on_time([*inputs, *[[]] * 20], RATE_HZ)
    ended, gap_ms = time.perf_counter(), 1e3 * np.diff(probe.tf_times).max()
    probe.settle()
    ms = 1e3 * np.array(probe.odometry_delays)
    verdicts = f"{1e3 * np.quantile(probe.verdict_delays, 0.99):.0f}" if probe.verdict_delays else "–"
    return (
        f"{len(ms)} of {len(inputs)} | {np.median(ms):.1f} | {np.quantile(ms, 0.99):.1f} | {ms.max():.1f} | "
        f"{gap_ms:.0f} | {verdicts} | {time.perf_counter() - ended:.1f}"
    )


def run(budget_ms: float, journal: Path, args: argparse.Namespace) -> tuple[np.ndarray, str]:
    """Prints three rows of the table. Returns the last path's positions, and a line on the verdicts."""
    if args.hours:
        robot = Patroller()
        write_journal(journal, robot.patrol(3600 * args.hours, 2))
    else:
        robot = Lapper(args.keyframes * SPACING_M / LAPS)
        write_journal(journal, laps(robot, args.keyframes))
    loads = {
        "No loops": ticks(robot, 10, 10, 0),
        "5 loops a second": ticks(robot, args.seconds, 0.2, 1),
        "Bursts": ticks(robot, args.bursts * args.burst_period, args.burst_period, args.burst_size),
    }
    with Probe(journal, f"budget_ms:={budget_ms}") as probe:
        probe.settle()
        for name, inputs in loads.items():
            print(f"| {budget_ms:g} | {name} | {in_real_time(probe, inputs)} |", flush=True)
        probe.settle()
    taken = [verdict for verdict in probe.verdicts.values() if verdict.status == LoopStatus.ACCEPTED]
    false = sum((stamp_ns(verdict.from_stamp), stamp_ns(verdict.to_stamp)) in robot.false_loops for verdict in taken)
    figures, poses = probe.diagnostics, probe.path_rows()[1]
    return poses[:, :3], (
        f"With {budget_ms:g} ms: {figures['accepted']:.0f} loops accepted, {false} of them false, and "
        f"{figures['rejected']:.0f} rejected; {len(robot.false_loops)} were false; {figures['overruns']:.0f} overruns; "
        f"the last path ({len(probe.path) / 1e6:.1f} MB) has {len(poses)} of {figures['keyframes']:.0f} keyframes"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keyframes", type=int, default=10_000, help="of the laps")
    parser.add_argument("--hours", type=float, help="of the patrol")
    parser.add_argument("--seconds", type=float, default=60.0, help="of five loops a second")
    parser.add_argument("--bursts", type=int, default=6)
    parser.add_argument("--burst-size", type=int, default=200)
    parser.add_argument("--burst-period", type=float, default=5.0, help="seconds")
    parser.add_argument("--budgets", type=float, nargs="+", default=[50.0, 5.0], help="values of budget_ms")
    args = parser.parse_args()
    start_ros()
    print(
        "| `budget_ms` | Load | Answered | Median, ms | p99, ms | Worst, ms | `/tf` gap, ms | Verdict p99, ms | "
        "Drained in, s |"
    )
    print("| --- " * 9 + "|", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        results = [run(budget_ms, Path(folder, f"{index}.db"), args) for index, budget_ms in enumerate(args.budgets)]
    print()
    for path, verdicts in results:
        apart = np.linalg.norm(path - results[0][0], axis=1).max()
        print(f"- {verdicts}" + ("." if path is results[0][0] else f", at most {apart:.2g} m from the first."))


if __name__ == "__main__":
    main()
