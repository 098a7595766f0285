"""The map's records in a SQLite file that is only ever added to. `__init__.py` describes the format."""

import fcntl
import os
import sqlite3
import zlib
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

from risam_ros.mapping.model.errors import JournalError
from risam_ros.mapping.model.records import NewMap, Record
from risam_ros.mapping.model.results import Outline

from .failures import explained
from .path_cache import PathCache
from .record_text import encode
from .stored_map import APPLICATION_ID, SCHEMA_VERSION, StoredMap

_SQLITE_MAGIC = b"SQLite format 3\0"
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION};
CREATE TABLE records (
    seq INTEGER PRIMARY KEY, map INTEGER NOT NULL, kind TEXT NOT NULL, data TEXT NOT NULL, crc INTEGER NOT NULL
);
COMMIT;
"""


def is_journal(path: str | os.PathLike[str]) -> bool:
    """Whether the file says it is one. A ROS 2 bag is a SQLite file too."""
    try:
        with open(path, "rb") as file:
            header = file.read(72)
    except OSError:
        return False
    return header.startswith(_SQLITE_MAGIC) and int.from_bytes(header[68:], "big") == APPLICATION_ID


def read_journal(path: str | os.PathLike[str], map_number: int | None = None) -> list[Record]:
    """The records of one map, by default the latest. Only reads, so a node may be writing the file meanwhile."""
    return list(StoredMap.find(path, map_number))


class Journal:
    """Holds the file against other nodes until closed."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._lock = os.open(self.path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise JournalError(f"journal {self.path} cannot be opened: {error.strerror}") from error
        try:
            self._open()
        except BaseException:
            os.close(self._lock)
            raise
        self._path_cache, self._is_behind = PathCache(self.path), False

    def _open(self) -> None:
        try:
            # Not SQLite's own lock, which would keep readers out too. The kernel drops it however the node ends.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            raise JournalError(
                f"journal {self.path} is in use by another node; stop it or name another file"
            ) from error
        new = os.fstat(self._lock).st_size == 0 or self._is_unfinished()
        self.latest_map = StoredMap(self.path) if new else StoredMap.find(self.path)
        """As far as it has been written."""
        self.latest_map.verify()
        try:
            self._db = sqlite3.connect(self.path, check_same_thread=False)
            if new:
                self._db.executescript(_SCHEMA)
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._version = self._db.execute("PRAGMA user_version").fetchone()[0]
        except sqlite3.Error as error:
            raise explained(self.path, error) from error

    def _is_unfinished(self) -> bool:
        """Whether a node was killed while it made the file. A reader cannot roll that back, so it is done here."""
        if not (Path(f"{self.path}-journal").exists() and is_journal(self.path)):
            return False
        with suppress(sqlite3.Error), closing(sqlite3.connect(self.path)) as db:
            db.execute("PRAGMA user_version").fetchone()
        return os.fstat(self._lock).st_size == 0

    def append(self, records: Sequence[Record]) -> None:
        """All of them or, with a `JournalError`, none."""
        rows, latest = [], self.latest_map
        for record in records:
            kind, data = encode(record)
            seq, crc = latest.last_seq + 1, zlib.crc32(data.encode())
            if isinstance(record, NewMap):
                latest = StoredMap(self.path, record.number, seq)
            latest = replace(latest, last_seq=seq, crc_sum=latest.crc_sum + crc)
            rows.append((latest.number, kind, data, crc))
        try:
            with self._db:
                self._db.execute("BEGIN")
                self._migrate()
                self._db.executemany("INSERT INTO records (map, kind, data, crc) VALUES (?, ?, ?, ?)", rows)
        except sqlite3.Error as error:
            self._is_behind = True
            raise explained(self.path, error) from error
        self.latest_map, self._version, self._is_behind = latest, SCHEMA_VERSION, False

    def cached_outline(self) -> Outline | None:
        """What an earlier run last published of the latest map, if that is known."""
        return self._path_cache.load(self.latest_map)

    def cache_outline(self, map_number: int, outline: Outline) -> None:
        """May be called from another thread than `append`."""
        if (latest := self.latest_map).number == map_number and not self._is_behind:
            self._path_cache.save(outline, latest)

    def _migrate(self) -> None:
        """Each version only adds kinds of record and fields with defaults, so every earlier row stays as it is.

        The number changes in the transaction that adds the first new rows: a kill leaves both done, or neither.
        """
        if self._version < SCHEMA_VERSION:
            self._db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")

    def close(self) -> None:
        # Folds the write-ahead log in, so that the file stands alone. If that fails, the log stays and is still good.
        with suppress(sqlite3.Error):
            self._db.execute("PRAGMA busy_timeout = 0")
            self._db.execute("PRAGMA journal_mode = DELETE")
        self._db.close()
        os.close(self._lock)
