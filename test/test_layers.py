"""The rules of docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
RANKS = {"solver": 0, "mapping": 1, "formats": 2, "ros": 3, "evaluation": 3, "cli": 4}


def imports_of(layer):
    for path in (ROOT / "risam_ros" / layer).rglob("*.py"):
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", RANKS)
def test_a_layer_imports_only_lower_ones(layer):
    used = {name[1] for name in imports_of(layer) if name[0] == "risam_ros" and name[1] in RANKS}
    assert {other for other in used - {layer} if RANKS[other] >= RANKS[layer]} == set()


def test_only_the_ros_layer_imports_rclpy():
    assert [layer for layer in RANKS if any(name[0] == "rclpy" for name in imports_of(layer))] == ["ros"]
