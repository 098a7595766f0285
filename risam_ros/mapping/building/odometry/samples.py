"""Where the odometry buffer keeps its samples. At 100 Hz, those of a day take 600 MB, so old ones go to disk."""

import os
import struct
import tempfile
import weakref
from bisect import bisect_right
from contextlib import suppress
from typing import IO, Any

from risam_ros.mapping.model.geometry import Pose

IN_MEMORY, _WRITTEN_AT_ONCE = 16_384, 1024
_SAMPLE = struct.Struct("=2q7d")
_STAMP = struct.Struct("=q")


class Samples:
    """In order of time. The file has no name, so it goes with the process. If it cannot be written, memory serves."""

    def __init__(self) -> None:
        self._newest = bytearray()
        self._size = self._on_disk = 0
        self._file: IO[bytes] | None = None

    def __len__(self) -> int:
        return self._size

    def append(self, stamp_ns: int, pose: Pose) -> None:
        self._newest += _SAMPLE.pack(stamp_ns, stamp_ns, *pose)
        self._size += 1
        if self._size - self._on_disk > IN_MEMORY and self._size % _WRITTEN_AT_ONCE == 0:
            with suppress(OSError):
                self._write_oldest()

    def hold_last(self, until_ns: int) -> None:
        _STAMP.pack_into(self._newest, len(self._newest) - _SAMPLE.size + _STAMP.size, until_ns)

    def stamp(self, index: int) -> int:
        return self._row(index)[0]

    def still_until(self, index: int) -> int:
        return self._row(index)[1]

    def pose(self, index: int) -> Pose:
        return self._row(index)[2:]

    def count_until(self, stamp_ns: int) -> int:
        """How many are dated at or before this time."""
        is_recent = self._on_disk and stamp_ns >= self.stamp(self._on_disk)
        return bisect_right(range(self._size), stamp_ns, self._on_disk if is_recent else 0, key=self.stamp)

    def _row(self, index: int) -> tuple[Any, ...]:
        if self._file is None or index >= self._on_disk:
            return _SAMPLE.unpack_from(self._newest, (index - self._on_disk) * _SAMPLE.size)
        return _SAMPLE.unpack(os.pread(self._file.fileno(), _SAMPLE.size, index * _SAMPLE.size))

    def _write_oldest(self) -> None:
        if self._file is None:
            self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        oldest = self._newest[: _WRITTEN_AT_ONCE * _SAMPLE.size]
        written = os.pwrite(self._file.fileno(), oldest, self._on_disk * _SAMPLE.size) // _SAMPLE.size
        del self._newest[: written * _SAMPLE.size]
        self._on_disk += written
