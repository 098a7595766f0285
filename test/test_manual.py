"""The manual against the product: its links, its warnings and its walk-through."""

import ast
import csv
import os
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from formats.bags.samples import write_bag
from frontend.drives import corner, lap, record
from offline.drive import drive

from risam_ros.cli.main import main
from risam_ros.evaluation import scanners
from risam_ros.frontend.settings import SCAN_SPECS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def prose_of(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def section_of(page, heading):
    return (ROOT / page).read_text().split(f"\n## {heading}\n")[1].split("\n## ")[0]


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links_of(page):
    """The file and the anchor of each link within the project."""
    for target in re.findall(r"\]\((?!https?:)(.*?)\)", prose_of(page)):
        name, _, anchor = target.partition("#")
        yield (page.parent / name).resolve() if name else page, anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_resolves(page):
    broken = [(to, at) for to, at in links_of(page) if not to.exists() or (at and at not in anchors_of(to))]
    assert broken == []


def test_every_page_is_linked_from_another():
    assert {to for page in PAGES for to, _ in links_of(page) if to != page} >= set(PAGES[1:])


def test_the_pages_that_the_code_names_exist():
    files = [ROOT / "package.xml", *ROOT.glob("config/**/*.yaml")]
    files += [file for folder in ("risam_ros", "benchmarks", "examples") for file in (ROOT / folder).rglob("*.py")]
    named = {name for file in files for name in re.findall(r"docs/[\w-]+\.md", file.read_text())}
    assert named and {name for name in named if not (ROOT / name).exists()} == set()


def texts_in(node):
    """Each string below this node, with N for whatever is formatted into it."""
    if isinstance(node, ast.JoinedStr):
        yield "".join(part.value if isinstance(part, ast.Constant) else "N" for part in node.values)
    elif isinstance(node, ast.Constant):
        yield from [node.value] if isinstance(node.value, str) else []
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):  # That is a docstring.
        for child in ast.iter_child_nodes(node):
            yield from texts_in(child)


def warnings_in(node):
    """The strings that go to `warn`, to `say` or into a list of `warnings`, or that are printed as a note."""
    match node:
        case ast.FunctionDef(name="warn"):
            return  # It only frames the words that it is given.
        case ast.FunctionDef(name="warnings"):
            yield from texts_in(node)
        case ast.Call(func=to) | ast.AugAssign(target=to) if re.fullmatch(
            r"warn|say|(.*\.)?warnings(\.append|\.extend)?", ast.unparse(to)
        ):
            yield from texts_in(node)
        case ast.Call(func=ast.Name(id="print")):
            yield from (text for text in texts_in(node) if text.startswith(("warning:", "note:")))
        case _:
            for child in ast.iter_child_nodes(node):
                yield from warnings_in(child)


def test_the_manual_quotes_every_untagged_warning_and_no_other():
    trees = (ast.parse(file.read_text()) for file in (ROOT / "risam_ros").rglob("*.py"))
    warnings = {text for tree in trees for text in warnings_in(tree) if len(re.findall("[a-z]+", text)) > 2}
    quoted = re.findall(r'"(.+?)"', section_of("docs/warnings.md", "Warnings without a tag"))
    assert quoted
    assert [text for text in warnings if not any(words in text for words in quoted)] == []
    assert [words for words in quoted if not any(words in text for text in warnings)] == []


def as_process(command):
    """The command, run by this Python, and in a namespace that keeps it apart from other tests' nodes."""
    program, *arguments = command
    module = {"risam": "risam_ros.cli", "risam_node": "risam_ros.ros.node.main"}[program]
    namespace = f"/manual_{os.getpid()}"
    moves = [f"__ns:={namespace}", *(f"{topic}:={namespace}{topic}" for topic in ("/tf", "/diagnostics", "/clock"))]
    return [sys.executable, "-m", module, *arguments, "--ros-args", *(word for move in moves for word in ("-r", move))]


def statuses_in(directory):
    return [row["status"] for row in csv.DictReader(Path(directory, "loops.csv").read_text().splitlines())]


def test_the_walk_through_goes_from_a_bag_to_the_same_map_live(tmp_path, monkeypatch):
    pytest.importorskip("rclpy")
    blocks = re.findall(r"```sh\n(.*?)```", section_of("docs/front-ends.md", "From a bag to the live node"), re.DOTALL)
    solve, override, start, play, solve_journal = map(shlex.split, blocks)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROS_LOG_DIR", str(tmp_path))
    write_bag(tmp_path / "my_bag", drive())

    assert main(solve[1:]) == 0
    assert "What to check" in Path("map/report.html").read_text()
    assert sorted(statuses_in("map")) == ["accepted"] * 15 + ["rejected"] * 3
    assert main(override[1:]) == 0
    assert (statuses_in("map")[3], statuses_in("checked")[3]) == ("accepted", "rejected")

    with subprocess.Popen(as_process(start)) as node:
        try:
            subprocess.run(as_process(play), check=True, timeout=90)
            node.send_signal(signal.SIGINT)
            assert node.wait(90) == 0
        finally:
            node.kill()

    assert main(solve_journal[1:]) == 0
    assert statuses_in("live") == statuses_in("map")
    np.testing.assert_allclose(np.loadtxt("live/trajectory.tum"), np.loadtxt("map/trajectory.tum"), rtol=0, atol=1e-6)


def test_the_readme_goes_from_scans_to_a_grid_and_finds_a_robot_in_it(tmp_path, monkeypatch):
    blocks = re.findall(r"```sh\n(risam .*?)```", section_of("README.md", "From scans to a map"), re.DOTALL)
    monkeypatch.chdir(tmp_path)
    scanners.write_bag(tmp_path / "my_bag", record(lap()))
    scanners.write_bag(tmp_path / "another_bag", record(corner()))
    assert [main(shlex.split(block)[1:]) for block in blocks] == [0, 0, 0]
    assert (statuses_in("map")[3], statuses_in("checked")[3]) == ("accepted", "rejected")
    assert Path("map/grid.yaml").exists() and len(np.loadtxt("found/trajectory_full.tum")) > 10


def test_the_manual_lists_every_parameter_for_scans_with_its_default():
    rows = re.findall(r"^\| `([\w.]+)` \| `(.*?)`", section_of("docs/scans.md", "Parameters"), re.MULTILINE)
    assert {name: yaml.safe_load(default) for name, default in rows} == {spec.name: spec.default for spec in SCAN_SPECS}
