import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import gtsam
import numpy as np
import pytest
from formats.bags.samples import (
    START_NS,
    TYPES,
    header,
    kimera_messages,
    new,
    rtabmap_messages,
    tf,
    transform,
    write_bag,
)
from formats.graphs.samples import laps
from rosbags import rosbag1
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from risam_ros.formats import FileError
from risam_ros.formats.bags.front_end import as_edges, graph_messages, to_cdr
from risam_ros.formats.bags.reader import Bag, BagMessage
from risam_ros.formats.kinds import kind_of
from risam_ros.mapping import Settings
from risam_ros.mapping.intake.messages import odometry_from

GRAPH = laps(planar=False, count=2)[0]
ENTRIES = list(graph_messages(GRAPH, START_NS))
MESSAGES = Path(__file__).parents[3] / "msg"


def on(topic, role="odom"):
    return [replace(entry, topic=topic) for entry in ENTRIES if entry.role == role]


def topics_of(path, **chosen):
    with Bag(path) as bag:
        return bag.find_topics(chosen)


def wire(entries):
    return sorted(
        (entry.role, entry.recorded_ns, to_cdr(entry.message, entry.message.__msgtype__)) for entry in entries
    )


def assert_holds(path, entries):
    assert kind_of(path) == "bag"
    with Bag(path) as bag:
        topics = bag.find_topics({})
        assert bag.count(topics) == len(entries)
        assert wire(bag.messages(topics)) == wire(entries)


@pytest.mark.parametrize("storage", ["mcap", "sqlite3", "ros1"])
def test_every_kind_of_bag_gives_back_what_was_recorded(tmp_path, storage):
    entries = [tf("/tf_static", START_NS, "base_link", "camera", gtsam.Pose3()), *ENTRIES]
    assert_holds(write_bag(tmp_path / "run", entries, storage), entries)


@pytest.mark.parametrize(("storage", "suffix"), [("mcap", ".mcap"), ("sqlite3", ".db3")])
def test_a_bag_opens_by_any_of_its_files_and_without_its_metadata(tmp_path, storage, suffix):
    path = write_bag(tmp_path / "run", ENTRIES, storage)
    assert_holds(path / "metadata.yaml", ENTRIES)
    assert_holds(next(path.glob(f"*{suffix}")), ENTRIES)
    (path / "metadata.yaml").unlink()
    assert_holds(path, ENTRIES)


def test_a_remapping_chooses_among_several_candidates_and_is_no_error_if_it_names_none(tmp_path):
    with Bag(write_bag(tmp_path / "two", [*on("/wheels"), *on("/lidar")])) as bag:
        assert bag.find_topics({}, {"odom": "lidar"}) == {"/lidar": "odom"}
    with Bag(write_bag(tmp_path / "one", on("/wheels"))) as bag:
        assert bag.find_topics({}, {"odom": "lidar"}) == {"/wheels": "odom"}


@pytest.mark.parametrize("entries", [ENTRIES, list(kimera_messages(GRAPH)), list(rtabmap_messages(GRAPH))])
def test_a_bag_from_before_bags_held_definitions_reads(tmp_path, entries):
    path = write_bag(tmp_path / "run", entries, "sqlite3")
    with closing(sqlite3.connect(next(path.glob("*.db3")))) as db, db:
        db.execute("DROP TABLE message_definitions")
        db.execute("UPDATE schema SET schema_version = 3")
    assert_holds(path, entries)


@pytest.mark.parametrize("name", ["LoopClosure", "Edge"])
def test_the_definitions_for_such_bags_are_those_of_our_messages(name):
    kind = f"risam_ros/msg/{name}"
    assert TYPES.fielddefs[kind][1] == get_types_from_msg((MESSAGES / f"{name}.msg").read_text(), kind)[kind][1]


def ros1_bag(path, topic, definitions, make):
    types = get_typestore(Stores.ROS1_NOETIC)
    for name, fields in definitions.items():
        types.register(get_types_from_msg(fields.replace("; ", "\n"), name))
    message = make(types.types, types.types["std_msgs/msg/Header"](0, header().stamp, ""))
    with rosbag1.Writer(path) as writer:
        connection = writer.add_connection(topic, message.__msgtype__, typestore=types)
        writer.write(connection, START_NS, types.serialize_ros1(message, message.__msgtype__))
    return path


@pytest.mark.parametrize("package", ["rtabmap_msgs", "rtabmap_ros"])
def test_rtabmaps_ros1_field_names_read_like_its_ros2_ones(tmp_path, package):
    link, graph, step = f"{package}/msg/Link", f"{package}/msg/MapGraph", transform(GRAPH.edges[0].pose)
    definitions = {
        link: "int32 fromId; int32 toId; int32 type; geometry_msgs/Transform transform; float64[36] information",
        graph: "Header header; geometry_msgs/Transform mapToOdom; int32[] posesId; geometry_msgs/Pose[] poses; "
        "Link[] links",
    }

    def make(types, header):
        return types[graph](header, step, np.zeros(0, np.int32), [], [types[link](7, 8, 0, step, np.zeros(36))])

    with Bag(ros1_bag(tmp_path / "run.bag", "/mapGraph", definitions, make)) as bag:
        (edge,) = as_edges(bag.messages(bag.find_topics({})))
    assert (edge.message.key_from, edge.message.key_to) == (7, 8)
    assert edge.message.pose.pose.position.x == step.translation.x


def test_a_message_of_another_version_names_the_fields_it_lacks(tmp_path):
    kind = "pose_graph_tools/msg/PoseGraph"
    path = ros1_bag(tmp_path / "run.bag", "/graph", {kind: "Header header"}, lambda types, header: types[kind](header))
    with pytest.raises(FileError, match=r"/graph cannot be read: .* with no edges, nodes"), Bag(path) as bag:
        list(bag.messages(bag.find_topics({})))


def test_a_bag_with_idl_definitions_reads(tmp_path):
    def struct(package, name, fields):
        typedef = "typedef double double__36[36]; " * ("double__36" in fields)
        body = f"module {package} {{ module msg {{ {typedef}struct {name} {{ {fields} }}; }}; }};"
        return f"{'=' * 80}\nIDL: {package}/msg/{name}\n{body}\n"

    def idl(kind):
        node, detail = kind
        if node.name == "ARRAY":
            return f"double__{detail[1]}"
        base = {"float64": "double"}.get(detail[0], detail[0])
        return detail.replace("/", "::") if node.name == "NAME" else base

    names = re.findall(r"MSG: (\w+)/(\w+)", TYPES.generate_msgdef("nav_msgs/msg/Odometry", ros_version=2)[0])
    text = ""
    for package, name in [("nav_msgs", "Odometry"), *names]:
        fields = TYPES.fielddefs[f"{package}/msg/{name}"][1]
        text += struct(package, name, " ".join(f"{idl(kind)} {field};" for field, kind in fields))
    path = write_bag(tmp_path / "run", on("/odom"), "sqlite3")
    with closing(sqlite3.connect(next(path.glob("*.db3")))) as db, db:
        db.execute("UPDATE message_definitions SET encoding = 'ros2idl', encoded_message_definition = ?", (text,))
    assert_holds(path, on("/odom"))


def test_topics_are_found_by_their_type(tmp_path):
    chatter = BagMessage("", "/odom", START_NS, new("std_msgs/Header", stamp=header().stamp, frame_id="hello"))
    path = write_bag(tmp_path / "run", [chatter, *on("/lio/pose"), *on("/places", "loop_closure")])
    assert topics_of(path) == {"/lio/pose": "odom", "/places": "loop_closure"}
    assert topics_of(path, loop_closure="none") == {"/lio/pose": "odom"}


def test_several_candidates_are_listed_and_one_can_be_chosen(tmp_path):
    path = write_bag(tmp_path / "run", [*on("/wheel/odom"), *on("/lidar/odom")])
    with pytest.raises(FileError, match=r"(?s)--odom TOPIC.*/lidar/odom \(49 messages\).*/wheel/odom"):
        topics_of(path)
    assert topics_of(path, odom="wheel/odom") == {"/wheel/odom": "odom"}
    with pytest.raises(FileError, match=r"(?s)no topic /typo .*/lidar/odom"):
        topics_of(path, odom="/typo")


def test_the_nodes_own_output_is_no_candidate(tmp_path):
    kind = "risam_ros/msg/LoopStatus"
    TYPES.register(get_types_from_msg((MESSAGES / "LoopStatus.msg").read_text(), kind))
    stamp = header().stamp
    status = TYPES.types[kind](header(), 0, 0, stamp, stamp, 0, 0, 0, True, 0.0, "")
    entries = [*on("/odom"), *on("/risam/odometry"), BagMessage("", "/risam/loop_status", START_NS, status)]
    assert topics_of(write_bag(tmp_path / "run", entries)) == {"/odom": "odom"}


def test_a_front_ends_graph_is_preferred_to_its_odometry_unless_that_is_asked_for(tmp_path):
    path = write_bag(tmp_path / "run", [*on("/odom"), *rtabmap_messages(GRAPH)])
    assert topics_of(path) == {"/mapGraph": "rtabmap"}
    assert topics_of(path, odom="/odom") == topics_of(path, rtabmap="none") == {"/odom": "odom"}


def test_a_bag_with_no_odometry_lists_what_it_has(tmp_path):
    with pytest.raises(FileError, match=r"(?s)no odometry.*/loops \[risam_ros/msg/LoopClosure\]"):
        topics_of(write_bag(tmp_path / "run", on("/loops", "loop_closure")))


def test_a_damaged_message_is_skipped_and_counted(tmp_path):
    entries = on("/odom")
    entries[5] = replace(entries[5], message=b"\0\1\0\0short")
    with Bag(write_bag(tmp_path / "run", entries)) as bag:
        assert len(list(bag.messages(bag.find_topics({})))) == len(entries) - 1
    assert bag.warnings() == ["/odom: skipped 1 messages that cannot be decoded"]


def as_poses(topic, kind="PoseStamped", frame="odom"):
    def pose(message):
        stamped = replace(message.header, frame_id=frame)
        return new(f"geometry_msgs/{kind}", header=stamped, pose=message.pose if "Cov" in kind else message.pose.pose)

    return [replace(entry, message=pose(entry.message)) for entry in on(topic)]


def as_tf(parent, child, invert=False):
    poses = GRAPH.dead_reckoning().values()
    return [
        tf("/tf", entry.recorded_ns, parent, child, pose.inverse() if invert else pose)
        for entry, pose in zip(on(""), poses, strict=True)
    ]


WHEEL = [tf("/tf", START_NS + n, "base_link", "wheel", gtsam.Pose3(gtsam.Rot3.Pitch(n), [0, 1, 0])) for n in range(5)]
CORRECTION = [tf("/tf", START_NS + n, "map", "odom", gtsam.Pose3(gtsam.Rot3(), [n, 0, 0])) for n in range(5)]
ODOMETRY_FORMS = {
    "PoseStamped": [*as_poses("/vio/pose"), *as_poses("/goal_pose")[:3], *WHEEL],
    "PoseWithCovarianceStamped": as_poses("/ekf/pose", "PoseWithCovarianceStamped"),
    "Odometry beside poses": [*on("/odom"), *as_poses("/amcl_pose")[:9]],
    "TF": [*as_tf("odom", "base_footprint"), *WHEEL, *CORRECTION, *as_poses("/amcl_pose", frame="map")[:9]],
    "TF with other names": [*as_tf("/camera_init", "/body"), *WHEEL],
    "TF upside down": as_tf("lidar", "odom_lidar", invert=True),
}


def positions_in(path, chosen=(), **parameters):
    with Bag(path) as bag:
        entries = bag.messages(bag.find_topics(dict(chosen), settings=Settings(**parameters)))
        return [odometry_from(entry.message).pose[:3] for entry in entries if entry.role == "odom"]


@pytest.mark.parametrize("form", ODOMETRY_FORMS)
def test_odometry_in_any_form_is_found_unasked(tmp_path, form):
    path = write_bag(tmp_path / "run", sorted(ODOMETRY_FORMS[form], key=lambda entry: entry.recorded_ns))
    np.testing.assert_allclose(
        positions_in(path), [p.translation() for p in GRAPH.dead_reckoning().values()], atol=1e-9
    )


def test_of_two_robots_in_tf_one_must_be_chosen(tmp_path):
    path = write_bag(tmp_path / "run", [*as_tf("a/odom", "a/base"), *as_tf("b/odom", "b/base")[:7], *on("/odom")[:3]])
    with pytest.raises(FileError, match=r"odometry\.tf_frame.*a/odom -> a/base, b/odom -> b/base"):
        positions_in(path, {"odom": "/tf"})
    assert len(positions_in(path, odometry_tf_frame="b/odom")) == 7
    assert len(positions_in(path)) == 3
