"""Where the executables start. Nothing of ROS is imported until its libraries can be found."""

import os
import sys
from importlib import import_module, metadata, util
from pathlib import Path

NO_ROS = (
    "This copy of risam_ros has no {missing}, so it can work on files but cannot run or talk to a node. "
    "In a ROS 2 workspace, build it with colcon and source install/setup.sh. Without ROS, on x86-64 Linux, "
    "install it with pip from a shell where neither ROS_DISTRO nor RISAM_ROS_DISTRO is set."
)


def node() -> int | None:
    """`risam_node`."""
    return _run("risam_ros.ros.node.main")


def scan_node() -> int | None:
    """`risam_scan_node`."""
    return _run("risam_ros.ros.scan_node.main")


def command() -> int | None:
    """`risam`."""
    return _run("risam_ros.cli.main")


def _run(module: str) -> int | None:
    _find_wheel_libraries()
    try:
        status: int | None = import_module(module).main()
    except ModuleNotFoundError:
        if util.find_spec("rclpy") is None:
            sys.exit(NO_ROS.format(missing="rclpy"))
        if util.find_spec("risam_ros.msg") is None:
            sys.exit(NO_ROS.format(missing="generated messages"))
        raise
    return status


def _find_wheel_libraries() -> None:
    """Start again with the ROS wheels' libraries on the loader's path, unless they are there already.

    The wheels' own start-up hook looks only under sys.prefix, which misses `pip install --user`, and it does
    nothing when a parent process in another environment has run it.
    """
    try:
        site = Path(str(metadata.distribution("ros-rclpy").locate_file(""))).resolve()
    except metadata.PackageNotFoundError:
        return
    prefix = site.parents[2]
    os.environ.setdefault("AMENT_PREFIX_PATH", str(prefix))
    known = [path for path in os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep) if path]
    if (prefix / "lib").resolve() not in [Path(path).resolve() for path in known]:
        wheels = [str(path) for path in (prefix / "lib", *site.glob("ros_*.libs"))]
        changes = {"LD_LIBRARY_PATH": os.pathsep.join(wheels + known), "_ROS_WHEELS_BOOTSTRAP_COMPLETE": "1"}
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], {**os.environ, **changes})
