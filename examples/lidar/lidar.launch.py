"""Starts the lidar front end and risam. It takes the arguments of risam.launch.py too."""

from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

ARGUMENTS = {
    "points_topic": ("points", "The lidar's sensor_msgs/PointCloud2."),
    "max_range": ("100.0", "The lidar's useful range in metres, and the length of a local map."),
    "voxel_size": ("1.0", "KISS-ICP's voxel in metres. Indoors, about a hundredth of the range."),
}


def generate_launch_description():
    declared = [DeclareLaunchArgument(name, default_value=v, description=d) for name, (v, d) in ARGUMENTS.items()]
    risam = IncludeLaunchDescription(str(Path(get_package_share_directory("risam_ros"), "launch", "risam.launch.py")))
    lengths = {
        name: ParameterValue(LaunchConfiguration(name), value_type=float) for name in ("max_range", "voxel_size")
    }
    front_end = Node(
        executable=str(Path(__file__).resolve().with_name("lidar_node.py")),
        namespace=LaunchConfiguration("namespace"),
        parameters=[lengths],
        remappings=[(topic, LaunchConfiguration(f"{topic}_topic")) for topic in ("points", "odom", "loop_closure")],
        output="screen",
    )
    return LaunchDescription([*declared, risam, front_end])
