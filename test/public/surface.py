"""Lists what is public, one fact on each line, so that an addition adds lines and changes none.

After adding something public, run `python test/public/surface.py`. It adds to listing.txt and removes nothing.
"""

import argparse
import ast
import dataclasses
import enum
import importlib
import inspect
import os
import typing
from contextlib import ExitStack, contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[2]
LISTING = Path(__file__).with_name("listing.txt")


def python():
    for package in ("risam_ros", "risam_ros.mapping", "risam_ros.formats"):
        module = importlib.import_module(package)
        for name in module.__all__:
            value, name = getattr(module, name), f"{package}.{name}"
            yield name
            if inspect.isfunction(value):
                yield from _signature(name, value)
            elif inspect.isclass(value) and not typing.get_origin(value):
                yield from _members(name, value)


def _members(name, kind):
    yield from (f"{name} is a {base.__name__}" for base in kind.__mro__[1:] if issubclass(base, Exception))
    if issubclass(kind, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in kind)
        return
    if not issubclass(kind, Exception):
        yield from _signature(name, kind)
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind) if not field.name.startswith("_"))
    ours = [base for base in kind.__mro__ if base.__module__.startswith("risam_ros")]
    for member in {member for base in ours for member in vars(base) if not member.startswith("_")}:
        yield f"{name}.{member}"
        if inspect.isroutine(getattr(kind, member)):
            yield from _signature(f"{name}.{member}", getattr(kind, member))


def _signature(name, function):
    arguments = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    yield f"{name}() requires ({', '.join(each.name for each in arguments if each.default is each.empty)})"
    for position, each in enumerate(arguments):
        place = "keyword" if each.kind is each.KEYWORD_ONLY else f"{each.kind.description} {position}"
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}() takes {each.name}{default}, {place}"


def commands():
    from risam_ros.cli.main import COMMANDS

    for name in COMMANDS:
        parser = argparse.ArgumentParser(add_help=False)
        importlib.import_module(f"risam_ros.cli.{name}").add_arguments(parser)
        yield from _flags(f"risam {name}", parser)


def _flags(command, parser):
    required = [(action.option_strings or [action.dest])[-1] for action in parser._actions if action.required]
    yield f"{command} requires ({', '.join(required)})"
    for action in parser._actions:
        for flag in action.option_strings or [action.dest]:
            yield f"{command} {flag} takes {1 if action.nargs is None else action.nargs}"
            yield from (f"{command} {flag} may be {choice}" for choice in action.choices or ())
        if isinstance(action, argparse._SubParsersAction):
            for name, subparser in action.choices.items():
                yield from _flags(f"{command} {name}", subparser)


def launch():
    """From the file's constants, since `launch` itself can be imported only in a ROS workspace."""
    tree, constants = ast.parse((ROOT / "launch" / "risam.launch.py").read_text()), {}
    tree.body = [statement for statement in tree.body if isinstance(statement, ast.Assign)]
    exec(compile(tree, "risam.launch.py", "exec"), constants)
    yield from (f"{name} = {default!r}" for name, (default, _) in constants["ARGUMENTS"].items())


@contextmanager
def _plain_node(name):
    """A node, what rclpy has given it, and a stack for what has to be closed before it."""
    import rclpy

    with ExitStack() as cleanup:
        rclpy.init(args=[])
        cleanup.callback(rclpy.shutdown)
        plain = rclpy.create_node(name, start_parameter_services=False)
        cleanup.callback(plain.destroy_node)
        yield plain, {*plain.publishers, *plain.services, *plain.get_parameters_by_prefix("")}, cleanup


def node():
    from risam_ros.ros.node.node import RisamNode

    with _plain_node("risam") as (risam, from_rclpy, cleanup):
        RisamNode(risam, cleanup)
        yield from _endpoints(risam, from_rclpy)
        for name in risam.get_parameters_by_prefix("").keys() - from_rclpy:
            yield f"parameter {name} = {risam.get_parameter(name).value!r}"


def scan_node():
    from risam_ros.frontend.settings import SCAN_SPECS
    from risam_ros.ros.scan_node.node import ScanNode

    with _plain_node("risam_scans") as (scans, from_rclpy, cleanup):
        ScanNode(scans, "risam", [], cleanup)
        yield from _endpoints(scans, from_rclpy)
    yield from (f"parameter {spec.name} = {spec.default!r}" for spec in SCAN_SPECS)


def _endpoints(node, from_rclpy):
    for each in set(node.publishers) - from_rclpy:
        qos = f"{each.qos_profile.reliability.name} {each.qos_profile.durability.name}"
        yield f"publishes {each.topic_name} {_type_name(each.msg_type)} {qos}"
    for each in node.subscriptions:
        yield f"subscribes to {each.topic_name} {_type_name(each.msg_type)}"
    for each in set(node.services) - from_rclpy:
        yield f"serves {node.resolve_service_name(each.srv_name)} {_type_name(each.srv_type)}"


def _type_name(kind):
    return f"{kind.__module__.split('.')[0]}/{kind.__name__}"


def interfaces():
    """Each on one line, because a new field changes a type's hash as surely as a lost one."""
    for path in [*ROOT.glob("msg/*.msg"), *ROOT.glob("srv/*.srv")]:
        lines = (" ".join(line.partition("#")[0].split()) for line in path.read_text().splitlines())
        yield f"{path.name} {'; '.join(filter(None, lines))}"


def files():
    from risam_ros.cli.outputs import CLOUD, PCD, PICTURE, REPORT
    from risam_ros.formats.output import tags_csv
    from risam_ros.formats.output.loops_csv import COLUMNS
    from risam_ros.formats.output.map_directory import DATUM, FULL_TRAJECTORY, TAGS, map_writers
    from risam_ros.formats.output.solved_map import SolvedMap
    from risam_ros.formats.scans.grid_files import GRID_IMAGE, GRID_YAML
    from risam_ros.formats.scans.store import SCANS
    from risam_ros.mapping import Mapper

    yield from map_writers(SolvedMap.from_snapshot(Mapper().snapshot()), kitti=True)
    yield from (DATUM, FULL_TRAJECTORY, TAGS, CLOUD, PICTURE, REPORT)
    yield from (GRID_YAML, GRID_IMAGE, SCANS, PCD)
    yield from (f"loops.csv column {position} is {name}" for position, name in enumerate(COLUMNS))
    yield from (f"tags.csv column {position} is {name}" for position, name in enumerate(tags_csv.COLUMNS))


PARTS = (python, commands, launch, node, scan_node, interfaces, files)


def present(part):
    return {f"{part.__name__}: {fact}" for fact in part()}


def listed(part):
    return {line for line in LISTING.read_text().splitlines() if line.startswith(f"{part.__name__}: ")}


if __name__ == "__main__":
    os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
    os.environ["ROS_DOMAIN_ID"] = str(40 + os.getpid() % 20)
    os.environ.pop("ROS_STATIC_PEERS", None)
    LISTING.write_text("".join(f"{line}\n" for part in PARTS for line in sorted(listed(part) | present(part))))
