"""The map's records in a SQLite file that is only ever added to. docs/journal.md describes the format."""

import fcntl
import os
import shutil
import sqlite3
import zlib
from collections.abc import Sequence
from contextlib import closing, suppress
from pathlib import Path

from risam_ros.mapping.model.errors import JournalError
from risam_ros.mapping.model.records import NewMap, Record
from risam_ros.solver.compat import sqlite_error_name

from .record_text import decode, encode

SCHEMA_VERSION = 1
APPLICATION_ID = int.from_bytes(b"riSM", "big")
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
_UNTOUCHED = "It has not been changed; move it away or name another journal"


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
    path = Path(path)
    if not path.is_file():
        raise JournalError(f"journal {path} does not exist")
    try:
        with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as db:
            return _read(db, path, map_number)
    except (sqlite3.Error, UnicodeDecodeError) as error:
        raise _explained(path, error) from error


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
        first = self._records[0] if self._records else None
        self._map = first.number if isinstance(first, NewMap) else 0

    def _open(self) -> None:
        try:
            # Not SQLite's own lock, which would keep readers out too. The kernel drops it however the node ends.
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            raise JournalError(
                f"journal {self.path} is in use by another node; stop it or name another file"
            ) from error
        new = os.fstat(self._lock).st_size == 0 or self._is_unfinished()
        self._records = [] if new else read_journal(self.path)
        try:
            self._db = sqlite3.connect(self.path, check_same_thread=False)
            if new:
                self._db.executescript(_SCHEMA)
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = NORMAL")
        except sqlite3.Error as error:
            raise _explained(self.path, error) from error

    def _is_unfinished(self) -> bool:
        """Whether a node was killed while it made the file. A reader cannot roll that back, so it is done here."""
        if not (Path(f"{self.path}-journal").exists() and is_journal(self.path)):
            return False
        with suppress(sqlite3.Error), closing(sqlite3.connect(self.path)) as db:
            db.execute("PRAGMA user_version").fetchone()
        return os.fstat(self._lock).st_size == 0

    def take_records(self) -> list[Record]:
        """The latest map as it was when the file was opened. Given once, so that it need not stay in memory."""
        records, self._records = self._records, []
        return records

    def append(self, records: Sequence[Record]) -> None:
        """All of them or, with a `JournalError`, none."""
        rows, number = [], self._map
        for record in records:
            number = record.number if isinstance(record, NewMap) else number
            kind, data = encode(record)
            rows.append((number, kind, data, zlib.crc32(data.encode())))
        try:
            with self._db:
                self._db.executemany("INSERT INTO records (map, kind, data, crc) VALUES (?, ?, ?, ?)", rows)
        except sqlite3.Error as error:
            raise _explained(self.path, error) from error
        self._map = number

    def close(self) -> None:
        # Folds the write-ahead log in, so that the file stands alone. If that fails, the log stays and is still good.
        with suppress(sqlite3.Error):
            self._db.execute("PRAGMA busy_timeout = 0")
            self._db.execute("PRAGMA journal_mode = DELETE")
        self._db.close()
        os.close(self._lock)


def _read(db: sqlite3.Connection, path: Path, map_number: int | None) -> list[Record]:
    db.execute("BEGIN")
    if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise JournalError(f"{path} is not a risam_ros journal, or is damaged. {_UNTOUCHED}")
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version > SCHEMA_VERSION:
        raise JournalError(
            f"journal {path} has schema version {version}, newer than the {SCHEMA_VERSION} that this release reads. "
            "It has not been changed; upgrade risam_ros or name another journal"
        )
    check = db.execute("PRAGMA quick_check(1)").fetchone()[0]
    count, last, latest = db.execute("SELECT count(*), max(seq), max(map) FROM records").fetchone()
    if check != "ok" or count != (last or 0):
        raise _damaged(path, "records are missing" if check == "ok" else " ".join(check.split()))
    query = "SELECT seq, kind, data, crc FROM records WHERE map = ? ORDER BY seq"
    records = []
    for seq, kind, data, crc in db.execute(query, (latest if map_number is None else map_number,)):
        try:
            if zlib.crc32(data.encode()) != crc:
                raise ValueError("wrong checksum")
            records.append(decode(kind, data))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise _damaged(path, f"record {seq}: {error}") from error
    if map_number is not None and not records:
        raise JournalError(f"journal {path} has no map {map_number}; its maps are 1 to {latest}")
    if count and not (records and isinstance(records[0], NewMap)):
        raise _damaged(path, "its map has no beginning")
    return records


def _damaged(path: Path, why: object) -> JournalError:
    return JournalError(f"journal {path} is damaged ({why}). {_UNTOUCHED}")


def _explained(path: Path, error: Exception) -> JournalError:
    name = sqlite_error_name(error)
    if name.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
        free = ""
        with suppress(OSError):
            free = f", with {shutil.disk_usage(path.parent).free / 1e6:.0f} MB free"
        return JournalError(f"journal {path} cannot be written: the disk is full or failing ({error}{free})")
    if name.startswith(("SQLITE_BUSY", "SQLITE_LOCKED")):
        return JournalError(f"journal {path} is locked by another program")
    if name.startswith(("SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_PERM")):
        return JournalError(f"journal {path} cannot be opened ({error}); check its permissions and its directory's")
    return _damaged(path, error)
