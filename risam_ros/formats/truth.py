"""Read a ground truth: TUM (`time x y z qx qy qz qw`), EuRoC (the same start, in 17 columns), KITTI (the top three rows
of each pose's matrix), or that within a JSON Robot Log."""

import math
import re
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risam_ros.mapping.model.geometry import Matrix

from .errors import FileError
from .graphs.jrl import is_jrl, read_jrl_truth
from .text import numbered_lines

_TUM, _KITTI, _EUROC = 8, 12, 17
_LIKE_A_NUMBER = re.compile(r"[-+]?(\.?\d|nan$|inf$)", re.IGNORECASE)


@dataclass(frozen=True, slots=True, eq=False)
class Truth:
    path: Path
    positions: Matrix
    times: Matrix | None
    """As written: seconds, or a smaller unit. KITTI has none."""
    keys: list[int] | None
    """The times to the last digit, if all are whole numbers: they may be vertex ids, which a float would round."""


def read_truth(path: Path) -> Truth:
    if is_jrl(path):
        positions = read_jrl_truth(path)
        if not positions:
            raise FileError.at(path, "it holds no poses")
        return Truth(path, np.array(list(positions.values())), np.array(list(positions), float), list(positions))
    numbers, keys, width = array("d"), [], 0
    header = 0, ""
    for line, text in numbered_lines(path):
        fields = _fields(text.partition("#")[0])
        if not fields or not (width or _LIKE_A_NUMBER.match(fields[0])):
            header = (line, text) if text.strip() and not width else header
            continue
        if len(fields) not in ((width,) if width else (_TUM, _KITTI, _EUROC)):
            known = f"TUM has {_TUM}, KITTI {_KITTI} and EuRoC {_EUROC}"
            expected = f"the lines before have {width}" if width else known
            raise FileError.at(path, f"the line has {len(fields)} fields, where {expected}", line)
        width = len(fields)
        numbers.extend(_number(path, line, field) for field in fields)
        if fields[0].isdecimal():
            keys.append(int(fields[0]))
    if not width:
        raise FileError.at(path, "it holds no poses")
    if width != _KITTI:
        _check_order(path, *header, width)
    rows = np.asarray(numbers).reshape(-1, width)
    if width == _KITTI:
        return Truth(path, rows[:, 3::4], None, None)
    return Truth(path, rows[:, 1:4], rows[:, 0], keys if len(keys) == len(rows) else None)


def _check_order(path: Path, line: int, header: str, width: int) -> None:
    """Columns are taken by their place, so a header that names them in another order must not pass."""
    names = _fields(re.sub(r"\[.*?\]|\(.*?\)|#", "", header.lower()).replace("\t", " "))
    if len(names) == width and any(name.endswith("x") for name in names):
        axes = [name[-1] for name in names[1:4] if not name.startswith("q")]
        if axes != ["x", "y", "z"]:
            raise FileError.at(path, f"the columns must begin time, x, y, z, and not {', '.join(names[:4])}", line)


def _fields(text: str) -> list[str]:
    """Where semicolons or tabs part the fields, a comma is a spreadsheet's decimal comma."""
    has_decimal_commas = ";" in text or ("\t" in text.strip() and not re.search(r",\s|\s,", text))
    return re.sub(r'[;,"]', " ", text.replace(",", ".") if has_decimal_commas else text).split()


def _number(path: Path, line: int, field: str) -> float:
    try:
        value = float(field)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise FileError.at(path, f"{field[:40]!r} is not a usable number", line)
    return value
