"""Find and open the files of a bag, also of one whose recorder did not finish.

The user's files are never changed. One that is compressed as a whole, or has a write-ahead log, is unpacked or copied
into a temporary directory.
"""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath

import yaml

from risam_ros.formats.errors import FileError
from risam_ros.formats.text import numbered_lines

from . import mcap, ros1, sqlite
from .chunks import ZSTD_MAGIC, zstd
from .part import Part

METADATA = "metadata.yaml"
PART_SUFFIX = re.compile(r"\.(db3|mcap)(\.zstd)?$|\.bag(\.active)?$")
# A recorder numbers its files at the end of their names, or at the start and with a date at the end.
_NUMBERING = re.compile(r"^\d+_(?=.*\d{4}[-_]\d\d[-_]\d\d[-_]\d\d[-_]\d\d[-_]\d\d$)|_\d+$|\d{4}([-_]\d\d){5}")
_UNOPENED = "cannot be opened: not a bag, or damaged"


@dataclass
class Recording:
    parts: list[Part] = field(default_factory=list)
    """Oldest first."""
    promised: Counter[str] = field(default_factory=Counter)
    """How many messages metadata.yaml lists on each topic."""
    warnings: list[str] = field(default_factory=list)


def open_recording(path: Path, stack: ExitStack) -> Recording:
    """`path` is a bag's directory or one of its files. They close with `stack`."""
    recording, errors = Recording(), []
    with explained(path, "cannot be read"):
        files = _files_in(path, recording) if path.is_dir() else _one_file(path, recording)
    for file in files:
        try:
            with explained(file, _UNOPENED):
                recording.parts.append(stack.enter_context(closing(_opened(file, stack, recording.warnings))))
        except FileError as error:
            errors.append(error)
    if not recording.parts:
        raise errors[0]
    recording.warnings += [f"{error}; the other files were read without it" for error in errors]
    for part in recording.parts:
        if part.damage:
            count = sum(channel.count for channel in part.channels.values())
            recording.warnings.append(f"{part.path.name}: {part.damage}; {count:,} messages in it can be read")
    return recording


@contextmanager
def explained(path: Path, what: str) -> Iterator[None]:
    """On damaged bytes, parsers and decompressors raise errors of every kind. Make that a `FileError`."""
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        raise FileError.at(path, f"{what}: {str(error) or type(error).__name__}") from error


def _one_file(path: Path, recording: Recording) -> list[Path]:
    if path.parent.joinpath(METADATA).exists() or re.search(r"_\d+$", _stem(path)):
        with suppress(OSError):
            if others := [file for file in _parts(path.parent) if _name(file) == _name(path) and file != path]:
                recording.warnings.append(
                    f"{path}: {len(others):,} more files beside it seem to be of the same recording, and are not read; "
                    "name the directory to read them all"
                )
    return [path]


def _files_in(directory: Path, recording: Recording) -> list[Path]:
    """The files themselves count. A killed recorder leaves no metadata, or that of an earlier moment."""
    present, listed = _parts(directory), list[Path]()
    if (directory / METADATA).exists():
        try:
            listed, recording.promised = _read_metadata(directory)
        except Exception as error:
            cause = " ".join(str(error).split())
            recording.warnings.append(
                f"{directory}: its {METADATA} cannot be used ({cause}), so its files were read without it"
            )
    stems = {_stem(file): file for file in present} | {_stem(file): file for file in listed if file.is_file()}
    found = [stems[_stem(file)] for file in listed if _stem(file) in stems]
    if missing := [file.name for file in listed if _stem(file) not in stems]:
        recording.warnings.append(f"{directory}: files that its {METADATA} lists are missing: {', '.join(missing)}")
    names = {_name(file) for file in found or present}
    if not names:
        raise FileError.at(directory, "a directory, but no bag: it has no .mcap, .db3 or .bag file")
    if len(names) > 1 and not found:
        listing = ", ".join(file.name for file in present[:10])
        raise FileError.at(directory, f"a directory, but not one bag: it has {listing}. Name a file")
    rest = [file for file in present if _stem(file) not in map(_stem, found)]
    if strangers := [file.name for file in rest if _name(file) not in names]:
        recording.warnings.append(f"{directory}: not read, as {METADATA} does not list them: {', '.join(strangers)}")
    files = found + [file for file in rest if _name(file) in names]
    return sorted(files, key=_numbers) if len(files) > len(found) else files


def _read_metadata(directory: Path) -> tuple[list[Path], Counter[str]]:
    text = "".join(line for _, line in numbered_lines(directory / METADATA))
    document = yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    if not isinstance(document, dict):
        raise ValueError("it is empty or in another format")
    about, counts = document["rosbag2_bagfile_information"], Counter[str]()
    for entry in about.get("topics_with_message_count") or ():
        counts[entry["topic_metadata"]["name"]] += int(entry["message_count"])
    return [directory / PurePath(name).name for name in about["relative_file_paths"]], counts


def _parts(directory: Path) -> list[Path]:
    """In order. A recorder that was killed while it compressed a file leaves both, and the plain one is whole."""
    files = sorted(file for file in directory.iterdir() if PART_SUFFIX.search(file.name) and file.name[0] != ".")
    return sorted({_stem(file): file for file in reversed(files)}.values(), key=_numbers)


def _stem(file: Path) -> str:
    return PART_SUFFIX.sub("", file.name)


def _name(file: Path) -> str:
    """What the files of one recording share."""
    return _NUMBERING.sub("", _stem(file)) if re.search(r"^\d+_|_\d+$", _stem(file)) else _stem(file)


def _numbers(file: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", _stem(file))]


def _opened(file: Path, stack: ExitStack, warnings: list[str]) -> Part:
    def scratch() -> Path:
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="risam-")))

    with file.open("rb") as stream:
        start = stream.read(16)
    if start.startswith(ZSTD_MAGIC):
        return _opened(_decompressed(file, scratch(), warnings), stack, warnings)
    if start.startswith(mcap.MAGIC):
        return mcap.McapPart(file)
    if start.startswith(ros1.MAGIC):
        return ros1.Ros1Part(file)
    if start.startswith(sqlite.MAGIC):
        return sqlite.SqlitePart(file, scratch())
    raise ValueError("it is not MCAP, SQLite or a ROS 1 bag of version 2.0" if start else "it is empty")


def _decompressed(file: Path, directory: Path, warnings: list[str]) -> Path:
    plain = directory / file.name.removesuffix(".zstd")
    with zstd.open(file) as source, plain.open("wb") as target:
        try:
            while block := source.read1(2**16):
                target.write(block)
        except (EOFError, zstd.ZstdError):
            warnings.append(f"{file.name}: it was cut short or is damaged, and is read as far as it unpacks")
    return plain
