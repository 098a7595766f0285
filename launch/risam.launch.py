"""Starts the risam node and, on request, RViz and a replay. `--show-args` lists the arguments."""

from pathlib import Path
from tempfile import NamedTemporaryFile

import yaml
from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

TOPICS = {
    "odom": "The front end's nav_msgs/Odometry, PoseStamped or PoseWithCovarianceStamped.",
    "loop_closure": "Loops between two times, as risam_ros/LoopClosure.",
    "edge": "Odometry and loops between numbered keyframes, as risam_ros/Edge.",
    "fix": "GNSS, as sensor_msgs/NavSatFix.",
}
ARGUMENTS = {
    **{f"{topic}_topic": (topic, meaning) for topic, meaning in TOPICS.items()},
    "scan_topic": ("", "A LaserScan, PointCloud2 or Livox topic to find loops in, and to make a grid of."),
    "localise": ("", "With scan_topic: make no map, and find the robot in the one saved in this directory."),
    "namespace": ("", "The namespace of everything started, and of topics given without a leading slash."),
    "namespaced_tf": ("false", "Use the namespace's own tf and tf_static, as Nav2 does, and not the global ones."),
    "params_file": ("", "A parameter file for the node. What it leaves out keeps its default."),
    "algorithm": ("", "default, or paper for riSAM as published. Unless given, as params_file says."),
    "use_sim_time": ("", "true or false: take the time from /clock. Unless given, true with a bag."),
    "rviz": ("false", "Also start RViz."),
    "bag": ("", "A bag or a graph file to play into the node."),
}


def existing(name, value):
    path = Path(value).expanduser().absolute()
    if not path.exists():
        # launch_ros only warns of a missing parameter file, and the robot would drive on with the defaults.
        raise FileNotFoundError(f"{name}:={value}: there is no {path}")
    return str(path)


def overriding(params_file, values):
    """A parameter file that gives `values` under every node name that `params_file` uses.

    rcl merges parameters by node name and not by file, so a file's `risam:` would beat a later `/**`.
    """

    def replaced(blocks):
        if not isinstance(blocks, dict):
            raise ValueError(f"params_file:={params_file}: parameters belong under a node's name and ros__parameters")
        return {name: dict(values) if name == "ros__parameters" else replaced(inner) for name, inner in blocks.items()}

    # BaseLoader leaves names as text, as rcl does.
    blocks = yaml.load(Path(params_file).read_bytes(), yaml.BaseLoader)
    with NamedTemporaryFile("w", prefix="launch_params_", delete=False) as file:
        yaml.safe_dump(replaced(blocks), file)
    return file.name


def nodes(context):
    given = {name: LaunchConfiguration(name).perform(context) for name in ARGUMENTS}
    bag = given["bag"] and existing("bag", given["bag"])
    files = [existing("params_file", given["params_file"])] if given["params_file"] else []
    sim_time = IfCondition(given["use_sim_time"]).evaluate(context) if given["use_sim_time"] else bool(bag)
    clock = [{"use_sim_time": sim_time}] if given["use_sim_time"] or bag else []
    # A replay can outrun a best-effort subscription.
    replay = [{"odometry.reliable": True}] if bag else []
    chosen = clock + ([{"algorithm": given["algorithm"]}] if given["algorithm"] else [])
    scans = given["scan_topic"]
    if given["localise"] and not scans:
        raise ValueError("localise:= needs scan_topic:=")
    chosen += [{"localise": existing("localise", given["localise"])}] if given["localise"] else []
    has_own_tf = IfCondition(given["namespaced_tf"]).evaluate(context)
    own_tf = [("/tf", "tf"), ("/tf_static", "tf_static")] if has_own_tf else []
    common = {
        "namespace": given["namespace"] or None,
        "remappings": [(topic, given[f"{topic}_topic"]) for topic in (*TOPICS, *["scan"] * bool(scans))] + own_tf,
        "output": "screen",
    }

    parameters = replay + files + chosen + [overriding(file, values) for file in files for values in chosen]
    # The scan node starts the back end itself, once the first scan has shown whether the map is planar.
    executable = "risam_scan_node" if scans else "risam_node"
    actions = [Node(package="risam_ros", executable=executable, parameters=parameters, on_exit=Shutdown(), **common)]
    if bag:
        arguments = ["play", bag, *(["--clock"] if sim_time else []), *(["--scan", scans] if scans else [])]
        actions.append(Node(package="risam_ros", executable="risam", arguments=arguments, **common))
    if IfCondition(given["rviz"]).evaluate(context):
        view = Path(get_package_share_directory("risam_ros"), "config", "risam.rviz")
        actions.append(
            Node(package="rviz2", executable="rviz2", arguments=["-d", str(view)], parameters=clock, **common)
        )
    return actions


def generate_launch_description():
    declared = [DeclareLaunchArgument(name, default_value=v, description=d) for name, (v, d) in ARGUMENTS.items()]
    return LaunchDescription([*declared, OpaqueFunction(function=nodes)])
