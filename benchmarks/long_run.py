"""What an hour, a shift and a day in one hall cost in CPU, memory and disk, live and offline, and a restart after it.

The robot is `ShiftWorker`. A node with a journal is sent the patrol as fast as it solves it. At each of the given hours
it gets half a minute at the robot's own pace, and its files are copied as a kill would leave them. A new node is then
started on each copy. Last, `risam solve` is run on a bag of each length. Memory is the peak resident size.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Iterator
from copy import deepcopy
from pathlib import Path

import numpy as np
from probe import Probe, start_ros
from robots import ShiftWorker
from rosbags.rosbag2 import StoragePlugin, Writer

from risam_ros.evaluation.metrics import ate
from risam_ros.formats.bags.message_types import known_types
from risam_ros.formats.bags.new_messages import new_header, new_message, new_pose, new_time, odometry_message
from risam_ros.mapping import Loop, Odometry
from risam_ros.mapping.intake.messages import stamp_ns
from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.msg import LoopStatus

# A child's peak memory begins at its parent's, so a small process stands between.
METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, capture_output=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3)
"""
PACED_S = 30

Figures = Iterator[tuple[float, dict[str, str]]]
"""Hours, and cells of their column."""


def live(folder: Path, args: argparse.Namespace) -> Figures:
    robot, copies, last_cpu_s, last_hours = ShiftWorker(args.seed), {}, 0.0, 0.0
    with Probe(folder / "live" / "map.db") as probe:
        for hours in sorted(args.hours):
            probe.send_quickly(robot.patrol_until(3600 * hours - PACED_S, args.rate))
            cpu_s, began = probe.cpu_s(), time.perf_counter()
            ticks = [list(robot.patrol(1 / args.rate, args.rate)) for _ in range(PACED_S * args.rate)]
            probe.send_on_time(ticks, args.rate)
            used_s, took_s = probe.cpu_s() - cpu_s, time.perf_counter() - began
            probe.settle()
            copy = Path(shutil.copytree(folder / "live", folder / str(hours)))
            copies[hours] = copy / "map.db", deepcopy(robot), len(probe.path_rows()[0])
            figures = {
                "Keyframes": f"{probe.diagnostics['keyframes']:,.0f}",
                "Loops": f"{probe.loops_sent:,}",
                "Wrong verdicts": str(wrong_verdicts(probe, robot)),
                "Node, fed at full speed: CPU per hour since the last column, s": (
                    f"{(cpu_s - last_cpu_s) / (hours - last_hours):.1f}"
                ),
                "Node, at the robot's pace: share of a core": f"{used_s / took_s:.1%}",
                "Node and worker: memory, MB": " + ".join(f"{mb:.0f}" for mb in probe.peak_mb()),
                "Journal and its caches, MB": f"{sum(path.stat().st_size for path in copy.iterdir()) / 1e6:.0f}",
            }
            last_cpu_s, last_hours = probe.cpu_s(), hours
            yield hours, figures
    for hours, state in copies.items():
        yield hours, restart(*state, args)


def wrong_verdicts(probe: Probe, robot: ShiftWorker) -> int:
    return sum(
        verdict.status == (LoopStatus.ACCEPTED if ends in robot.false_loops else LoopStatus.REJECTED)
        for verdict in probe.verdicts.values()
        for ends in [(stamp_ns(verdict.from_stamp), stamp_ns(verdict.to_stamp))]
    )


def restart(journal: Path, robot: ShiftWorker, poses: int, args: argparse.Namespace) -> dict[str, str]:
    began = time.perf_counter()
    for _ in StoredMap.find(journal):
        pass
    figures = {"Reading the journal, s": f"{time.perf_counter() - began:.1f}"}
    times: dict[str, float] = {}
    due = 0.0
    if args.rebuild:
        Path(f"{journal}-checkpoint").unlink(missing_ok=True)
    with Probe(journal) as probe:
        events = {
            "Restart: the path is back, s": lambda: len(probe.path_rows()[0]) >= poses,
            "Restart: odometry is corrected, s": lambda: probe.odometry_delays,
            "Restart: a new loop is judged, s": lambda: probe.verdict_delays,
        }
        while len(times) < len(events):
            if probe.is_matched and time.perf_counter() > due:
                for item in (robot.drive(robot.speed_m_s / args.rate), *robot.loop(robot.driven, False)):
                    probe.send(item)
                due = time.perf_counter() + 1 / args.rate
            probe.listen(0.02)
            now = time.perf_counter() - probe.started_at
            times |= {name: now for name, has_come in events.items() if name not in times and has_come()}
    return figures | {name: f"{times[name]:.1f}" for name in events}


def write_bag(path: Path, inputs: Iterable[Odometry | Loop]) -> None:
    types, loop_type = known_types(), "risam_ros/msg/LoopClosure"
    with Writer(path, version=9, storage_plugin=StoragePlugin.MCAP) as bag:
        odom = bag.add_connection("/odom", "nav_msgs/msg/Odometry", typestore=types)
        loops = bag.add_connection("/loop_closure", loop_type, typestore=types)
        for item in inputs:
            if isinstance(item, Odometry):
                bag.write(odom, item.stamp_ns, types.serialize_cdr(odometry_message(item), odom.msgtype))
            else:
                ends = new_time(item.from_stamp_ns), new_time(item.to_stamp_ns)
                message = new_message(loop_type, new_header(0), *ends, new_pose(item.pose, item.covariance))
                bag.write(loops, item.to_stamp_ns + 1, types.serialize_cdr(message, loop_type))


def offline(folder: Path, args: argparse.Namespace) -> Figures:
    for hours in args.hours:
        yield hours, solve(Path(tempfile.mkdtemp(dir=folder)), hours, args)


def solve(folder: Path, hours: float, args: argparse.Namespace) -> dict[str, str]:
    robot = ShiftWorker(args.seed)
    write_bag(folder / "bag", robot.patrol_until(3600 * hours, args.rate))
    command = [sys.executable, "-m", "risam_ros.cli", "solve", str(folder / "bag"), "-o", str(folder / "map")]
    cpu_s, peak_mb = map(float, subprocess.check_output([sys.executable, "-S", "-c", METER, *command]).split())
    rows = np.loadtxt(folder / "map" / "trajectory.tum")[::10]
    driven = (rows[:, 0] - robot.stamp_ns(0) / 1e9) * robot.speed_m_s
    return {
        "`risam solve`: CPU per hour, s": f"{cpu_s / hours:.1f}",
        "`risam solve`: memory, MB": f"{peak_mb:.0f}",
        "`risam solve`: error, m": f"{ate(rows[:, 1:4], np.array([robot.truth(d).translation() for d in driven])):.3f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hours", type=float, nargs="*", default=[1, 8, 24])
    parser.add_argument("--rate", type=int, default=2, help="of the odometry, in Hz")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["live", "offline"])
    parser.add_argument("--rebuild", action="store_true", help="take the checkpoint away before each restart")
    args = parser.parse_args()
    start_ros()
    columns: dict[float, dict[str, str]] = {hours: {} for hours in args.hours}
    for part in (live, offline):
        if args.only in (None, part.__name__):
            with tempfile.TemporaryDirectory() as folder:
                for hours, figures in part(Path(folder), args):
                    columns[hours] |= figures
                    print(f"{hours:g} h: {figures}", file=sys.stderr, flush=True)
    print("| | " + " | ".join(f"{hours:g} h" for hours in columns) + " |\n" + "| --- " * (len(columns) + 1) + "|")
    for name in columns[args.hours[0]]:
        print(f"| {name} | " + " | ".join(column[name] for column in columns.values()) + " |")


if __name__ == "__main__":
    main()
