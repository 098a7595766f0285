"""The demo's node and player: processes of their own, on a DDS domain that nothing else uses."""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import IO

from risam_ros import RisamError
from risam_ros.solver.compat import run_module

# A folder called risam_ros in the working directory must not stand in for the installed package.
NODE = run_module("risam_ros.ros.node.main")
PLAYER = (*run_module("risam_ros.cli"), "play")

# Their ports lie above Linux's ephemeral range, and robots seldom use them.
_DOMAINS = range(215, 232)
_WAYS_OFF_THIS_MACHINE = (
    "ROS_STATIC_PEERS",
    "ROS_DISCOVERY_SERVER",
    "ROS_LOCALHOST_ONLY",
    "FASTRTPS_DEFAULT_PROFILES_FILE",
    "FASTDDS_DEFAULT_PROFILES_FILE",
    "CYCLONEDDS_URI",
)


class DemoError(RisamError):
    """A process of the demo failed."""


def isolate_dds() -> None:
    """Keep this process and its children on loopback, and away from any robot that runs on this machine."""
    for name in _WAYS_OFF_THIS_MACHINE:
        os.environ.pop(name, None)
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    if os.environ.get("ROS_DISTRO") == "humble":
        os.environ["ROS_LOCALHOST_ONLY"] = "1"  # Humble knows no discovery range.
    os.environ["ROS_DOMAIN_ID"] = str(next(filter(_is_unused, _DOMAINS), _DOMAINS[0]))


@contextmanager
def running(arguments: Sequence[str], log: IO[str] | None = None) -> Iterator[subprocess.Popen[bytes]]:
    """Run Python with `arguments` until the block ends."""
    process = subprocess.Popen([sys.executable, *arguments], stdout=log, stderr=log)
    try:
        yield process
    finally:
        process.send_signal(signal.SIGTERM)
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def _is_unused(domain: int) -> bool:
    """Whether the discovery port of the domain's first participant, as RTPS numbers them, is free."""
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.bind(("127.0.0.1", 7400 + 250 * domain + 10))
        except OSError:
            return False
    return True
