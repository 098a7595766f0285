"""Open the files of a bag, also one whose recorder did not finish."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2

from risam_ros.formats.errors import FileError

_UNOPENED = "cannot be opened: not a bag, or damaged or cut short (`mcap recover` or `rosbag reindex` may repair it)"


def open_readers(path: Path, stack: ExitStack, warnings: list[str]) -> list[Any]:
    """A `rosbags` reader for each part of the bag, oldest first. They close with `stack`."""
    if not path.is_dir():
        return _opened([path], stack)
    # A recorder that was killed leaves its numbered files, and no metadata.yaml or an empty one.
    parts = _numbered_files(path)
    if (path / "metadata.yaml").exists():
        try:
            return _opened([path], stack)
        except FileError as error:
            if not parts:
                raise
            cause = " ".join(str(error.__cause__).split())
            warnings.append(f"{path}: its metadata.yaml cannot be used ({cause}), so its files were read without it")
    if not parts:
        raise FileError.at(path, "a directory, but not one ROS 2 bag: it has no metadata.yaml. Name a file")
    return _opened(parts, stack)


@contextmanager
def explained(path: Path, what: str) -> Iterator[None]:
    """On damaged bytes the readers raise whatever their parsers and decompressors do. Make that a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        raise FileError.at(path, f"{what}: {str(error) or type(error).__name__}") from error


def _opened(parts: Iterable[Path], stack: ExitStack) -> list[Any]:
    readers = []
    for part in parts:
        with explained(part, _UNOPENED):
            reader: Any = rosbag1.Reader(part) if _is_ros1(part) else rosbag2.Reader(part)
            readers.append(stack.enter_context(reader))
    return readers


def _numbered_files(directory: Path) -> list[Path]:
    """In order, or none if they are not all of one recording."""
    with explained(directory, "cannot be read"):
        parts = [path for path in directory.iterdir() if path.suffix in (".mcap", ".db3")]
    recordings = {re.sub(r"_\d+$", "", path.stem) for path in parts}
    return sorted(parts, key=lambda path: (len(path.name), path.name)) if len(recordings) == 1 else []


def _is_ros1(path: Path) -> bool:
    if path.is_dir():
        return False
    with path.open("rb") as file:
        return path.suffix == ".bag" or file.read(8) == b"#ROSBAG "
