"""The launch file's parameter files as rcl merges them. Only this part of it runs without `launch`."""

import json
import runpy
import sys
import tempfile
from pathlib import Path
from unittest.mock import Mock

import pytest
import rclpy

LAUNCH_FILE = Path(__file__).parents[1] / "launch" / "risam.launch.py"
FILE = {"ros__parameters": {"use_sim_time": False, "map_frame": "world"}}


@pytest.mark.parametrize(
    "blocks",
    [{"/**": FILE}, {"/robot/risam": FILE}, {"robot": {"risam": FILE}}, {"/robot/risam": FILE, "/**/risam": FILE}],
)
def test_a_launch_argument_wins_however_the_parameter_file_names_the_node(blocks, monkeypatch, tmp_path):
    for name in ("launch", "launch.actions", "launch.conditions", "launch.substitutions", "launch_ros.actions"):
        monkeypatch.setitem(sys.modules, name, Mock())
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    users = tmp_path / "robot.yaml"
    users.write_text(json.dumps(blocks))
    ours = runpy.run_path(str(LAUNCH_FILE))["overriding"](users, {"use_sim_time": True})

    context = rclpy.Context()
    context.init(["node", "--ros-args", "-p", "first:=1", "--params-file", str(users), "--params-file", ours])
    try:
        node = rclpy.create_node("risam", namespace="robot", context=context)
        assert node.get_parameter("use_sim_time").value is True
        assert node.declare_parameter("map_frame", "map").value == "world"
        node.destroy_node()
    finally:
        context.shutdown()
