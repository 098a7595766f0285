"""The live adapters. Where a front end's message package is not installed, it is built."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from formats.bags.samples import kimera_messages, rtabmap_messages
from formats.graphs.samples import laps
from mapping.robot import odometry
from ros import message_packages
from ros.harness import PATIENCE_S, RELIABLE, NodeProcess, Rig
from std_srvs.srv import Trigger

from risam_ros.formats.bags.front_end import to_cdr
from risam_ros.mapping import Settings
from risam_ros.offline.bag import solve_messages

INSTALLED = {package for package in ("pose_graph_tools_msgs", "rtabmap_msgs") if find_spec(package)}


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    return tmp_path_factory.mktemp("message_packages")


@pytest.fixture
def messages_in(built, monkeypatch):
    """Imports a package's messages, and lets the nodes that are started afterwards do so."""

    def imported(package):
        if package not in INSTALLED:
            monkeypatch.setenv("AMENT_PREFIX_PATH", os.environ.get("AMENT_PREFIX_PATH", sys.prefix))
            if not (built / package).exists():
                message_packages.build(package, built)
            monkeypatch.syspath_prepend(built)
            for name in ("PYTHONPATH", "LD_LIBRARY_PATH"):
                monkeypatch.setenv(name, str(built), prepend=os.pathsep)
        return import_module(f"{package}.msg")

    return imported


@pytest.mark.parametrize(
    ("name", "package", "kind", "messages_of"),
    [
        ("kimera", "pose_graph_tools_msgs", "PoseGraph", kimera_messages),
        ("rtabmap", "rtabmap_msgs", "MapGraph", rtabmap_messages),
    ],
)
def test_a_front_ends_own_messages_give_the_same_map_live_as_offline(name, package, kind, messages_of, messages_in):
    message_class = getattr(messages_in(package), kind)
    graph, false, _ = laps(planar=False)
    entries = list(messages_of(graph))
    offline = solve_messages(entries, Settings())
    with Rig({f"adapters.{name}_topic": "graph", "keyframe.from_odom": False}) as rig:
        publisher = rig.node.create_publisher(message_class, "graph", RELIABLE)
        rig.wait_for(publisher.get_subscription_count)
        for map_number in (1, 2):
            for entry in entries:
                publisher.publish(to_cdr(entry.message, entry.message.__msgtype__))
            rig.wait_for(lambda n=map_number: (rig.diagnostics["map"], rig.diagnostics["keyframes"]) == (n, 73))
            rig.settle()
            assert rig.lines == {"accepted": 25, "rejected": len(false)}
            assert rig.stamps == [keyframe.stamp_ns for keyframe in offline.keyframes]
            np.testing.assert_allclose(rig.poses, [keyframe.pose for keyframe in offline.keyframes], atol=1e-6)
            assert rig.call(Trigger, "reset").success


def test_a_graph_on_another_topic_than_the_presets_is_named_and_the_node_is_never_healthy(messages_in):
    kind, messages = messages_in("rtabmap_msgs").MapGraph, iter(odometry(20_000))
    preset = Path(__file__).parents[3] / "config/presets/rtabmap.yaml"
    with Rig(arguments=["--params-file", preset]) as rig:
        rig.node.create_publisher(kind, "rtabmap/mapGraph", RELIABLE)
        rig.wait_for(lambda: "nothing on" in rig.health[1], lambda: rig.send([next(messages)]))
        assert rig.health == (DiagnosticStatus.WARN, f"nothing on {rig.namespace}/mapGraph")
        assert rig.logged(rf"WARN.*MapGraph is published on {rig.namespace}/rtabmap/mapGraph")
        assert all(array.status[0].level != DiagnosticStatus.OK for array in rig.heard["diagnostics"])


@pytest.mark.skipif("rtabmap_msgs" in INSTALLED, reason="rtabmap_msgs is installed")
def test_a_missing_message_package_is_named():
    with NodeProcess({"adapters.rtabmap_topic": "mapGraph"}) as node:
        assert node.process.wait(PATIENCE_S) == 1
        assert "the package rtabmap_msgs cannot be imported" in node.log and "Traceback" not in node.log
