"""Drive through the simulated town, with the front end and risam each in a process of its own, and score the map.

python examples/lidar/simulate.py [--seed N] [--output DIR]
"""

import argparse
import os
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import rclpy
import world
from diagnostic_msgs.msg import DiagnosticArray
from lidar_node import time_message
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from report import PERIOD_NS, Outcome, report
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header
from tqdm import tqdm

from risam_ros.cli.demo_processes import NODE, isolate_dds, running
from risam_ros.mapping import Mapper
from risam_ros.mapping.journal.database import read_journal
from risam_ros.msg import LoopClosure

PATIENCE_S = 120
FIELDS = [PointField(name=axis, offset=4 * i, datatype=PointField.FLOAT32, count=1) for i, axis in enumerate("xyz")]


def cloud_message(index: int, points: np.ndarray) -> PointCloud2:
    cloud = PointCloud2(header=Header(stamp=time_message((index + 1) * PERIOD_NS), frame_id="lidar"), fields=FIELDS)
    cloud.height, cloud.width, cloud.point_step, cloud.row_step = 1, len(points), 12, 12 * len(points)
    cloud.data.frombytes(points.astype("<f4").tobytes())
    return cloud


def play(truth: np.ndarray, town: world.Town, journal: Path) -> None:
    """Publish each scan once the last one has come out of risam as a corrected pose, and wait for every verdict."""
    private = ["--ros-args", "-r", f"__ns:=/lidar_{os.getpid()}"]
    private += ["-r", "/tf:=tf", "-r", "/diagnostics:=diagnostics"]
    with ExitStack() as cleanup:
        front_end = [str(Path(__file__).with_name("lidar_node.py")), *private]
        front_end += ["-p", "reliable:=true", "-p", f"max_range:={world.RANGE_M}"]
        back_end = [*NODE, *private, "-p", "odometry.reliable:=true", "-p", f"journal:={journal}"]
        processes = [cleanup.enter_context(running(command)) for command in (front_end, back_end)]

        context = rclpy.Context()
        context.init([])
        cleanup.callback(context.try_shutdown)
        node = rclpy.create_node("simulator", context=context, cli_args=private)
        cleanup.callback(node.destroy_node)
        executor = SingleThreadedExecutor(context=context)
        executor.add_node(node)
        clouds, corrected, loops, counts = node.create_publisher(PointCloud2, "points", 20), [], [], {}

        def on_diagnostics(message: DiagnosticArray) -> None:
            counts.update((pair.key, int(pair.value)) for pair in message.status[0].values if pair.value.isdecimal())

        node.create_subscription(Odometry, "risam/odometry", corrected.append, 100)
        node.create_subscription(LoopClosure, "loop_closure", loops.append, 1000)
        node.create_subscription(DiagnosticArray, "diagnostics", on_diagnostics, 10)

        def wait_for(what: str, condition: Callable[[], object], meanwhile: Callable[[], object] = tuple) -> None:
            deadline = time.monotonic() + PATIENCE_S
            while not condition():
                if time.monotonic() > deadline or any(process.poll() is not None for process in processes):
                    raise RuntimeError(f"gave up waiting for {what}")
                meanwhile()
                executor.spin_once(timeout_sec=0.3)

        # Nothing here can see the two other processes find each other, so the car stands until a scan gets through.
        standing = cloud_message(0, town.scan(truth[0]))
        wait_for("the first pose", lambda: corrected, lambda: clouds.publish(standing))
        for index in tqdm(range(1, len(truth)), unit="scan", disable=None):
            cloud = cloud_message(index, town.scan(truth[index]))
            clouds.publish(cloud)
            wait_for(f"pose {index}", lambda cloud=cloud: corrected[-1].header.stamp == cloud.header.stamp)
        counts.clear()
        wait_for("the verdicts", lambda: counts and counts["loops_received"] >= len(loops) and not counts["backlog"])


def simulate(route: list[tuple[float, float]], seed: int, picture: Path) -> Outcome:
    truth = world.drive(route)
    town = world.Town(truth, seed)
    with tempfile.TemporaryDirectory() as scratch:
        journal = Path(scratch, "journal.sqlite")
        play(truth, town, journal)
        # The journal holds the node's whole graph, rejected loops included, and solves to the node's own answer.
        return report(Mapper.from_records(read_journal(journal)).snapshot(), truth, picture)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="which town to build (default: 0)")
    parser.add_argument("-o", "--output", type=Path, default=Path("lidar-demo"), help="where to write lidar.png")
    arguments = parser.parse_args()
    isolate_dds()
    arguments.output.mkdir(parents=True, exist_ok=True)
    picture = arguments.output / "lidar.png"
    print(simulate(world.ROUTE, arguments.seed, picture))
    print(f"Picture: {picture}")


if __name__ == "__main__":
    main()
