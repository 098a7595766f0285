"""The lines of a g2o or TORO file as columns of numbers, with every syntax error tied to its line."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.formats.text import numbered_lines

MAX_RECORDS = 20_000_000
MAX_ID = 2**64 - 1
_GREATEST = 1e30
_LIKE_A_TAG = re.compile(r"[A-Z][A-Z0-9_:]{0,39}")


@dataclass(frozen=True)
class Tag:
    """The shape of one kind of record: its ids, then a pose, then for an edge the triangle of a matrix."""

    name: str
    ids: int
    pose_numbers: int
    dof: int
    is_loop: bool = False
    """Vertigo's robust edges are always loops. They have a switch's id or a weight before the pose."""

    @property
    def matrix_numbers(self) -> int:
        return self.dof * (self.dof + 1) // 2 if self.ids == 2 else 0


TAGS = {
    tag.name: tag
    for tag in (
        Tag("VERTEX_SE2", 1, 3, 3),
        Tag("VERTEX2", 1, 3, 3),
        Tag("VERTEX", 1, 3, 3),
        Tag("VERTEX_SE3:QUAT", 1, 7, 6),
        Tag("VERTEX3", 1, 6, 6),
        Tag("EDGE_SE2", 2, 3, 3),
        Tag("EDGE2", 2, 3, 3),
        Tag("EDGE", 2, 3, 3),
        Tag("ODOMETRY", 2, 3, 3),
        Tag("EDGE_SE3:QUAT", 2, 7, 6),
        Tag("EDGE3", 2, 6, 6),
        Tag("EDGE_SE2_SWITCHABLE", 2, 3, 3, is_loop=True),
        Tag("EDGE_SE2_MAXMIX", 2, 3, 3, is_loop=True),
        Tag("EDGE_SE3_SWITCHABLE", 2, 7, 6, is_loop=True),
    )
}
_SWITCH_TAGS = ("VERTEX_SWITCH", "EDGE_SWITCH_PRIOR")


class Table:
    """Every record with one tag, flat, so that a million of them cost no more than their numbers."""

    def __init__(self, tag: Tag) -> None:
        self.tag = tag
        self.lines, self.ids, self._numbers = array("q"), array("Q"), array("d")
        self.bare_lines = array("q")
        """The edges that have no matrix. Their rows hold one of zeros."""
        self._width = tag.pose_numbers + tag.matrix_numbers
        self._first_number = 1 + tag.ids + tag.is_loop

    @property
    def rows(self) -> np.ndarray:
        """The pose of each record, and then its matrix."""
        return np.frombuffer(self._numbers).reshape(-1, self._width)

    def add(self, fields: list[str], line: int) -> None:
        """`fields` begin with the tag. Raises `ValueError`."""
        ids, numbers = fields[1 : 1 + self.tag.ids], fields[self._first_number :]
        if len(numbers) != self._width:
            if len(numbers) != self.tag.pose_numbers:
                raise ValueError(self.misfit(len(numbers)))
            self.bare_lines.append(line)
            numbers += ["0"] * self.tag.matrix_numbers
        try:
            self.ids.extend(map(int, ids))
            values = list(map(float, numbers))
        except (ValueError, OverflowError):
            values = [math.nan]
        if not math.hypot(*values) < _GREATEST:
            # These are slower, and say what is wrong.
            _, values = list(map(_id, ids)), list(map(_number, numbers))
        self._numbers.fromlist(values)
        self.lines.append(line)

    def add_numbers(self, ids: list[int], numbers: list[float]) -> None:
        """For a format that has no lines, and whose reader has checked these."""
        self.ids.extend(ids)
        self._numbers.fromlist(numbers)
        self.lines.append(0)

    def misfit(self, numbers: int) -> str:
        fault, before = "is truncated" if numbers < self._width else "is too long", self._first_number - 1
        return (
            f"the line {fault} or in another format: {self.tag.name} needs {before + self._width} numbers "
            f"and has {f'{before + numbers}' if numbers else 'no pose'}"
        )


@dataclass
class Records:
    tables: dict[str, Table] = field(default_factory=dict)
    fixed: set[int] = field(default_factory=set)
    unused: Counter[str] = field(default_factory=Counter)
    first_unused_line: int = 0


def read_records(path: Path) -> Records:
    records, count, last = Records(), 0, 0
    for number, line in numbered_lines(path):
        fields = line.partition("#")[0].split()
        if not fields or fields[0].startswith(("%", "//")):
            continue
        count, last = count + 1, number
        try:
            if count > MAX_RECORDS:
                raise ValueError(f"the file has more than {MAX_RECORDS:,} records")
            _add(records, fields, number)
        except ValueError as error:
            raise FileError.at(path, str(error), number) from None
    for table in records.tables.values():
        # An edge needs no matrix. But if only the last line lacks one, the file was cut there.
        if len(table.lines) > 1 and table.bare_lines[:1].tolist() == [last]:
            raise FileError.at(path, table.misfit(table.tag.pose_numbers), last)
    return records


def _add(records: Records, fields: list[str], line: int) -> None:
    name = fields[0].upper()
    if name in TAGS:
        (records.tables.get(name) or table_for(records, TAGS[name])).add(fields, line)
    elif name == "FIX":
        records.fixed.update(map(_id, fields[1:]))
    elif len(fields) == 1 and any(known.startswith(name) for known in TAGS):
        raise ValueError(f"the line is truncated: it ends at {name!r}")
    elif name.replace(";", ",").partition(",")[0].strip('"') in TAGS:
        raise ValueError("fields must be separated by spaces or tabs, with no quotes")
    elif name not in _SWITCH_TAGS:
        is_named = _LIKE_A_TAG.fullmatch(name) and (name in records.unused or len(records.unused) < 20)
        records.unused[name if is_named else "other"] += 1
        records.first_unused_line = records.first_unused_line or line


def table_for(records: Records, tag: Tag) -> Table:
    if tag.name in records.tables:
        return records.tables[tag.name]
    for other in records.tables.values():
        if other.tag.dof != tag.dof:
            where = f"on line {other.lines[0]}" if other.lines[0] else "before"
            raise ValueError(f"2D and 3D records are mixed: {tag.name} here, {other.tag.name} {where}")
    records.tables[tag.name] = Table(tag)
    return records.tables[tag.name]


def _id(text: str) -> int:
    if not (text.isdecimal() and len(text) <= 40 and int(text) <= MAX_ID):
        raise ValueError(f"bad vertex id {text[:40]!r}: it must be a whole number from 0 to {MAX_ID}")
    return int(text)


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        hint = ": write a decimal point, and no commas" if "," in text else ""
        raise ValueError(f"bad number {text[:40]!r}{hint}") from None
    if not abs(value) < _GREATEST:
        raise ValueError(f"bad number {text[:40]!r}: it must be {'below 1e30' if math.isfinite(value) else 'finite'}")
    return value
