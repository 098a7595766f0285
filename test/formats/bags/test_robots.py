"""Bags of several robots that use the same frame names, each on TF topics of its own."""

from dataclasses import replace

import gtsam
import pytest
from formats.bags.samples import tf, write_bag
from mapping import robot
from offline.drive import BODY_FROM_LIDAR, LANDMARKS, odometry_entry, read_ply, scan_entry

from risam_ros.cli.main import main
from risam_ros.formats import FileError
from risam_ros.formats.bags.reader import TF_ODOMETRY, Bag
from risam_ros.mapping.model.geometry import to_pose3

MESSAGES = robot.odometry(30, drift=0)


def moving(topic):
    return [tf(topic, m.stamp_ns, "odom", "base_link", to_pose3(m.pose)) for m in MESSAGES]


def static(topic, mount=BODY_FROM_LIDAR):
    return [tf(topic, robot.stamp(0), "base_link", "lidar", mount)]


def wheels(topic):
    return [replace(odometry_entry(message), topic=topic) for message in MESSAGES]


def topics_of(path, entries, **chosen):
    with Bag(path if path.exists() else write_bag(path, entries)) as bag:
        return bag.find_topics(chosen, with_transforms=True)


def test_odometry_in_the_tf_of_two_robots_must_be_chosen(tmp_path):
    entries = [entry for name in "ab" for entry in (*moving(f"/{name}/tf"), *static(f"/{name}/tf_static"))]
    with pytest.raises(FileError, match=r"(?s)--tf TOPIC.*/a/tf .*/b/tf "):
        topics_of(tmp_path / "bag", entries)
    for chosen in ({"tf": "/b/tf"}, {"odom": "b/tf"}):
        assert topics_of(tmp_path / "bag", entries, **chosen) == {"/b/tf": TF_ODOMETRY, "/b/tf_static": "tf"}


@pytest.mark.parametrize(
    ("odom", "present", "read"),
    [
        ("/a/wheels/odom", ["/a/tf", "/a/tf_static", "/ab/tf", "/tf"], ["/a/tf", "/a/tf_static"]),
        ("/a/odom", ["/a/tf", "/b/tf_static", "/tf_static"], ["/a/tf", "/tf_static"]),
        ("/odom", ["/robot/tf"], ["/robot/tf"]),
        ("/a/odom", ["/b/tf"], []),
    ],
)
def test_only_the_tf_nearest_to_the_odometry_is_read(odom, present, read, tmp_path):
    entries = [*wheels(odom), *wheels("/b/odom"), *(entry for topic in present for entry in static(topic))]
    assert topics_of(tmp_path / "bag", entries, odom=odom) == {odom: "odom", **dict.fromkeys(read, "tf")}


def test_a_cloud_takes_its_own_robots_mount(tmp_path):
    mounts = *static("/a/tf_static"), *static("/b/tf_static", gtsam.Pose3())
    bag = write_bag(tmp_path / "bag", [*mounts, *wheels("/a/odom"), scan_entry(20)])
    assert main(["solve", str(bag), "-o", str(tmp_path), "--cloud", "points"]) == 0
    points = read_ply(tmp_path / "cloud.ply")
    assert points[points[:, 3].argsort(), :3] == pytest.approx(LANDMARKS, abs=1e-3)
