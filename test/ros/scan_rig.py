"""The real scan node, with its back end, and a robot and a listener that talk to it over DDS."""

from importlib import import_module

import numpy as np
from nav_msgs.msg import OccupancyGrid
from ros.harness import LATCHED, RELIABLE, Rig
from sensor_msgs.msg import PointCloud2
from tf2_msgs.msg import TFMessage

from risam_ros.formats.bags.front_end import to_cdr
from risam_ros.frontend.grid import Grid


class ScanRig(Rig):
    MODULE = "risam_ros.ros.scan_node.main"

    def __init__(self, parameters=None, arguments=(), sends_tf=False, unheard=()):
        unheard = "loop_closure", "edge", "fix", *unheard
        parameters = {"odometry.reliable": True, **(parameters or {})}
        super().__init__(parameters, arguments, sends_tf=sends_tf, unheard=unheard)
        for kind, topic in ((OccupancyGrid, "map"), (PointCloud2, "risam/cloud"), (TFMessage, "tf_static")):
            heard = self.heard[topic.removeprefix("risam/")].append
            self._subscriptions.append(self.node.create_subscription(kind, topic, heard, LATCHED))

    def drive(self, entries):
        """Send a recording, and wait until both nodes have dealt with all of it."""
        for entry in entries:
            topic, kind = entry.topic.lstrip("/"), entry.message.__msgtype__
            if topic not in self.publishers:
                package, _, name = kind.split("/")
                message_type = getattr(import_module(f"{package}.msg"), name)
                self.publishers[topic] = self.node.create_publisher(message_type, topic, RELIABLE)
                self.wait_for(self.publishers[topic].get_subscription_count)
            self.publish(topic, to_cdr(entry.message, kind))
            if topic == "scan" and self._sent[topic] % 100 == 0:
                self.wait_for(lambda: self.front_end.get("scans_received") == self._sent["scan"])
        self.wait_for(lambda: self.front_end.get("scans_received") == self._sent["scan"])
        seen = len(self.heard["diagnostics"])
        self.wait_for(lambda: len(self.heard["diagnostics"]) > seen + 2 and self._is_idle())

    def _is_idle(self):
        back_end = self._values("back end")
        return not (self.front_end["backlog"] or back_end.get("backlog"))

    def status(self, part):
        statuses = (each for message in reversed(self.heard["diagnostics"]) for each in message.status)
        return next((each for each in statuses if each.name.endswith("front end") == (part == "front end")), None)

    def _values(self, part):
        pairs = status.values if (status := self.status(part)) else ()
        return {pair.key: float(pair.value) for pair in pairs if pair.value.replace(".", "", 1).isdigit()}

    @property
    def front_end(self):
        return self._values("front end")

    @property
    def grid(self):
        message = self.heard["map"][-1]
        info = message.info
        cells = np.array(message.data, np.int8).reshape(info.height, info.width)
        return Grid(cells, info.resolution, (info.origin.position.x, info.origin.position.y))
