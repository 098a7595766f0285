"""How the node keeps time under load: a large map, odometry at 100 Hz, and bursts of loops, over real DDS.

The robot laps a circle. Once the map is built, odometry runs for a while with the solver idle, and then with a burst
of loops every few seconds, a fifth of them false. It is all done once for each budget, with a journal. Latency is
taken in this process, from just before `publish` to the callback, so it includes DDS both ways.
"""

import argparse
import gc
import math
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import gtsam
import numpy as np
import rclpy
from builtin_interfaces.msg import Time
from diagnostic_msgs.msg import DiagnosticArray
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.serialization import deserialize_message
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from risam_ros.mapping.intake.messages import pose_from, stamp_ns
from risam_ros.mapping.model.geometry import from_gtsam
from risam_ros.msg import LoopClosure, LoopStatus
from risam_ros.ros.conversions import time_message, write_pose

LAPS, SPACING_M, SPEED_M_S, RATE_HZ = 10, 0.6, 2.0, 100
DRIFT_PER_ROOT_METRE = np.array([0.002, 0.002, 0.002, 0.02, 0.02, 0.02])
LOOP_SIGMAS = np.array([0.01, 0.01, 0.01, 0.05, 0.05, 0.05])


class World:
    """Makes the messages. The state is the distance driven."""

    def __init__(self, keyframes: int) -> None:
        self.rng = np.random.default_rng(0)
        self.lap_m = keyframes * SPACING_M / LAPS
        self.driven, self.odom_from_body = 0.0, gtsam.Pose3()

    def truth(self, driven: float) -> gtsam.Pose3:
        angle, radius = 2 * math.pi * driven / self.lap_m, self.lap_m / (2 * math.pi)
        return gtsam.Pose3(gtsam.Pose2(radius * math.sin(angle), radius * (1 - math.cos(angle)), angle))

    def stamp(self, driven: float) -> Time:
        return time_message(round((1000 + driven / SPEED_M_S) * 1e9))

    def drive(self, metres: float) -> Odometry:
        error = gtsam.Pose3.Expmap(self.rng.normal(0, DRIFT_PER_ROOT_METRE * math.sqrt(metres)))
        step = self.truth(self.driven).between(self.truth(self.driven + metres))
        self.driven, self.odom_from_body = self.driven + metres, self.odom_from_body.compose(step).compose(error)
        message = Odometry(child_frame_id="base_link")
        message.header.frame_id, message.header.stamp = "odom", self.stamp(self.driven)
        write_pose(from_gtsam(self.odom_from_body), message.pose.pose.position, message.pose.pose.orientation)
        return message

    def loop(self, to: float, false: bool) -> LoopClosure:
        start = to - self.lap_m * (self.rng.uniform(0.2, 0.8) if false else 1)
        pose = gtsam.Pose3.Expmap(self.rng.normal(0, LOOP_SIGMAS))
        message = LoopClosure(from_stamp=self.stamp(start), to_stamp=self.stamp(to))
        write_pose(from_gtsam(pose), message.pose.pose.position, message.pose.pose.orientation)
        message.pose.covariance = np.diag(np.roll(LOOP_SIGMAS, 3) ** 2).ravel()
        return message

    def burst(self, size: int) -> list[LoopClosure]:
        ends = np.sort(self.driven - self.rng.uniform(0, self.lap_m, size))
        return [self.loop(to, false=index % 5 == 4) for index, to in enumerate(ends)]


class Probe:
    """Plays the front end, and times what comes back."""

    def __init__(self, namespace: str, process: subprocess.Popen) -> None:
        self.process = process
        self.node = rclpy.create_node("probe", namespace=namespace)
        self.executor = SingleThreadedExecutor()
        self.executor.add_node(self.node)
        self.odom = self.node.create_publisher(Odometry, "odom", 20_000)
        self.loops = self.node.create_publisher(LoopClosure, "loop_closure", 20_000)
        self.sent_at, self.latencies, self.tf_times, self.verdicts, self.latest = {}, [], [], {}, {}
        self.odometry_sent = self.loops_sent = 0
        latched = QoSProfile(depth=20_000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        subscribe = self.node.create_subscription
        subscribe(Odometry, "risam/odometry", self.on_odometry, 20_000)
        subscribe(TFMessage, "tf", lambda _: self.tf_times.append(time.perf_counter()), 100, raw=True)
        subscribe(LoopStatus, "risam/loop_status", lambda m: self.verdicts.update({m.id: m.status}), latched)
        subscribe(DiagnosticArray, "diagnostics", self.on_diagnostics, 10)
        # Left as bytes: to unpack a long path here would stall the probe, and be blamed on the node.
        subscribe(PathMessage, "risam/path", lambda data: self.latest.update(path=data), latched, raw=True)
        subscribe(MarkerArray, "risam/markers", lambda data: self.latest.update(markers=data), latched, raw=True)
        self.wait_for(lambda: self.odom.get_subscription_count() and self.loops.get_subscription_count())
        self.settle()

    def on_odometry(self, message: Odometry) -> None:
        if sent := self.sent_at.pop(stamp_ns(message.header.stamp), None):
            self.latencies.append(time.perf_counter() - sent)

    def on_diagnostics(self, message: DiagnosticArray) -> None:
        self.latest.update({pair.key: float(pair.value) for pair in message.status[0].values})

    def wait_for(self, condition: Callable[[], object]) -> None:
        while not condition():
            if self.process.poll() is not None:
                sys.exit("the node ended")
            self.executor.spin_once(timeout_sec=0.05)

    def send(self, message: Odometry | LoopClosure) -> None:
        if isinstance(message, Odometry):
            self.odometry_sent += 1
            self.sent_at[stamp_ns(message.header.stamp)] = time.perf_counter()
            self.odom.publish(message)
        else:
            self.loops_sent += 1
            self.loops.publish(message)

    def settle(self) -> None:
        self.latest.pop("backlog", None)
        done = {"backlog": 0, "odometry_received": self.odometry_sent, "loops_received": self.loops_sent}
        self.wait_for(lambda: done.items() <= self.latest.items())

    def in_real_time(self, ticks: list[list]) -> str:
        """Send each list of messages on its own tick. Returns the figures, as cells of a table."""
        self.latencies, self.tf_times, self.sent_at = [], [], {}
        gc.collect()
        began = time.perf_counter()
        for index, messages in enumerate([*ticks, *[[]] * 20]):
            while (left := began + index / RATE_HZ - time.perf_counter()) > 0:
                self.executor.spin_once(timeout_sec=left)
            for message in messages:
                self.send(message)
        ended = time.perf_counter()
        self.settle()
        ms = 1e3 * np.array(self.latencies)
        return (
            f"{len(ms)} of {len(ticks)} | {np.median(ms):.1f} | {np.quantile(ms, 0.99):.1f} | {ms.max():.1f} | "
            f"{1e3 * np.diff(self.tf_times).max():.0f} | {time.perf_counter() - ended:.1f}"
        )


def measure(probe: Probe, budget_ms: float, args: argparse.Namespace) -> tuple[np.ndarray, str]:
    """Prints two rows of the table. Returns the last path, and a line on the verdicts."""
    world = World(args.keyframes)
    for index in range(args.keyframes):
        probe.send(world.drive(SPACING_M))
        if index % 20 == 0 and world.driven > world.lap_m + SPACING_M:
            probe.send(world.loop(world.driven, false=False))
        if index % 1000 == 999:
            probe.settle()
    probe.settle()

    period = round(args.burst_period * RATE_HZ)
    cells = probe.in_real_time([[world.drive(SPEED_M_S / RATE_HZ)] for _ in range(2 * period)])
    print(f"| {budget_ms:g} | No loops | {cells} |", flush=True)
    ticks = [
        [*(world.burst(args.burst_size) if index % period == 0 else ()), world.drive(SPEED_M_S / RATE_HZ)]
        for index in range(args.bursts * period)
    ]
    print(f"| {budget_ms:g} | Bursts | {probe.in_real_time(ticks)} |", flush=True)

    probe.settle()
    path = deserialize_message(probe.latest["path"], PathMessage)
    counts = np.bincount(list(probe.verdicts.values()), minlength=5)
    return np.array([pose_from(stamped.pose)[:3] for stamped in path.poses]), (
        f"With {budget_ms:g} ms: verdicts on {len(probe.verdicts)} of {probe.loops_sent} loops: "
        f"{counts[LoopStatus.ACCEPTED]} accepted, "
        f"{counts[LoopStatus.REJECTED]} rejected ({args.bursts * (args.burst_size // 5)} are false), "
        f"{counts[LoopStatus.REPEATED]} repeats; {probe.latest['overruns']:.0f} overruns; "
        f"the last path has {len(path.poses)} of {probe.latest['keyframes']:.0f} keyframes"
    )


def run(budget_ms: float, index: int, args: argparse.Namespace) -> tuple[np.ndarray, str]:
    namespace = f"/realtime_{os.getpid()}_{index}"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "risam_ros.ros.node.main", "--ros-args", "--log-level", "error"]
        for rule in (f"__ns:={namespace}", f"/tf:={namespace}/tf", f"/diagnostics:={namespace}/diagnostics"):
            command += ["-r", rule]
        for value in (f"budget_ms:={budget_ms}", f"journal:={Path(folder, 'map.db')}", "odometry.reliable:=true"):
            command += ["-p", value]
        with subprocess.Popen(command) as process:
            try:
                probe = Probe(namespace, process)
                result = measure(probe, budget_ms, args)
                probe.node.destroy_node()
                return result
            finally:
                process.send_signal(signal.SIGINT)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keyframes", type=int, default=10_000)
    parser.add_argument("--bursts", type=int, default=6)
    parser.add_argument("--burst-size", type=int, default=200)
    parser.add_argument("--burst-period", type=float, default=5.0, help="seconds")
    parser.add_argument("--budgets", type=float, nargs="+", default=[50.0, 5.0], help="values of budget_ms")
    args = parser.parse_args()
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(40 + os.getpid() % 20)
    os.environ.pop("ROS_STATIC_PEERS", None)
    rclpy.init()
    print("| `budget_ms` | Load | Answered | Median, ms | p99, ms | Worst, ms | `/tf` gap, ms | Drained in, s |")
    print("| --- " * 8 + "|", flush=True)
    results = [run(budget_ms, index, args) for index, budget_ms in enumerate(args.budgets)]
    print()
    for path, verdicts in results:
        apart = np.linalg.norm(path - results[0][0], axis=1).max()
        print(f"- {verdicts}" + ("." if path is results[0][0] else f", at most {apart:.2g} m from the first."))
    rclpy.shutdown()


if __name__ == "__main__":
    main()
