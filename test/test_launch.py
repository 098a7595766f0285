"""The launch file with real nodes: under `ros2 launch` in a ROS workspace, and elsewhere under a stand-in for it."""

import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

import pytest
import rclpy
import yaml
from nav_msgs.msg import Path as PathMessage
from rcl_interfaces.srv import GetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

STAND_IN = [sys.executable, Path(__file__).with_name("launch_stand_in.py")]
LAUNCH = ["ros2", "launch", "risam_ros", "risam.launch.py"] if find_spec("ros2launch") else STAND_IN
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)


@contextmanager
def launched(**arguments):
    process = subprocess.Popen([*LAUNCH, *(f"{k}:={v}" for k, v in arguments.items())], start_new_session=True)
    try:
        yield process
    finally:
        os.killpg(process.pid, signal.SIGINT)
        status = process.wait(60)
    assert status == 0


@pytest.fixture
def listener(tmp_path, monkeypatch):
    """A node, and a function that spins it until a condition holds."""
    for name in ("ROS_LOG_DIR", "TMPDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    context = rclpy.Context()
    context.init([])
    node, executor = rclpy.create_node("listener", context=context), SingleThreadedExecutor(context=context)
    executor.add_node(node)

    def wait_for(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            executor.spin_once(timeout_sec=0.1)

    yield node, wait_for
    executor.shutdown()
    node.destroy_node()
    context.shutdown()


def line_of(path, steps):
    path.write_text("".join(f"EDGE_SE2 {i} {i + 1} 1 0 0 100 0 0 100 0 100\n" for i in range(steps)))
    return path


def test_two_robots_each_with_its_own_topics_tf_and_parameters_map_side_by_side(listener, tmp_path):
    (node, wait_for), parameters = listener, tmp_path / "robots.yaml"
    steps = {f"first_{os.getpid()}": 20, f"second_{os.getpid()}": 7}
    frames = dict(zip(steps, ("world", "map"), strict=True))
    blocks = {f"/{n}/risam": {"ros__parameters": {"map_frame": frames[n], "use_sim_time": True}} for n in steps}
    parameters.write_text(yaml.safe_dump(blocks))
    paths, transforms = ({name: [] for name in steps} for _ in range(2))
    with ExitStack() as stack:
        for name, count in steps.items():
            node.create_subscription(PathMessage, f"/{name}/risam/path", paths[name].append, LATCHED)
            node.create_subscription(TFMessage, f"/{name}/tf", transforms[name].append, 10)
            own = {"bag": line_of(tmp_path / f"{name} line.g2o", count), "namespace": name, "namespaced_tf": "true"}
            stack.enter_context(launched(**own, params_file=parameters, odom_topic="wheels/odom", use_sim_time="false"))
        for name, count in steps.items():
            wait_for(lambda n=name, c=count: transforms[n] and paths[n] and len(paths[n][-1].poses) == c + 1)
            links = {(link.header.frame_id, link.child_frame_id) for m in transforms[name] for link in m.transforms}
            assert paths[name][-1].header.frame_id == frames[name] and links == {(frames[name], "odom")}
            assert node.count_subscribers(f"/{name}/wheels/odom") == node.count_subscribers(f"/{name}/tf_static") == 1
            topics = dict(node.get_subscriber_names_and_types_by_node("risam", f"/{name}"))
            assert not {"/tf", "/tf_static"} & topics.keys()

            # A launch argument wins even over a parameter file that names the node.
            client = node.create_client(GetParameters, f"/{name}/risam/get_parameters")
            wait_for(client.service_is_ready)
            answer = client.call_async(GetParameters.Request(names=["use_sim_time", "odometry.reliable"]))
            wait_for(answer.done)
            assert [value.bool_value for value in answer.result().values] == [False, True]


@pytest.mark.parametrize("argument", ["bag", "params_file"])
def test_a_missing_file_stops_the_launch_and_is_named(argument, tmp_path):
    missing = Path(tmp_path, "missing")
    result = subprocess.run([*LAUNCH, f"{argument}:={missing}"], capture_output=True, text=True, timeout=120)
    assert result.returncode != 0
    assert f"there is no {missing}" in result.stdout + result.stderr


def test_a_bag_sets_simulated_time_and_the_algorithm_is_passed_on(listener, tmp_path):
    (node, wait_for), namespace = listener, f"clock_{os.getpid()}"
    client = node.create_client(GetParameters, f"/{namespace}/risam/get_parameters")
    with launched(bag=line_of(tmp_path / "a.g2o", 1), namespace=namespace, algorithm="paper"):
        wait_for(client.service_is_ready)
        answer = client.call_async(GetParameters.Request(names=["use_sim_time", "algorithm"]))
        wait_for(answer.done)
    sim_time, algorithm = answer.result().values
    assert sim_time.bool_value and algorithm.string_value == "paper"
