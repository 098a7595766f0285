"""The path and markers as last published, kept beside the journal, to show after a restart until the map is solved.

Nothing is ever computed from it. If it is missing, damaged, or of another journal or release, it is not used.
"""

import os
import struct
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np

from risam_ros import __version__
from risam_ros.mapping.model.results import Outline

from .stored_map import StoredMap

LEAST_POSES = 1000
"""A smaller map is solved again too quickly to need a cache."""
_SLOT_BYTES = 2 << 20
"""Holds the largest outline that thinning allows."""
_FRAME = struct.Struct("<II")
"""The size and the CRC-32 of what follows."""
_HEADER = struct.Struct("<32s6q")
"""The release; the number of this write; the journal's `last_seq` and `crc_sum`; the length of each array."""
_RELEASE = __version__.encode().ljust(32)


class PathCache:
    """Two slots are overwritten in turn, so that a kill spoils one at most and the disk sees few of the writes."""

    def __init__(self, journal: Path) -> None:
        self._path = Path(f"{journal}-path")
        self._writes = 0
        self._may_exist = True

    def load(self, stored: StoredMap) -> Outline | None:
        """Call this before the first `save`."""
        try:
            with self._path.open("rb") as file:
                slots = [body for body in (_unframed(file.read(_SLOT_BYTES)) for _ in range(2)) if body]
        except OSError:
            return None
        if not slots:
            return None
        body = max(slots, key=lambda slot: _HEADER.unpack_from(slot)[1])
        _, writes, last_seq, crc_sum, poses, accepted, rejected = _HEADER.unpack_from(body)
        self._writes = writes + 1
        if not stored.first_seq <= last_seq <= stored.last_seq or stored.crc_sum_until(last_seq) != crc_sum:
            return None
        numbers = np.frombuffer(body, "<f8", offset=_HEADER.size + 8 * poses)
        rows, ends = numbers[: 7 * poses].reshape(poses, 7), numbers[7 * poses :].reshape(accepted + rejected, 3)
        return Outline(np.frombuffer(body, "<i8", poses, _HEADER.size), rows, ends[:accepted], ends[accepted:])

    def save(self, outline: Outline, stored: StoredMap) -> None:
        """`stored` must hold all that the outline shows."""
        if len(outline.poses) < LEAST_POSES:
            self._discard()
            return
        arrays = outline.poses, outline.accepted, outline.rejected
        header = _HEADER.pack(_RELEASE, self._writes, stored.last_seq, stored.crc_sum, *map(len, arrays))
        numbers = [np.asarray(outline.stamps_ns, "<i8"), *(np.asarray(array, "<f8") for array in arrays)]
        body = b"".join([header, *(array.tobytes() for array in numbers)])
        self._may_exist = True
        try:
            with open(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
                file.seek(self._writes % 2 * _SLOT_BYTES)
                file.writelines([_FRAME.pack(len(body), zlib.crc32(body)), body])
        except OSError:
            self._discard()
        self._writes += 1

    def _discard(self) -> None:
        if self._may_exist:
            self._may_exist = False
            with suppress(OSError):
                self._path.unlink()


def _unframed(slot: bytes) -> bytes | None:
    """A slot's contents, if they are whole and this release wrote them."""
    size, crc = _FRAME.unpack_from(slot.ljust(_FRAME.size, b"\0"))
    body = slot[_FRAME.size : _FRAME.size + size]
    return body if zlib.crc32(body) == crc and body.startswith(_RELEASE) else None
