"""The cost of what `risam solve` writes, for each pose, and that of `--cloud` for each point.

    python benchmarks/writing.py [--poses 10000 100000] [-o DIR]

The map is a made-up patrol of a hall, with a loop at every tenth pose, a tenth of them false, and GNSS at every 50th.
CPU time is that above a map of 100 poses. Memory is the peak of Python's and NumPy's allocations, in a second run.
"""

import argparse
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from risam_ros.cli.outputs import Outputs
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.output.voxel_cloud import write_cloud
from risam_ros.mapping import IDENTITY, LoopStatus, MapEdge, MapFix, Snapshot, Source, Status
from risam_ros.mapping.model.geometry import rows_from_planar
from risam_ros.mapping.model.odometry_log import ROW, OdometryLog
from risam_ros.mapping.model.pose_rows import compose, inverse
from risam_ros.mapping.model.records import Track
from risam_ros.mapping.model.tables import EdgeTable, KeyframeTable

LAP = 400
SCAN_POINTS = 50_000


def patrol(size: int) -> Snapshot:
    rng, ids = np.random.default_rng(0), np.arange(size)
    angle = 2 * np.pi * ids / LAP
    poses = rows_from_planar(np.column_stack([20 * np.sin(3 * angle), 12 * np.sin(2 * angle), angle]))
    poses[:, :3] += rng.normal(0, 0.02, (size, 3))
    reckoned = poses + np.pad(np.cumsum(rng.normal(0, 0.01, (size, 3)), axis=0), ((0, 0), (0, 4)))
    stamps_ns = 1_700_000_000 * 10**9 + ids * 500_000_000
    keyframes = KeyframeTable(ids, ids < 0, np.zeros(size, np.uint64), stamps_ns, poses, reckoned, ids == 0)
    steps = compose(inverse(reckoned[:-1]), reckoned[1:]).tolist()
    edges = [MapEdge(n, n + 1, step, np.diag(rng.uniform(1e-4, 1e-3, 6))) for n, step in enumerate(steps)]
    statuses, fixes = [], []
    for b in range(LAP, size, 10):
        true, number, times = b % 100 > 0, len(statuses), stamps_ns.item
        a = b - LAP if true else int(rng.integers(b))
        edges.append(MapEdge(a, b, IDENTITY, np.eye(6), number, true))
        status = Status.ACCEPTED if true else Status.REJECTED
        statuses.append(LoopStatus(number, Source.LOOP_CLOSURE, status, "made up", times(a), times(b), chi2=1.0))
        if b % 50 == 0:
            statuses.append(LoopStatus(number + 1, Source.FIX, Status.ACCEPTED, "made up", times(b), times(b)))
            fixes.append(MapFix(number + 1, b, (0, 0, 0), tuple(poses[b, :3] + rng.normal(0, 0.5, 3))))
    odometry = np.zeros(size, ROW)
    odometry["stamp_ns"], odometry["pose"] = stamps_ns, reckoned
    snapshot = Snapshot(False, keyframes, EdgeTable.of(edges), tuple(statuses), fixes=tuple(fixes))
    return replace(snapshot, odometry=OdometryLog(odometry, (Track("odom", "base_link"),)))


def scans(count: int) -> Iterator[np.ndarray]:
    """Of new ground each, so that the cloud grows with their number."""
    rng = np.random.default_rng(0)
    return (rng.uniform(0, [50, 50, 1, 1], (SCAN_POINTS, 4)) + np.array([20 * n, 0, 0, 0]) for n in range(count))


def cost(work: Callable[[], object]) -> tuple[float, int]:
    start = time.process_time()
    work()
    cpu_s = time.process_time() - start
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return cpu_s, peak


def cost_of_map(size: int, directory: Path) -> tuple[float, int]:
    snapshot = patrol(size)
    options = argparse.Namespace(file=Path("patrol"), output=directory, kitti=False, truth=None, cloud=None, voxel=None)

    def write() -> None:
        solved = SolvedMap.from_snapshot(snapshot)
        solved.adrift()
        Outputs(options, "bag").write(solved, [])

    return cost(write)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--poses", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--scans", type=int, nargs="*", default=[40, 400])
    parser.add_argument("-o", "--output", type=Path, help="keep the last map's files here")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        directory = args.output or Path(scratch)
        base_s, base_bytes = min(cost_of_map(100, directory) for _ in range(3))
        for size in args.poses:
            cpu_s, peak = cost_of_map(size, directory)
            print(f"{size:,} poses: {(cpu_s - base_s) / size * 1e6:.1f} µs and {(peak - base_bytes) / size:.0f} B each")
        for count in args.scans:
            cpu_s, peak = cost(lambda count=count: write_cloud(Path(scratch, "cloud.ply"), scans(count), 0.1))
            points = count * SCAN_POINTS
            print(f"{points:,} points: {cpu_s / points * 1e6:.2f} µs each, {peak / 1e6:.0f} MB in all")


if __name__ == "__main__":
    main()
