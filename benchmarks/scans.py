"""The live scan node's share of a core, with a fast laser and with a dense lidar, played at their own pace over DDS.

    python benchmarks/scans.py [laser] [lidar]

The share is CPU time over the time played, for the front end's process and for the back end's two.
"""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from risam_ros.cli.demo_processes import PLAYER, isolate_dds, running
from risam_ros.evaluation.building import HEIGHT_M, Building, drive
from risam_ros.evaluation.scanners import Scanner, cloud_message, recording, write_bag
from risam_ros.solver.compat import run_module

SPEED_M_S = 1.0


def laser(building, poses):
    return recording(building, poses, Scanner(beams=1080, reach_m=30, sweep_s=0.02), 1 / 40)


def lidar(building, poses):
    """128 rings of 1,024. The walls are upright, so one ring's ranges give those of all."""
    ring = Scanner(beams=1024, first_rad=-np.pi, last_rad=np.pi, reach_m=60)
    azimuths, slopes = np.linspace(-np.pi, np.pi, 1024), np.tan(np.linspace(-0.39, 0.39, 128))[:, None]
    to_level = np.where(slopes > 0, HEIGHT_M - ring.mount[2, 3], -ring.mount[2, 3]) / slopes
    random = np.random.default_rng(0)
    for entry in recording(building, poses, ring, 1 / 10):
        if entry.role == "cloud":
            reach = np.minimum(entry.message.ranges, to_level) + random.normal(0, 0.01, (128, 1024))
            fields = reach * np.cos(azimuths), reach * np.sin(azimuths), reach * slopes, reach, 1e-6 * np.arange(1024)
            columns = np.stack(np.broadcast_arrays(*fields), axis=-1).reshape(-1, 5)
            message = cloud_message(entry.message.header, columns, ("x", "y", "z", "intensity", "time"))
            entry = replace(entry, message=message)
        yield entry


def used(pid):
    """CPU seconds, peak megabytes and children."""
    fields = Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()
    peak = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("VmHWM"))
    stats = Path("/proc").glob("[0-9]*/stat")
    children = [int(stat.parent.name) for stat in stats if parent_in(stat) == pid]
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(peak.split()[1]) / 1e3, children


def parent_in(stat):
    try:
        return int(stat.read_text().rsplit(")", 1)[1].split()[1])
    except OSError:
        return None


def cpu_s_below(pid):
    return sum(used(child)[0] + cpu_s_below(child) for child in used(pid)[2])


def measure(name, rate_hz, building, folder):
    corners = building.lap(0, 1)
    poses = drive(corners + corners[:2], SPEED_M_S / rate_hz)
    bag = write_bag(folder / name, {"laser": laser, "lidar": lidar}[name](building, poses))
    arguments = [*run_module("risam_ros.ros.scan_node.main"), "-p", "odometry.reliable:=true"]
    with (folder / f"{name}.log").open("w") as log, running(arguments, log) as node:
        while "ready" not in (folder / f"{name}.log").read_text() and node.poll() is None:
            time.sleep(0.1)
        before, start = used(node.pid)[0], time.monotonic()
        subprocess.run([sys.executable, *PLAYER, bag, "--scan", "/scan"], check=True, capture_output=True)
        elapsed_s, played_s = time.monotonic() - start, len(poses) / rate_hz
        # Whatever it is behind counts too.
        for _ in range(60):
            cpu_s = used(node.pid)[0]
            time.sleep(1)
            if used(node.pid)[0] - cpu_s < 0.2:
                break
        print(
            f"{name}: {len(poses):,} scans of {played_s:.0f} s, played in {elapsed_s:.0f} s; front end "
            f"{(cpu_s - before) / played_s:.0%} of a core and {used(node.pid)[1]:.0f} MB; "
            f"back end {cpu_s_below(node.pid) / played_s:.0%}, with its start"
        )


if __name__ == "__main__":
    isolate_dds()
    cases = {"laser": (40, Building(14, 2, 6)), "lidar": (10, Building(14, 2, 6))}
    with tempfile.TemporaryDirectory() as scratch:
        for case in sys.argv[1:] or cases:
            measure(case, *cases[case], Path(scratch))
