"""What follows `--ros-args`. `ros2 run` and launch append it to any executable."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

_LOGGING = ("--log-level", "--log-config-file", "--log-file-name", "-e", "--enclave")
_WITH_A_VALUE = ("-p", "--param", "--params-file", "-r", "--remap", *_LOGGING)
_SWITCHES = tuple(
    f"--{verb}-{log}-logs" for verb in ("enable", "disable") for log in ("rosout", "stdout", "external-lib")
)


@dataclass
class RosArguments:
    parameters: list[str | Path] = field(default_factory=list)
    """Each `name:=value` and each file, in order."""
    remappings: dict[str, str] = field(default_factory=dict)
    for_a_node: list[str] = field(default_factory=list)
    """What means something only to a running node: its name, its namespace and its logging."""


def split_ros_arguments(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """The program's own arguments, and ROS's. Those run from each `--ros-args` to a `--` or the end."""
    own, ros, inside = list[str](), list[str](), False
    for argument in argv:
        inside = inside or argument == "--ros-args"
        (ros if inside else own).append(argument)
        inside = inside and argument != "--"
    return own, ros


def parse_ros_arguments(ros_args: Sequence[str], strict: bool = True) -> RosArguments:
    """Raises `ValueError` for what ROS would refuse. Unless `strict`, unknown flags are left for ROS to judge."""
    parsed, words = RosArguments(), iter(ros_args)
    for flag in words:
        if flag in _SWITCHES:
            parsed.for_a_node.append(flag)
        elif flag in _WITH_A_VALUE:
            if (value := next(words, None)) is None:
                raise ValueError(f"{flag} needs a value")
            _add(parsed, flag, value)
        elif strict and flag not in ("--ros-args", "--", ""):
            raise ValueError(f"ROS has no argument {flag!r}; put this command's own before --ros-args")
    return parsed


def _add(parsed: RosArguments, flag: str, value: str) -> None:
    name, assigns, target = value.partition(":=")
    name = name.removeprefix("risam:")
    if flag == "--params-file":
        parsed.parameters.append(Path(value))
    elif flag in _LOGGING or name.rpartition(":")[2].startswith("__") or name == "use_sim_time":
        parsed.for_a_node.append(f"{flag} {value}")
    elif not assigns:
        raise ValueError(f"{flag} takes name:=value, not {value!r}")
    elif flag in ("-p", "--param"):
        parsed.parameters.append(f"{name}:={target}")
    else:
        parsed.remappings[name] = target
