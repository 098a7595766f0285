"""One map of a journal, read a page at a time, so that a long one need never be in memory."""

from __future__ import annotations

import os
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from risam_ros.mapping.model.errors import JournalError
from risam_ros.mapping.model.records import Record

from .failures import UNTOUCHED, damaged, explained
from .record_text import decode, names_of

SCHEMA_VERSION = 5
APPLICATION_ID = int.from_bytes(b"riSM", "big")
_PAGE_ROWS = 4000


@dataclass(frozen=True, slots=True)
class StoredMap:
    """The rows `first_seq` to `last_seq`. Rows never change, so it stays good while a node adds to the file."""

    path: Path
    number: int = 0
    first_seq: int = 1
    last_seq: int = 0
    crc_sum: int = 0
    """Tells these rows from those of another journal."""

    @classmethod
    def find(cls, path: str | os.PathLike[str], number: int | None = None) -> StoredMap:
        """By default the latest. Checks the file, and reading checks each record."""
        path = Path(path)
        with _reading(path) as db:
            _check(db, path)
            query = "SELECT map, min(seq), max(seq), sum(crc), count(*) FROM records GROUP BY map ORDER BY map"
            maps = {row[0]: row for row in db.execute(query)}
            latest = next(reversed(maps), None)
            if number is not None and number not in maps:
                raise JournalError(f"journal {path} has no map {number}; its maps are 1 to {latest}")
            if not maps:
                return cls(path)
            *fields, count = maps[latest if number is None else number]
            stored = cls(path, *fields)
            if sum(row[-1] for row in maps.values()) != max(row[2] for row in maps.values()) or count != len(stored):
                raise damaged(path, "records are missing")
            if db.execute("SELECT kind FROM records WHERE seq = ?", (stored.first_seq,)).fetchone()[0] != "map":
                raise damaged(path, "its map has no beginning")
            return stored

    def __len__(self) -> int:
        return self.last_seq - self.first_seq + 1

    def __iter__(self) -> Iterator[Record]:
        return self.records(Record)

    def records(self, wanted: Any) -> Iterator[Record]:
        """Only those of the classes in the union `wanted`. The others cost next to nothing."""
        unwanted = tuple(names_of(Record) - names_of(wanted))
        for seq, kind, data in self._rows(unwanted):
            try:
                yield decode(kind, data)
            except (AttributeError, KeyError, TypeError, ValueError) as error:
                raise damaged(self.path, f"record {seq}: {error}") from error

    def count(self, wanted: Any) -> int:
        """How many `records` would give."""
        names = tuple(names_of(wanted))
        return self._aggregate("count(*)", self.last_seq, f"AND kind IN ({_marks(names)})", names)

    def crc_sum_until(self, last_seq: int) -> int:
        return self.crc_sum - self.after(last_seq).crc_sum

    def after(self, last_seq: int) -> StoredMap:
        """The rows that follow that one."""
        rest = replace(self, first_seq=last_seq + 1)
        return replace(rest, crc_sum=rest._aggregate("sum(crc)", self.last_seq))

    def verify(self) -> None:
        """Raises if a record's checksum is wrong. Several times quicker than reading the records."""
        for _ in self._rows(()):
            pass

    def _aggregate(self, what: str, last_seq: int, condition: str = "", values: tuple[str, ...] = ()) -> int:
        with _reading(self.path) as db:
            query = f"SELECT {what} FROM records WHERE seq BETWEEN ? AND ? {condition}"
            return db.execute(query, (self.first_seq, last_seq, *values)).fetchone()[0] or 0

    def _rows(self, unwanted: tuple[str, ...]) -> Iterator[tuple[int, str, bytes]]:
        query = (
            "SELECT seq, kind, CAST(data AS BLOB), crc FROM records "
            f"WHERE seq BETWEEN ? AND ? AND kind NOT IN ({_marks(unwanted)}) ORDER BY seq"
        )
        for first in range(self.first_seq, self.last_seq + 1, _PAGE_ROWS):
            # An open reader would keep a node from folding its write-ahead log in.
            with _reading(self.path) as db:
                page = db.execute(query, (first, min(first + _PAGE_ROWS - 1, self.last_seq), *unwanted)).fetchall()
            for seq, kind, data, crc in page:
                if data is None or zlib.crc32(data) != crc:
                    raise damaged(self.path, f"record {seq}: wrong checksum")
                yield seq, kind, data


@contextmanager
def _reading(path: Path) -> Iterator[sqlite3.Connection]:
    if not path.is_file():
        raise JournalError(f"journal {path} does not exist")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            db.execute("BEGIN")
            yield db
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise explained(path, error) from error


def _check(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise JournalError(f"{path} is not a risam_ros journal, or is damaged. {UNTOUCHED}")
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version > SCHEMA_VERSION:
        raise JournalError(
            f"journal {path} has schema version {version}, newer than the {SCHEMA_VERSION} that this release reads. "
            "It has not been changed; upgrade risam_ros or name another journal"
        )
    if (check := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
        raise damaged(path, " ".join(check.split()))


def _marks(values: tuple[str, ...]) -> str:
    return ", ".join("?" * len(values))
