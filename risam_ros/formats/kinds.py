"""Tell a graph file, a bag and a journal apart, by content where the name does not say."""

from pathlib import Path
from typing import Literal

from risam_ros.mapping.journal.database import is_journal

from .errors import FileError

_BAG_NAMES = ("metadata.yaml", ".bag", ".mcap", ".mcap.zstd", ".db3.zstd")
_ARCHIVES = (b"\x1f\x8b", b"PK\x03\x04", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd")


def kind_of(path: Path) -> Literal["graph", "bag", "journal"]:
    try:
        if path.is_dir():
            return "bag"
        if path.exists() and not path.is_file():
            return "graph"  # a pipe, whose first bytes cannot be put back
        with path.open("rb") as file:
            start = file.read(16)
    except OSError as error:
        raise FileError.at(path, f"cannot be read: {error.strerror or error}") from error
    if path.name.endswith(_BAG_NAMES) or start.startswith((b"#ROSBAG ", b"\x89MCAP")):
        return "bag"
    if path.suffix == ".db3":
        return "journal" if is_journal(path) else "bag"
    if start.startswith(b"SQLite format 3"):
        return "journal"
    if start.startswith(_ARCHIVES):
        raise FileError.at(path, "it is compressed: unpack it first")
    return "graph"
