"""The lines of a g2o or TORO file as columns of numbers, with every syntax error tied to its line."""

import math
import re
from array import array
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from risam_ros.formats.errors import FileError
from risam_ros.formats.text import numbered_lines

MAX_RECORDS = 20_000_000
MAX_ID = 2**64 - 1
_LIKE_A_TAG = re.compile(r"[A-Z][A-Z0-9_:]{0,39}")


@dataclass(frozen=True)
class Tag:
    """The shape of one kind of record: its ids, then a pose, then for an edge the triangle of a matrix."""

    name: str
    ids: int
    pose_numbers: int
    dof: int
    matrix_optional: bool = False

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
        Tag("EDGE2", 2, 3, 3, matrix_optional=True),
        Tag("EDGE", 2, 3, 3, matrix_optional=True),
        Tag("ODOMETRY", 2, 3, 3),
        Tag("EDGE_SE3:QUAT", 2, 7, 6),
        Tag("EDGE3", 2, 6, 6, matrix_optional=True),
    )
}


@dataclass
class Table:
    """Every record with one tag, flat, so that a million of them cost no more than their numbers."""

    tag: Tag
    width: int
    """Numbers in a row, after the ids."""
    lines: "array[int]" = field(default_factory=lambda: array("q"))
    ids: "array[int]" = field(default_factory=lambda: array("Q"))
    numbers: "array[float]" = field(default_factory=lambda: array("d"))


@dataclass
class Records:
    tables: dict[str, Table] = field(default_factory=dict)
    fixed: set[int] = field(default_factory=set)
    unused: Counter[str] = field(default_factory=Counter)
    first_unused_line: int = 0


def read_records(path: Path) -> Records:
    records, count = Records(), 0
    for number, line in numbered_lines(path):
        fields = line.partition("#")[0].split()
        if not fields or fields[0].startswith(("%", "//")):
            continue
        count += 1
        try:
            if count > MAX_RECORDS:
                raise ValueError(f"the file has more than {MAX_RECORDS:,} records")
            _add(records, fields[0].upper(), fields[1:], number)
        except ValueError as error:
            raise FileError.at(path, str(error), number) from None
    return records


def _add(records: Records, name: str, fields: list[str], line: int) -> None:
    if name in TAGS:
        table = records.tables.get(name) or _new_table(records, TAGS[name], len(fields))
        _add_row(table, fields, line)
    elif name == "FIX":
        records.fixed.update(map(_id, fields))
    elif not fields and any(known.startswith(name) for known in TAGS):
        raise ValueError(f"the line is truncated: it ends at {name!r}")
    elif name.replace(";", ",").partition(",")[0].strip('"') in TAGS:
        raise ValueError("fields must be separated by spaces or tabs, with no quotes")
    else:
        is_named = _LIKE_A_TAG.fullmatch(name) and (name in records.unused or len(records.unused) < 20)
        records.unused[name if is_named else "other"] += 1
        records.first_unused_line = records.first_unused_line or line


def _new_table(records: Records, tag: Tag, fields: int) -> Table:
    for other in records.tables.values():
        if other.tag.dof != tag.dof:
            raise ValueError(f"2D and 3D records are mixed: {tag.name} here, {other.tag.name} on line {other.lines[0]}")
    # The first record decides whether the file has matrices, so that a later short line counts as truncated.
    bare = tag.matrix_optional and fields == tag.ids + tag.pose_numbers
    records.tables[tag.name] = Table(tag, tag.pose_numbers + (0 if bare else tag.matrix_numbers))
    return records.tables[tag.name]


def _add_row(table: Table, fields: list[str], line: int) -> None:
    ids = table.tag.ids
    if len(fields) != ids + table.width:
        fault = "is truncated" if len(fields) < ids + table.width else "is too long"
        like = f", as on line {table.lines[0]}," if table.lines else ""
        raise ValueError(
            f"the line {fault} or in another format: {table.tag.name} needs {ids + table.width} numbers{like} "
            f"and has {len(fields)}"
        )
    table.ids.extend(map(_id, fields[:ids]))
    table.numbers.extend(map(_number, fields[ids:]))
    table.lines.append(line)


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
    if not -1e30 < value < 1e30:
        raise ValueError(f"bad number {text[:40]!r}: it must be {'below 1e30' if math.isfinite(value) else 'finite'}")
    return value
