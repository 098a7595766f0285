"""The launch file under the real launch and launch_ros. They have no wheels, so this runs in a ROS workspace only."""

import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
import rclpy
import yaml
from nav_msgs.msg import Path as PathMessage
from rcl_interfaces.srv import GetParameters
from rclpy.executors import SingleThreadedExecutor
from rclpy.qos import DurabilityPolicy, QoSProfile

pytest.importorskip("ros2launch", reason="needs a ROS 2 installation")

LAUNCH = ["ros2", "launch", "risam_ros", "risam.launch.py"]


def test_a_file_plays_into_the_node_in_a_namespace_on_renamed_topics_with_a_parameter_file(tmp_path):
    graph, parameters, namespace = tmp_path / "a line.g2o", tmp_path / "robot.yaml", f"launch_{os.getpid()}"
    graph.write_text("".join(f"EDGE_SE2 {i} {i + 1} 1 0 0 100 0 0 100 0 100\n" for i in range(20)))
    parameters.write_text(yaml.safe_dump({"/**": {"ros__parameters": {"map_frame": "world"}}}))
    arguments = {"bag": graph, "params_file": parameters, "namespace": namespace, "odom_topic": "wheels/odom"}

    context, paths = rclpy.Context(), []
    context.init([])
    node, executor = rclpy.create_node("listener", context=context), SingleThreadedExecutor(context=context)
    executor.add_node(node)
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_subscription(PathMessage, f"/{namespace}/risam/path", paths.append, latched)
    process = subprocess.Popen([*LAUNCH, *(f"{k}:={v}" for k, v in arguments.items())], start_new_session=True)
    try:
        deadline = time.monotonic() + 120
        while not (paths and len(paths[-1].poses) == 21):
            assert process.poll() is None and time.monotonic() < deadline
            executor.spin_once(timeout_sec=0.1)
        assert paths[-1].header.frame_id == "world"
        assert node.count_subscribers(f"/{namespace}/wheels/odom") == 1
    finally:
        os.killpg(process.pid, signal.SIGINT)
        status = process.wait(60)
        context.shutdown()
    assert status == 0


@pytest.mark.parametrize("argument", ["bag", "params_file"])
def test_a_missing_file_stops_the_launch_and_is_named(argument, tmp_path):
    missing = Path(tmp_path, "missing")
    result = subprocess.run([*LAUNCH, f"{argument}:={missing}"], capture_output=True, text=True, timeout=120)
    assert result.returncode != 0
    assert f"there is no {missing}" in result.stdout + result.stderr


def test_use_sim_time_wins_over_a_parameter_file_that_names_the_node(tmp_path):
    graph, parameters, namespace = tmp_path / "a.g2o", tmp_path / "robot.yaml", f"clock_{os.getpid()}"
    graph.write_text("EDGE_SE2 0 1 1 0 0 100 0 0 100 0 100\n")
    parameters.write_text(yaml.safe_dump({f"/{namespace}/risam": {"ros__parameters": {"use_sim_time": False}}}))
    arguments = {"bag": graph, "params_file": parameters, "namespace": namespace, "use_sim_time": "true"}

    context = rclpy.Context()
    context.init([])
    node, executor = rclpy.create_node("asker", context=context), SingleThreadedExecutor(context=context)
    client = node.create_client(GetParameters, f"/{namespace}/risam/get_parameters")
    process = subprocess.Popen([*LAUNCH, *(f"{k}:={v}" for k, v in arguments.items())], start_new_session=True)
    try:
        assert client.wait_for_service(120)
        answer = client.call_async(GetParameters.Request(names=["use_sim_time"]))
        rclpy.spin_until_future_complete(node, answer, executor, 60)
        assert answer.result().values[0].bool_value
    finally:
        os.killpg(process.pid, signal.SIGINT)
        process.wait(60)
        context.shutdown()
