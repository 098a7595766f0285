"""What pip would install where, and how the executables start."""

import ast
import os
import platform
import re
import runpy
import shutil
import subprocess
import sys
import sysconfig
import xml.etree.ElementTree as ElementTree
from importlib.util import find_spec
from pathlib import Path

import pytest

import risam_ros

ROOT = Path(__file__).parents[1]
BIN = Path(sysconfig.get_path("scripts"))


@pytest.fixture
def ros_wheels(monkeypatch):
    for name in ("ROS_DISTRO", "RISAM_ROS_DISTRO"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    return runpy.run_path(str(ROOT / "setup.py"))["ros_wheels"]


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, "kilted"),
        ({"RISAM_ROS_DISTRO": "jazzy"}, "jazzy"),
        ({"RISAM_ROS_DISTRO": "none"}, None),
        ({"ROS_DISTRO": "jazzy"}, None),
    ],
)
def test_pip_brings_ros_unless_one_is_sourced_or_none_is_wanted(ros_wheels, monkeypatch, environment, expected):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    assert ros_wheels() == expected


def test_pip_asks_for_no_ros_wheels_where_there_are_none(ros_wheels, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    assert ros_wheels() is None


def test_an_unknown_distribution_is_refused_with_the_choices(ros_wheels, monkeypatch):
    monkeypatch.setenv("RISAM_ROS_DISTRO", "humble")
    with pytest.raises(SystemExit, match="kilted, jazzy, none"):
        ros_wheels()


def test_ros_pip_and_python_see_the_same_version():
    version = ElementTree.parse(ROOT / "package.xml").findtext("version")
    assert version == risam_ros.__version__ == runpy.run_path(str(ROOT / "setup.py"))["VERSION"]


@pytest.mark.parametrize("site", ["lib/python3.12/site-packages", "local/lib/python3.10/dist-packages"])
def test_a_colcon_install_finds_its_version(site, tmp_path):
    package, share = tmp_path / site / "risam_ros", tmp_path / "share" / "risam_ros"
    for folder in (package, share):
        folder.mkdir(parents=True)
    (share / "package.xml").write_text((ROOT / "package.xml").read_text().replace(risam_ros.__version__, "7.8.9"))
    assert runpy.run_path(shutil.copy(ROOT / "risam_ros" / "_version.py", package))["__version__"] == "7.8.9"


def manifest():
    """What package.xml declares, what it leaves to pip, and what it calls optional, by Python's names."""
    text = (ROOT / "package.xml").read_text()
    keys = re.findall(r"<(?:exec_)?depend[^>]*>(?:python3-)?(.+?)(?:-pip)?<", text)
    explained = (re.search(rf"{words}: (.+) -->", text)[1].split(", ") for words in ("only from pip", "not declared"))
    return set(keys), *map(set, explained)


def test_package_xml_declares_or_explains_each_requirement_and_no_other():
    declared, from_pip, _ = manifest()
    required = {re.match(r"[\w.-]+", line)[0] for line in (ROOT / "requirements.txt").read_text().splitlines()}
    required = {name.replace("pyyaml", "yaml") for name in required}
    in_python = {*re.findall(r">python3-(.+?)(?:-pip)?<", (ROOT / "package.xml").read_text()), *declared & {"gtsam"}}
    assert in_python | from_pip == required and not in_python & from_pip


def test_package_xml_declares_or_explains_all_that_is_imported():
    imported = set()
    for path in (*ROOT.glob("risam_ros/**/*.py"), *ROOT.glob("launch/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            imported |= {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
            imported |= {node.module} if isinstance(node, ast.ImportFrom) and not node.level else set()
    known = {name.partition(".")[0] for names in manifest() for name in names}
    standard = {*sys.stdlib_module_names, "compression"}  # That one is new in Python 3.14.
    assert {name.partition(".")[0] for name in imported} - known - standard == {"risam_ros"}


@pytest.mark.skipif(not (find_spec("rclpy") and (BIN / "risam_node").exists()), reason="no pip install with ROS")
def test_the_node_finds_its_libraries_when_started_from_another_environment(tmp_path):
    inherited = {**os.environ, "LD_LIBRARY_PATH": str(tmp_path), "_ROS_WHEELS_BOOTSTRAP_COMPLETE": "1"}
    command = [BIN / "risam_node", "--ros-args", "-p", "budget_ms:=-1.0"]
    result = subprocess.run(command, env=inherited, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert "budget_ms must be" in result.stderr


def test_without_ros_the_node_says_how_to_get_it():
    code = "import sys; sys.modules['rclpy'] = None; from risam_ros._entry import node; node()"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert result.returncode == 1
    assert "has no rclpy" in result.stderr
    assert "Traceback" not in result.stderr
