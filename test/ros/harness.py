"""The real node in a process of its own, and a front end and a listener that talk to it over DDS."""

import itertools
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseWithCovarianceStamped, TransformStamped
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import NavSatFix
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage
from visualization_msgs.msg import MarkerArray

from risam_ros import mapping
from risam_ros.mapping.intake.messages import pose_from, stamp_ns
from risam_ros.msg import Edge, LoopClosure, LoopStatus
from risam_ros.ros.conversions import time_message, write_pose
from risam_ros.ros.polling import drain

PATIENCE_S = 90
RELIABLE = QoSProfile(depth=20_000)
BEST_EFFORT = QoSProfile(depth=20_000, reliability=ReliabilityPolicy.BEST_EFFORT)
LATCHED = QoSProfile(depth=20_000, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_COUNTERS = {"odom": "odometry", "loop_closure": "loops", "edge": "edges", "fix": "fixes"}
_numbers = itertools.count()


def message_of(item):
    """The topic and the message for one of mapping's inputs."""
    if isinstance(item, mapping.Transform):
        link = TransformStamped(child_frame_id=item.child)
        link.header.frame_id, link.header.stamp = item.parent, time_message(item.stamp_ns)
        write_pose(tuple(map(float, item.pose)), link.transform.translation, link.transform.rotation)
        return "tf" if item.stamp_ns and not item.is_static else "tf_static", TFMessage(transforms=[link])
    if isinstance(item, mapping.Fix):
        fix = NavSatFix(latitude=item.latitude, longitude=item.longitude, altitude=item.altitude)
        fix.header.stamp, fix.status.status = time_message(item.stamp_ns), 0 if item.has_fix else -1
        if item.covariance is not None:
            fix.position_covariance, fix.position_covariance_type = item.covariance.ravel(), 3
        return "fix", fix
    if isinstance(item, mapping.Odometry):
        topic, message = "odom", Odometry(child_frame_id=item.body_frame)
        message.header.stamp, message.header.frame_id = time_message(item.stamp_ns), item.odom_frame
    elif isinstance(item, mapping.InitialPose):
        topic, message = "initialpose", PoseWithCovarianceStamped()
        message.header.stamp, message.header.frame_id = time_message(item.stamp_ns), item.frame
    elif isinstance(item, mapping.Loop):
        stamps = {"from_stamp": time_message(item.from_stamp_ns), "to_stamp": time_message(item.to_stamp_ns)}
        topic, message = "loop_closure", LoopClosure(**stamps)
        message.header.frame_id = item.frame
    else:
        topic, message = "edge", Edge(type=int(item.is_loop), key_from=item.key_from, key_to=item.key_to)
        message.header.stamp = time_message(item.stamp_ns)
    write_pose(tuple(map(float, item.pose)), message.pose.pose.position, message.pose.pose.orientation)
    if item.covariance is not None:
        message.pose.covariance = np.array(item.covariance, float).ravel()
    return topic, message


def _is_matched(publisher):
    """The rig itself listens to tf."""
    return publisher.get_subscription_count() > publisher.topic_name.endswith("/tf")


def is_alive(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rsplit(")", 1)[1].split()[0] != "Z"
    except OSError:
        return False


class NodeProcess:
    """`risam_node` in a namespace of its own, with the global topics moved into it."""

    MODULE = "risam_ros.ros.node.main"

    def __init__(self, parameters, arguments=()):
        self.namespace = f"/test_{os.getpid()}_{next(_numbers)}"
        command = [sys.executable, "-m", self.MODULE, "--ros-args", "-r", f"__ns:={self.namespace}"]
        for topic in ("/tf", "/tf_static", "/diagnostics", "/clock"):
            command += ["-r", f"{topic}:={self.namespace}{topic}"]
        for name, value in parameters.items():
            command += ["-p", f"{name}:={str(value).lower() if isinstance(value, bool) else value}"]
        self._folder = tempfile.TemporaryDirectory()
        self._log = Path(self._folder.name, "log")
        with self._log.open("w") as log:
            environment = {**os.environ, "ROS_LOG_DIR": self._folder.name}
            self.process = subprocess.Popen(
                [*command, *arguments], stdout=log, stderr=log, env=environment, start_new_session=True
            )

    @property
    def log(self):
        return self._log.read_text()

    @property
    def workers(self):
        found = []
        for stat in Path("/proc").glob("[0-9]*/stat"):
            try:
                state, parent = stat.read_text().rsplit(")", 1)[1].split()[:2]
            except OSError:
                continue
            found += [int(stat.parent.name)] if int(parent) == self.process.pid and state != "Z" else []
        return found

    def interrupt(self):
        """Ctrl-C, as a terminal sends it. Returns the exit status."""
        os.killpg(self.process.pid, signal.SIGINT)
        return self.process.wait(PATIENCE_S)

    def close(self):
        try:
            if self.process.poll() is None:
                self.interrupt()
        finally:
            self.process.kill()
            self.process.wait()
            self._folder.cleanup()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()


class Rig(NodeProcess):
    """A node, a front end for it, and everything that it has published, in `heard` by topic."""

    def __init__(self, parameters=None, arguments=(), on_start=lambda node: None, sends_tf=False, unheard=()):
        super().__init__({"odometry.reliable": True} if parameters is None else parameters, arguments)
        on_start(self)
        self._context = rclpy.Context()
        rclpy.init(context=self._context)
        self.node = rclpy.create_node("front_end", namespace=self.namespace, context=self._context)
        self._executor = SingleThreadedExecutor(context=self._context)
        self._executor.add_node(self.node)
        self.heard, self._sent, self._log_start = defaultdict(list), defaultdict(int), 0
        qos = {"tf_static": LATCHED}
        kinds = {"odom": Odometry, "loop_closure": LoopClosure, "edge": Edge, "fix": NavSatFix, "tf_static": TFMessage}
        kinds |= {"initialpose": PoseWithCovarianceStamped, **({"tf": TFMessage} if sends_tf else {})}
        self.publishers = {t: self.node.create_publisher(k, t, qos.get(t, RELIABLE)) for t, k in kinds.items()}
        outputs = {
            "risam/path": (PathMessage, LATCHED),
            "risam/markers": (MarkerArray, LATCHED),
            "risam/annotations": (MarkerArray, LATCHED),
            "risam/loop_status": (LoopStatus, LATCHED),
            "risam/odometry": (Odometry, RELIABLE),
            "tf": (TFMessage, RELIABLE),
            "diagnostics": (DiagnosticArray, RELIABLE),
        }
        self._subscriptions = [
            self.node.create_subscription(kind, topic, self.heard[topic.removeprefix("risam/")].append, profile)
            for topic, (kind, profile) in outputs.items()
        ]
        try:
            matching = [publisher for topic, publisher in self.publishers.items() if topic not in unheard]
            self.wait_for(lambda: all(map(_is_matched, matching)) and len(self.heard["diagnostics"]) > 1)
        except BaseException:
            self.close()
            raise

    def close(self):
        super().close()
        self._executor.shutdown()
        self.node.destroy_node()
        rclpy.shutdown(context=self._context)

    def wait_for(self, condition, meanwhile=lambda: None):
        deadline = time.monotonic() + PATIENCE_S
        while not (result := condition()):
            assert self.process.poll() is None, f"the node ended:\n{self.log}"
            assert time.monotonic() < deadline, f"gave up waiting; the node said:\n{self.log}"
            meanwhile()
            self._executor.spin_once(timeout_sec=0.02)
            self._drain()
        return result

    def _drain(self):
        """The executor takes one message from each topic in turn, so a busy topic would lag behind the others."""
        for subscription in self._subscriptions:
            drain(subscription, subscription.callback, PATIENCE_S)

    def publish(self, topic, message):
        self._sent[topic] += 1
        self.publishers[topic].publish(message)

    def send(self, *streams):
        for item in itertools.chain(*streams):
            self.publish(*message_of(item))

    def settle(self):
        """Wait until the node has heard all that was sent and has solved it, and the path has come."""

        def settled():
            now = self.diagnostics
            heard_all = all(now[f"{name}_received"] >= self._sent[topic] for topic, name in _COUNTERS.items())
            return heard_all and not now["backlog"] and self.heard["path"] and len(self.poses) == now["keyframes"]

        seen = len(self.heard["diagnostics"])
        self.wait_for(lambda: len(self.heard["diagnostics"]) > seen and settled())
        self._drain()

    def play(self, *streams):
        self.send(*streams)
        self.settle()

    def call(self, kind, name, **fields):
        client = self.node.create_client(kind, f"risam/{name}")
        self.wait_for(client.service_is_ready)
        future = client.call_async(kind.Request(**fields))
        self.wait_for(future.done)
        self.node.destroy_client(client)
        return future.result()

    def afresh(self):
        """Reset the node, and wait until all that it says is of the new map."""
        number = self.diagnostics["map"]
        assert self.call(Trigger, "reset").success
        self.wait_for(lambda: self.diagnostics["map"] > number and self.heard["path"] and not len(self.poses))
        self.forget()
        return self

    def forget(self):
        """Drop what has been heard and logged so far, but for the latest of each state."""
        for topic, messages in self.heard.items():
            del messages[: -1 if topic in ("path", "markers", "annotations", "diagnostics") else None]
        self._log_start = len(self.log)

    def logged(self, pattern):
        return [line for line in self.log[self._log_start :].splitlines() if re.search(pattern, line)]

    @property
    def diagnostics(self):
        pairs = self.heard["diagnostics"][-1].status[0].values
        texts = "learnt", "doubts", "notes"
        return {pair.key: pair.value if pair.key in texts else float(pair.value) for pair in pairs}

    @property
    def health(self):
        status = self.heard["diagnostics"][-1].status[0]
        return status.level, status.message

    @property
    def poses(self):
        return np.array([pose_from(stamped.pose) for stamped in self.heard["path"][-1].poses]).reshape(-1, 7)

    @property
    def stamps(self):
        return [stamp_ns(stamped.header.stamp) for stamped in self.heard["path"][-1].poses]

    @property
    def verdicts(self):
        """The latest status of each loop, by id."""
        return dict(sorted({status.id: status for status in self.heard["loop_status"]}.items()))

    @property
    def lines(self):
        return {marker.ns: len(marker.points) // 2 for marker in self.heard["markers"][-1].markers}

    @property
    def transforms(self):
        return [link for message in self.heard["tf"] for link in message.transforms]
