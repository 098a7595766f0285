"""The rules of docs/architecture.md."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
RANKS = {
    "risam_ros": {
        **{"solver": 0, "mapping": 1, "frontend": 2, "formats": 3, "offline": 4},
        **{"ros": 5, "evaluation": 5, "cli": 6},
    },
    "risam_ros.mapping": {
        "model": 0,
        **dict.fromkeys(["intake", "gnss", "journal", "tags"], 1),
        **dict.fromkeys(["building", "solving"], 2),
        "mapper": 3,
    },
}


def folder_of(package):
    return ROOT.joinpath(*package.split("."))


def imports_of(name):
    """The full names of all that a module or a package imports."""
    paths = list(folder_of(name).rglob("*.py")) or [folder_of(name).with_suffix(".py")]
    for path in paths:
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize(("package", "layer"), [(package, layer) for package in RANKS for layer in RANKS[package]])
def test_a_layer_imports_only_lower_ones(package, layer):
    ranks, prefix = RANKS[package], f"{package}."
    used = {name.removeprefix(prefix).split(".")[0] for name in imports_of(prefix + layer) if name.startswith(prefix)}
    # Any other name comes from the package's __init__.py. That of risam_ros imports the solver, that of mapping all.
    exported = 0 if package == "risam_ros" else max(ranks.values())
    assert {other for other in used - {layer} if ranks.get(other, exported) >= ranks[layer]} == set()


@pytest.mark.parametrize("package", RANKS)
def test_every_part_of_a_package_has_a_layer(package):
    folder = folder_of(package)
    parts = {path.relative_to(folder).parts[0].removesuffix(".py") for path in folder.rglob("*.py")}
    assert {part for part in parts if not part.startswith("_")} == set(RANKS[package])


def imports_rclpy(package):
    return any(name.split(".")[0] == "rclpy" for name in imports_of(package))


def test_only_the_ros_layer_imports_rclpy():
    assert [layer for layer in RANKS["risam_ros"] if imports_rclpy(f"risam_ros.{layer}")] == ["ros"]
    assert not imports_rclpy("risam_ros.ros.worker")
