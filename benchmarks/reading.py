"""Show that the time and memory of reading a graph file grow linearly with its edges.

    python benchmarks/reading.py [--edges 10000 100000 1000000] [--spatial]

Each size is read in a process of its own. The last two columns are the cost per edge over that of the size before,
so 1 is linear.
"""

import argparse
import multiprocessing
import random
import resource
import tempfile
import time
from pathlib import Path

from risam_ros.formats import read_graph

PLANAR = "EDGE_SE2 {} {} {:.6f} {:.6f} 0.01 400 0 0 400 0 2500\n"
SPATIAL = "EDGE_SE3:QUAT {} {} {:.6f} {:.6f} 0 0 0 0 1 400 0 0 0 0 0 400 0 0 0 0 400 0 0 0 2500 0 0 2500 0 2500\n"


def write_graph(path: Path, edges: int, line: str) -> None:
    """Half odometry and half loops, shuffled, so that the reader has to sort them."""
    rng = random.Random(0)
    pairs = [pair for key in range(1, edges // 2 + 1) for pair in ((key - 1, key), (rng.randrange(key), key))]
    rng.shuffle(pairs)
    with path.open("w") as file:
        file.writelines(line.format(*pair, rng.random(), rng.random()) for pair in pairs)


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def peak_bytes() -> int:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status["VmHWM"].split()[0]) * 1024


def measure(path: Path) -> tuple[int, float, int]:
    before, start = resident_bytes(), time.process_time()
    graph = read_graph(path)
    return len(graph.edges), time.process_time() - start, peak_bytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--edges", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--spatial", action="store_true", help="3D edges")
    args = parser.parse_args()
    print(f"{'edges':>10} {'CPU s':>8} {'peak MB':>8} {'time ratio':>11} {'memory ratio':>13}")
    last = None
    with tempfile.TemporaryDirectory() as directory:
        for size in args.edges:
            path = Path(directory) / "graph.g2o"
            write_graph(path, size, SPATIAL if args.spatial else PLANAR)
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                edges, seconds, memory = pool.apply(measure, (path,))
            each = (seconds / edges, memory / edges)
            ratios = f" {each[0] / last[0]:11.2f} {each[1] / last[1]:13.2f}" if last else ""
            print(f"{edges:10,} {seconds:8.2f} {memory / 1e6:8.0f}{ratios}", flush=True)
            last = each


if __name__ == "__main__":
    main()
