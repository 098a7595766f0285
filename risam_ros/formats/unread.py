"""Kinds of file that users may take for ones we read, so that each is refused by its name."""

import re
from pathlib import Path

from .errors import FileError
from .text import first_characters

_BY_SUFFIX = {
    ".pyfg": "a PyFactorGraph file (.pyfg)",
    ".pbstream": "a Cartographer state (.pbstream)",
    ".posegraph": "a slam_toolbox pose graph (.posegraph)",
    ".jrr": "a JSON Robot Results file (.jrr)",
    ".jrm": "a JSON Robot Metrics file (.jrm)",
}
_BY_START = {
    r"(?m)^\s*VERTEX_SE(2|3:QUAT)\s+[-+.\de]+\s+[A-Za-z]\d+\s": _BY_SUFFIX[".pyfg"],
    r'"class_name"\s*:\s*"PoseGraph"': "an Open3D pose graph",
    r"\A(# \.PCD|ply\s+format )": "a point cloud",
    r"\A(#.*\n)*(([-+.\de]+[ \t,]+){7}(([-+.\de]+[ \t,]+){4})?[-+.\de]+\s*\n){2}": "a TUM or KITTI trajectory",
}


def refuse_unread_kind(path: Path) -> None:
    start = first_characters(path)
    kinds = [kind for pattern, kind in _BY_START.items() if re.search(pattern, start)]
    if kind := _BY_SUFFIX.get(path.suffix.lower()) or next(iter(kinds), None):
        raise FileError.at(path, f"it is {kind}, which is not read. A pose graph must be g2o, TORO or .jrl")
