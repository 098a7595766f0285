"""Read a ground truth: TUM (`time x y z qx qy qz qw`) or KITTI (the top three rows of each pose's matrix)."""

import math
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from risam_ros.mapping.model.geometry import Matrix

from .errors import FileError
from .text import numbered_lines

_TUM, _KITTI = 8, 12


@dataclass(frozen=True, slots=True, eq=False)
class Truth:
    path: Path
    positions: Matrix
    times: Matrix | None
    """Seconds. KITTI has none."""
    keys: list[int] | None
    """The times to the last digit, if all are whole numbers: they may be vertex ids, which a float would round."""


def read_truth(path: Path) -> Truth:
    numbers, keys, width = array("d"), [], 0
    for line, text in numbered_lines(path):
        if not (fields := text.partition("#")[0].replace(",", " ").split()):
            continue
        if len(fields) not in ((width,) if width else (_TUM, _KITTI)):
            expected = f"the lines before have {width}" if width else f"TUM has {_TUM} and KITTI {_KITTI}"
            raise FileError.at(path, f"the line has {len(fields)} fields, where {expected}", line)
        width = len(fields)
        numbers.extend(_number(path, line, field) for field in fields)
        if fields[0].isdecimal():
            keys.append(int(fields[0]))
    if not width:
        raise FileError.at(path, "it holds no poses")
    rows = np.asarray(numbers).reshape(-1, width)
    if width == _KITTI:
        return Truth(path, rows[:, 3::4], None, None)
    return Truth(path, rows[:, 1:4], rows[:, 0], keys if len(keys) == len(rows) else None)


def _number(path: Path, line: int, field: str) -> float:
    try:
        value = float(field)
    except ValueError:
        value = math.nan
    if not abs(value) < 1e30:
        raise FileError.at(path, f"{field[:40]!r} is not a usable number", line)
    return value
