"""`risam play` in a process of its own, into the real node over DDS."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import gtsam
import numpy as np
import pytest
from evo.tools import file_interface
from formats.bags.samples import EVERY_POSE, START_NS, rtabmap_messages, tf, write_bag
from formats.graphs.samples import laps, optimum
from ros.harness import PATIENCE_S, NodeProcess, Rig
from rosgraph_msgs.msg import Clock

from risam_ros.cli.main import main
from risam_ros.formats import PoseGraph, write_g2o
from risam_ros.formats.bags.front_end import graph_messages
from risam_ros.mapping.intake.messages import stamp_ns


@contextmanager
def player(namespace, path, *flags):
    command = [sys.executable, "-m", "risam_ros.cli", "play", path, *flags, "--ros-args", "-r", f"__ns:={namespace}"]
    for topic in ("/tf", "/tf_static", "/diagnostics", "/clock"):
        command += ["-r", f"{topic}:={namespace}{topic}"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def play(rig, path, *flags, once=lambda: True):
    """The player waits for the node alone, so the node is held still until `once` holds."""
    rig.process.send_signal(signal.SIGSTOP)
    with player(rig.namespace, path, *flags) as process:
        try:
            rig.wait_for(once)
        finally:
            rig.process.send_signal(signal.SIGCONT)
        rig.wait_for(lambda: process.poll() is not None)
        assert process.returncode == 0, process.stderr.read()
        rig.settle()
        return process.stdout.read()


def read_until(process, text):
    said = ""
    while text not in said:
        said += (letter := process.stderr.read(1))
        assert letter, said


@pytest.fixture
def long_file(tmp_path):
    write_g2o(tmp_path / "long.g2o", laps()[0].edges)
    return tmp_path / "long.g2o"


def test_a_graph_played_with_no_flags_into_a_best_effort_node_gives_the_optimum_of_its_true_loops(tmp_path):
    graph, false, _ = laps(planar=False)
    graph = PoseGraph.from_edges(edge for edge in graph.edges if not (edge.odometry and edge.key_to == 31))
    write_g2o(tmp_path / "in.g2o", graph.edges)
    with Rig(EVERY_POSE) as rig:
        assert play(rig, tmp_path / "in.g2o") == "delivered 105 messages\n"
        assert (rig.diagnostics["odometry_received"], rig.diagnostics["loops_received"]) == (74, 31)
        assert rig.lines == {"accepted": 25, "rejected": len(false)}
        np.testing.assert_allclose(rig.poses[:, :3], optimum(graph, false), atol=0.05)


def test_a_bag_gives_the_same_verdicts_and_map_live_and_offline(tmp_path):
    entries = list(graph_messages(laps()[0], START_NS))
    for entry in entries:
        if entry.role == "loop_closure":
            entry.message.header.frame_id = "lidar"
    transforms = [
        tf("/tf_static", START_NS, "base_link", "lidar", gtsam.Pose3(gtsam.Rot3(), [0.02, 0, 1])),
        tf("/tf", START_NS, "map", "odom", gtsam.Pose3(gtsam.Rot3(), [777, 0, 0])),
    ]
    bag = write_bag(tmp_path / "run", [*transforms, *entries], "ros1")
    # Keyframes two poses apart, so that loops have to be carried over to them.
    assert main(["solve", str(bag), "-o", str(tmp_path), "-pkeyframe.distance:=1.5", "-pkeyframe.angle:=1"]) == 0
    offline = file_interface.read_tum_trajectory_file(tmp_path / "trajectory.tum")
    verdicts = [line.split(",")[5] == "accepted" for line in (tmp_path / "loops.csv").read_text().splitlines()[1:]]

    parameters = {"keyframe.distance": 1.5, "keyframe.angle": 1.0, "odometry.reliable": True, "use_sim_time": True}
    with Rig(parameters) as rig:
        listener = rig.node.create_subscription(Clock, "clock", rig.heard["clock"].append, 1000)
        play(rig, bag, "--clock", once=listener.get_publisher_count)
        assert [status.accepted for status in rig.verdicts.values()] == verdicts
        assert len(rig.poses) == 37 and 0 < sum(verdicts) < len(verdicts)
        np.testing.assert_allclose(rig.poses[:, :3], offline.positions_xyz, atol=0.01)
        clock = [stamp_ns(message.clock) for message in rig.heard["clock"]]
        assert clock == sorted(set(clock)) and clock[0] >= START_NS and clock[-1] == entries[-1].recorded_ns
        assert all(link.transform.translation.x != 777 for link in rig.transforms)


def test_an_rtabmap_bag_plays_as_edges_at_full_speed(tmp_path):
    graph, false, _ = laps(planar=False)
    with Rig() as rig:
        play(rig, write_bag(tmp_path / "run", rtabmap_messages(graph)), "--rate", "inf")
        assert rig.lines == {"accepted": 25, "rejected": len(false)}
        np.testing.assert_allclose(rig.poses[:, :3], optimum(graph, false), atol=0.02)


def test_the_player_says_so_if_the_node_goes_away(long_file):
    with NodeProcess({}) as node, player(node.namespace, long_file, "--rate", "0.2") as process:
        read_until(process, "playing")
        process.send_signal(signal.SIGSTOP)
        node.interrupt()
        process.send_signal(signal.SIGCONT)
        assert process.wait(PATIENCE_S) == 1
        assert "risam went away before it had every message" in process.stderr.read()


def test_with_no_node_the_player_names_the_topics(long_file):
    with player(f"/nobody_{os.getpid()}", long_file, "--wait", "0.1") as process:
        assert process.wait(PATIENCE_S) == 1
        assert f"nothing subscribed to /nobody_{os.getpid()}/odom and" in process.stderr.read()
