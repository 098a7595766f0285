"""Keeps every test's DDS traffic on this machine, and away from any robot that runs on it.

Where there is no ROS, the tests that need it are left out.
"""

import os
from importlib.util import find_spec

import pytest

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
# Each process of a parallel run has a domain of its own.
_worker = os.environ.get("PYTEST_XDIST_WORKER", "").removeprefix("gw")
os.environ["ROS_DOMAIN_ID"] = str(40 + (os.getppid() + int(_worker) if _worker else os.getpid()) % 20)
os.environ.pop("ROS_STATIC_PEERS", None)


@pytest.fixture(scope="session", autouse=True)
def ros_home(tmp_path_factory):
    """A node keeps the key to its checkpoints there."""
    os.environ["ROS_HOME"] = str(tmp_path_factory.mktemp("ros_home"))


if find_spec("rclpy") is None:
    collect_ignore = ["ros", "cli/test_demo.py", "cli/test_play.py"]
    collect_ignore_glob = ["test_launch*.py"]
