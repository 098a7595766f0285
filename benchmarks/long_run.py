"""What an hour, a shift and a day in one hall cost in CPU, memory and disk, live and offline, and a restart after it.

The robot is `Patroller`. A node with a journal is sent the patrol as fast as it solves it. At each of the given hours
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
from robots import Patroller
from rosbags.rosbag2 import StoragePlugin, Writer

from risam_ros.evaluation.metrics import ate
from risam_ros.formats.bags.message_types import known_types
from risam_ros.formats.bags.new_messages import new_header, new_message, new_pose, new_time, odometry_message
from risam_ros.mapping import Loop, Odometry
from risam_ros.mapping.journal.stored_map import StoredMap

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
    robot, copies, paced_cpu_s = Patroller(args.seed), {}, 0.0
    with Probe(folder / "live" / "map.db") as probe:
        for hours in sorted(args.hours):
            probe.send_quickly(robot.patrol(3600 * hours - PACED_S - robot.driven / robot.speed_m_s, args.rate))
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
                "Node, fed at full speed: CPU per hour, s": f"{(cpu_s - paced_cpu_s) / hours:.1f}",
                "Node, at the robot's pace: share of a core": f"{used_s / took_s:.1%}",
                "Node and worker: memory, MB": " + ".join(f"{mb:.0f}" for mb in probe.peak_mb()),
                "Journal, MB": f"{sum(path.stat().st_size for path in copy.iterdir()) / 1e6:.0f}",
            }
            paced_cpu_s += used_s
            yield hours, figures
    for hours, state in copies.items():
        yield hours, restart(*state, args)


def restart(journal: Path, robot: Patroller, poses: int, args: argparse.Namespace) -> dict[str, str]:
    began = time.perf_counter()
    for _ in StoredMap.find(journal):
        pass
    figures = {"Reading the journal, s": f"{time.perf_counter() - began:.1f}"}
    times: dict[str, float] = {}
    due = 0.0
    with Probe(journal) as probe:
        events = {
            "Restart: the path is back, s": lambda: len(probe.path_rows()[0]) >= poses,
            "Restart: odometry is corrected, s": lambda: probe.odometry_delays,
        }
        if args.solve_again:
            events["Restart: the map is solved, s"] = lambda: probe.diagnostics.get("backlog") == 0
        while len(times) < len(events):
            if probe.is_heard and not probe.odometry_delays and time.perf_counter() > due:
                probe.send(robot.drive(robot.speed_m_s / args.rate))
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
    robot = Patroller(args.seed)
    write_bag(folder / "bag", robot.patrol(3600 * hours, args.rate))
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
    parser.add_argument("--solve-again", action="store_true", help="wait for each restart to solve its map")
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
