import pytest
import rclpy

from risam_ros.ros.node.arguments import ros_command_line


@pytest.mark.parametrize(
    "line",
    [
        "-p planar:=true -r odom:=/wheel",
        "odom:=/wheel --param planar:=true --ros-args",
        "--ros-args -p planar:=true -- -r odom:=/wheel",
        "--ros-args -r odom:=/wheel --ros-args -p planar:=true",
    ],
)
def test_parameters_and_remappings_reach_ros_on_either_side_of_ros_args(line):
    context = rclpy.Context()
    context.init(ros_command_line(line.split()), initialize_logging=False)
    node = rclpy.create_node("risam", context=context, start_parameter_services=False)
    try:
        assert node.declare_parameter("planar", False).value and node.resolve_topic_name("odom") == "/wheel"
    finally:
        node.destroy_node()
        context.shutdown()


@pytest.mark.parametrize(
    ("line", "status", "phrase"),
    [
        ("--help", 0, "keyframe.distance (0.5)"),
        ("--ros-args -h", 0, "usage: risam_node"),
        ("--planar", 2, "unrecognized arguments: --planar"),
        ("my.yaml", 2, "unrecognized arguments: my.yaml"),
        ("planar:=true", 2, "write -p planar:=true"),
        ("--ros-args -r planar:=true", 2, "write -p planar:=true"),
    ],
)
def test_help_and_arguments_that_would_do_nothing_start_no_node(capsys, line, status, phrase):
    with pytest.raises(SystemExit) as stop:
        ros_command_line(line.split())
    assert stop.value.code == status and phrase in "".join(capsys.readouterr())
