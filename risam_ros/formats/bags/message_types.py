"""The message types that are read from bags, and their definitions for bags that carry none."""

import re
from functools import cache, lru_cache

from rosbags.typesys import Stores, get_types_from_idl, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

INITIAL_POSE_TYPE = "geometry_msgs/msg/PoseWithCovarianceStamped"
POSE_TYPES = ("geometry_msgs/msg/PoseStamped", INITIAL_POSE_TYPE)
LIVOX_TYPES = tuple(f"livox_{name}/msg/CustomMsg" for name in ("ros_driver2", "ros_driver", "interfaces"))
ROLES = {
    "nav_msgs/msg/Odometry": "odom",
    **dict.fromkeys(POSE_TYPES, "odom"),
    "risam_ros/msg/LoopClosure": "loop_closure",
    "risam_ros/msg/Edge": "edge",
    "sensor_msgs/msg/NavSatFix": "fix",
    "sensor_msgs/msg/PointCloud2": "cloud",
    "sensor_msgs/msg/LaserScan": "cloud",
    **dict.fromkeys(LIVOX_TYPES, "cloud"),
    "pose_graph_tools_msgs/msg/PoseGraph": "kimera",
    "pose_graph_tools/msg/PoseGraph": "kimera",
    "rtabmap_msgs/msg/MapGraph": "rtabmap",
    "rtabmap_ros/msg/MapGraph": "rtabmap",
    "tf2_msgs/msg/TFMessage": "tf",
    "tf/msg/tfMessage": "tf",
}
"""What each type of message is to the back end."""
_RENAMED_PACKAGES = {"pose_graph_tools": "pose_graph_tools_msgs", "rtabmap_ros": "rtabmap_msgs"}

# SQLite bags from before ROS 2 Iron name their types and do not define them. Constants take no room on the wire.
_FIELDS = {
    "risam_ros/msg/LoopClosure": "std_msgs/Header header; builtin_interfaces/Time from_stamp; "
    "builtin_interfaces/Time to_stamp; geometry_msgs/PoseWithCovariance pose",
    "risam_ros/msg/Edge": "std_msgs/Header header; uint8 type; uint64 key_from; uint64 key_to; "
    "geometry_msgs/PoseWithCovariance pose",
    "pose_graph_tools_msgs/msg/PoseGraph": "std_msgs/Header header; PoseGraphNode[] nodes; PoseGraphEdge[] edges",
    "pose_graph_tools_msgs/msg/PoseGraphNode": "std_msgs/Header header; int32 robot_id; uint64 key; "
    "geometry_msgs/Pose pose",
    "pose_graph_tools_msgs/msg/PoseGraphEdge": "std_msgs/Header header; uint64 key_from; uint64 key_to; "
    "int32 robot_from; int32 robot_to; int32 type; geometry_msgs/Pose pose; float64[36] covariance",
    "rtabmap_msgs/msg/MapGraph": "std_msgs/Header header; geometry_msgs/Transform map_to_odom; int32[] poses_id; "
    "geometry_msgs/Pose[] poses; Link[] links",
    "rtabmap_msgs/msg/Link": "int32 from_id; int32 to_id; int32 type; geometry_msgs/Transform transform; "
    "float64[36] information",
}
for _name in LIVOX_TYPES:
    _FIELDS[_name] = "std_msgs/Header header; uint64 timebase; uint32 point_num; uint8 lidar_id; uint8[3] rsvd; "
    _FIELDS[_name] += "CustomPoint[] points"
    _FIELDS[_name.replace("CustomMsg", "CustomPoint")] = (
        "uint32 offset_time; float32 x; float32 y; float32 z; uint8 reflectivity; uint8 tag; uint8 line"
    )


@cache
def known_types() -> Typestore:
    """The standard ROS 2 messages, ours, and the adapters'."""
    store = get_typestore(Stores.ROS2_HUMBLE)
    for name, fields in _FIELDS.items():
        store.register(get_types_from_msg(fields.replace("; ", "\n"), name))
    return store


@lru_cache(64)
def types_of(message_type: str, definition: str, encoding: str) -> Typestore:
    """The types of one topic alone, so that an odd definition elsewhere in the bag does no harm."""
    if encoding not in ("ros1msg", "ros2msg", "ros2idl", "omgidl") or not definition.strip():
        return known_types()
    if encoding.endswith("msg"):
        types = get_types_from_msg(definition, message_type)
    else:
        types = {}
        for part in filter(str.strip, definition.split("=" * 80 + "\n")):
            types.update(get_types_from_idl(part.partition("\n")[2] if part.startswith("IDL: ") else part))
    for name, (constants, fields) in types.items():
        # RTAB-Map's fields are in camel case in ROS 1. Names are not on the wire, so they can be changed.
        fields = [(re.sub("(?<=[a-z])([A-Z])", r"_\1", field).lower(), kind) for field, kind in fields]
        types[name] = constants, fields
        package, _, rest = name.partition("/")
        expected = known_types().fielddefs.get(f"{_RENAMED_PACKAGES.get(package, package)}/{rest}", ((), ()))[1]
        if missing := dict(expected).keys() - dict(fields).keys():
            raise ValueError(f"its {name} is of another version, with no {', '.join(sorted(missing))}")
    store = get_typestore(Stores.EMPTY)
    store.register(types)
    return store
