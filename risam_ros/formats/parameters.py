"""The node's settings from a ROS 2 parameter file and from `name:=value`, with no ROS."""

from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import yaml

from risam_ros.frontend.settings import SCAN_SPECS
from risam_ros.mapping.model.settings import SPECS
from risam_ros.solver import InvalidParameterError

from .errors import FileError
from .text import numbered_lines

_KINDS = {spec.name: type(spec.default) for spec in (*SPECS, *SCAN_SPECS)}
_NODE_NAMES = ("risam", "*", "**")
_BOOLEANS = {
    **dict.fromkeys(("true", "yes", "on", "y"), True),
    **dict.fromkeys(("false", "no", "off", "n"), False),
}
_MAX_ENTRIES = 100_000


def read_parameters(path: Path) -> dict[str, Any]:
    """The parameters under `risam` or a wildcard, in any namespace, by their dotted names."""
    # Text copied from a web page has no-break spaces.
    text = "".join(line for _, line in numbered_lines(path)).replace("\xa0", " ")
    try:
        # Everything is loaded as text: PyYAML would take ROS's 1e-3 for a string, and a frame called `no` for False.
        # And as nodes, since a dictionary would keep only the last of two blocks with one name, which ROS merges.
        documents = yaml.compose_all(text, yaml.BaseLoader)
        entries = list(islice((entry for document in documents for entry in _flattened(document, ())), _MAX_ENTRIES))
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or " ".join(str(error).split())
        raise FileError.at(path, f"not valid YAML: {cause}", mark.line + 1 if mark else 0) from None
    parameters = {}
    for keys, value in entries:
        if "ros__parameters" in keys[1:-1]:
            split = keys.index("ros__parameters", 1)
            if keys[split - 1].rpartition("/")[2] in _NODE_NAMES:
                parameters[".".join(keys[split + 1 :])] = value
    if not parameters:
        raise FileError.at(path, "no parameters under `risam: ros__parameters:` or `/**: ros__parameters:`")
    return _typed(parameters)


def parse_parameters(assignments: Iterable[str]) -> dict[str, Any]:
    """From `name:=value`, as ROS writes it, or `name=value`."""
    parameters = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals:
            raise InvalidParameterError(f"write a parameter as name:=value, not {assignment!r}")
        parameters[name.removesuffix(":").strip()] = value.strip()
    return _typed(parameters)


def _flattened(node: Any, keys: tuple[str, ...]) -> Iterator[tuple[tuple[str, ...], Any]]:
    if isinstance(node, yaml.MappingNode) and node.value:
        for key, value in node.value:
            yield from _flattened(value, (*keys, str(key.value)))
    else:
        yield keys, node.value if isinstance(node, yaml.ScalarNode) else "[...]"


def _typed(parameters: dict[str, str]) -> dict[str, Any]:
    """A value that is not of its parameter's kind stays text, for `Settings` to refuse by name."""
    typed: dict[str, Any] = {}
    for name, text in parameters.items():
        if name != "use_sim_time" and not name.startswith("qos_overrides."):
            kind = _KINDS.get(name, str)
            try:
                typed[name] = _BOOLEANS[text.lower()] if kind is bool else kind(text)
            except (KeyError, ValueError):
                typed[name] = text
    return typed
