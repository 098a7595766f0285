"""`ros2 launch risam_ros risam.launch.py` where there is no `launch`, which has no wheel.

It does what the real one does with the few classes that our launch file uses, and starts the real executables.
"""

import runpy
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import yaml

LAUNCH_FILE = Path(__file__).parents[1] / "launch" / "risam.launch.py"


@dataclass(kw_only=True)
class Node:
    package: str
    executable: str
    namespace: str | None = None
    arguments: tuple = ()
    parameters: tuple = ()
    remappings: tuple = ()
    output: str = "log"
    on_exit: object = None

    def command(self, folder):
        words = [Path(sys.prefix, "lib", self.package, self.executable), *self.arguments, "--ros-args"]
        words += ["-r", f"__ns:=/{self.namespace.lstrip('/')}"] if self.namespace else []
        for source in self.parameters:
            if isinstance(source, dict):
                with tempfile.NamedTemporaryFile("w", dir=folder, delete=False) as file:
                    yaml.safe_dump({"/**": {"ros__parameters": source}}, file)
            words += ["--params-file", file.name if isinstance(source, dict) else source]
        return words + [word for old, new in self.remappings for word in ("-r", f"{old}:={new}")]


@dataclass
class DeclareLaunchArgument:
    name: str
    default_value: str
    description: str

    def execute(self, context):
        context.setdefault(self.name, self.default_value)
        return []


@dataclass
class OpaqueFunction:
    function: object

    def execute(self, context):
        return self.function(context)


@dataclass
class LaunchConfiguration:
    name: str

    def perform(self, context):
        return context[self.name]


@dataclass
class IfCondition:
    text: str

    def evaluate(self, context):
        return {"true": True, "1": True, "false": False, "0": False}[self.text.lower()]


MODULES = {
    "launch": {"LaunchDescription": list},
    "launch.actions": {
        "DeclareLaunchArgument": DeclareLaunchArgument,
        "OpaqueFunction": OpaqueFunction,
        "Shutdown": object,
    },
    "launch.conditions": {"IfCondition": IfCondition},
    "launch.substitutions": {"LaunchConfiguration": LaunchConfiguration},
    "launch_ros.actions": {"Node": Node},
}


def main(arguments):
    for name, members in MODULES.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(members)
    context = dict(argument.split(":=", 1) for argument in arguments)
    actions = runpy.run_path(str(LAUNCH_FILE))["generate_launch_description"]()
    nodes = [node for action in actions for node in action.execute(context)]
    signal.signal(signal.SIGINT, lambda *_: None)  # The whole process group gets it.
    with tempfile.TemporaryDirectory() as folder:
        processes = [(node, subprocess.Popen(node.command(folder))) for node in nodes]
        statuses = [process.wait() for node, process in processes if node.on_exit]
        for _, process in processes:
            process.send_signal(signal.SIGINT)
            process.wait()
    return max(statuses)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
