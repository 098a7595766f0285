"""Bags written with the real rosbags, and the messages that Kimera and RTAB-Map would send for a graph."""

import dataclasses
from itertools import groupby

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from risam_ros.formats.bags.message_types import known_types
from risam_ros.formats.bags.reader import BagMessage
from risam_ros.mapping.model.geometry import from_gtsam, swap_blocks

START_NS = 1_700_000_000_123_456_789
SECOND = 10**9
TYPES = known_types()
EVERY_POSE = {"keyframe.distance": 0.0, "keyframe.angle": 0.0, "odometry.covariance": "step"}


def new(kind, /, **fields):
    package, name = kind.split("/")
    return TYPES.types[f"{package}/msg/{name}"](**fields)


def header(stamp_ns=0, frame=""):
    sec, nanosec = divmod(stamp_ns, SECOND)
    return new("std_msgs/Header", stamp=new("builtin_interfaces/Time", sec=sec, nanosec=nanosec), frame_id=frame)


def pose(value):
    x, y, z, qx, qy, qz, qw = from_gtsam(value)
    rotation = new("geometry_msgs/Quaternion", x=qx, y=qy, z=qz, w=qw)
    return new("geometry_msgs/Pose", position=new("geometry_msgs/Point", x=x, y=y, z=z), orientation=rotation)


def transform(value):
    x, y, z = value.translation()
    translation = new("geometry_msgs/Vector3", x=x, y=y, z=z)
    return new("geometry_msgs/Transform", translation=translation, rotation=pose(value).orientation)


def tf(topic, stamp_ns, parent, child, value):
    link = new(
        "geometry_msgs/TransformStamped",
        header=header(stamp_ns, parent),
        child_frame_id=child,
        transform=transform(value),
    )
    return BagMessage("tf", topic, stamp_ns, new("tf2_msgs/TFMessage", transforms=[link]))


def kimera_edge(a, b, value, kind, stamp_ns=0, robots=(0, 0)):
    return new(
        "pose_graph_tools_msgs/PoseGraphEdge",
        header=header(stamp_ns),
        key_from=a,
        key_to=b,
        robot_from=robots[0],
        robot_to=robots[1],
        type=kind,
        pose=pose(value),
        covariance=np.zeros(36),
    )


def kimera_graph(stamp_ns, edges, poses, start_ns=START_NS):
    nodes = [
        new(
            "pose_graph_tools_msgs/PoseGraphNode", header=header(start_ns + k * SECOND), robot_id=0, key=k, pose=pose(p)
        )
        for k, p in poses.items()
    ]
    return new("pose_graph_tools_msgs/PoseGraph", header=header(stamp_ns), nodes=nodes, edges=edges)


def kimera_messages(graph, start_ns=START_NS):
    """The incremental topic: the newest odometry with its two nodes, and each loop twice."""
    poses = graph.dead_reckoning()
    for key, edges in groupby(graph.edges, lambda edge: edge.newest):
        now = start_ns + key * SECOND
        step, *loops = (kimera_edge(e.key_from, e.key_to, e.pose, int(not e.odometry), now) for e in edges)
        message = kimera_graph(now, [step, *loops, *loops], {k: poses[k] for k in (key - 1, key)}, start_ns)
        yield BagMessage("kimera", "pose_graph_incremental", now, message)


def rtabmap_link(a, b, value, kind, information=None):
    flat = (np.eye(6) if information is None else information).ravel()
    return new("rtabmap_msgs/Link", from_id=a, to_id=b, type=kind, transform=transform(value), information=flat)


def rtabmap_graph(stamp_ns, links, poses):
    return new(
        "rtabmap_msgs/MapGraph",
        header=header(stamp_ns, "map"),
        map_to_odom=transform(next(iter(poses.values()))),
        poses_id=np.array(list(poses), np.int32),
        poses=[pose(p) for p in poses.values()],
        links=links,
    )


def rtabmap_messages(graph, every=8):
    """The whole graph, again and again. Its ids begin at 1."""
    poses = graph.dead_reckoning()
    for key in range(every, max(poses) + 1, every):
        links = [
            rtabmap_link(e.key_from + 1, e.key_to + 1, e.pose, int(not e.odometry), swap_blocks(e.information))
            for e in graph.head(key + 1).edges
        ]
        now = START_NS + key * SECOND
        yield BagMessage(
            "rtabmap", "mapGraph", now, rtabmap_graph(now, links, {k + 1: poses[k] for k in range(key + 1)})
        )


def write_bag(path, entries, storage="mcap", compression=()):
    """`storage` is mcap, sqlite3 or ros1. A message given as bytes is written as it is, on a topic already begun."""
    if storage == "ros1":
        path, types = path.with_suffix(".bag"), get_typestore(Stores.ROS1_NOETIC)
        types.register({name: fields for name, fields in TYPES.fielddefs.items() if name not in types.fielddefs})
        writer = rosbag1.Writer(path)
    else:
        types = TYPES
        writer = rosbag2.Writer(path, version=9, storage_plugin=rosbag2.StoragePlugin[storage.upper()])
    if compression:
        writer.set_compression(*compression)
    connections = {}
    with writer:
        for entry in entries:
            topic, data = "/" + entry.topic.lstrip("/"), entry.message
            if not isinstance(data, bytes):
                kind = data.__msgtype__
                if topic not in connections:
                    connections[topic] = writer.add_connection(topic, kind, typestore=types)
                is_ros1 = storage == "ros1"
                data = types.serialize_ros1(_as_ros1(data, types), kind) if is_ros1 else types.serialize_cdr(data, kind)
            writer.write(connections[topic], entry.recorded_ns, data)
    return path


def _as_ros1(value, types):
    if isinstance(value, list):
        return [_as_ros1(item, types) for item in value]
    if not dataclasses.is_dataclass(value):
        return value
    fields = {name: _as_ros1(getattr(value, name, 0), types) for name, _ in types.fielddefs[value.__msgtype__][1]}
    return types.types[value.__msgtype__](**fields)
