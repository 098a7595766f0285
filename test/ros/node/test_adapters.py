"""The live adapters. A test that needs a front end's message package runs where that package is installed."""

from importlib.util import find_spec

import numpy as np
import pytest
from formats.bags.samples import kimera_messages, rtabmap_messages
from formats.graphs.samples import laps
from ros.harness import PATIENCE_S, RELIABLE, NodeProcess, Rig
from std_srvs.srv import Trigger

from risam_ros.formats.bags.front_end import to_cdr
from risam_ros.mapping import Settings
from risam_ros.offline.bag import solve_messages


@pytest.mark.parametrize(
    ("name", "package", "kind", "messages_of"),
    [
        ("kimera", "pose_graph_tools_msgs", "PoseGraph", kimera_messages),
        ("rtabmap", "rtabmap_msgs", "MapGraph", rtabmap_messages),
    ],
)
def test_a_front_ends_own_messages_give_the_same_map_live_as_offline(name, package, kind, messages_of):
    message_class = getattr(pytest.importorskip(f"{package}.msg"), kind)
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


@pytest.mark.skipif(find_spec("rtabmap_msgs") is not None, reason="rtabmap_msgs is installed")
def test_a_missing_message_package_is_named():
    with NodeProcess({"adapters.rtabmap_topic": "mapGraph"}) as node:
        assert node.process.wait(PATIENCE_S) == 1
        assert "the package rtabmap_msgs cannot be imported" in node.log and "Traceback" not in node.log
