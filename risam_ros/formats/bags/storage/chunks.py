"""Files whose messages lie in chunks, which may be compressed: MCAP and ROS 1 bags."""

import bz2
import os
import sys
import zlib
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import lz4.frame

from .part import Part

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

__all__ = ["ZSTD_MAGIC", "Chunk", "ChunkedPart", "zstd"]

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_DECOMPRESSORS: dict[str, Callable[[], Any]] = {
    "zstd": zstd.ZstdDecompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "bz2": bz2.BZ2Decompressor,
}
_LARGEST_CHUNK = 2**32


class Chunk(NamedTuple):
    offset: int
    length: int
    compression: str = ""
    crc: int = 0
    """Of the unpacked bytes; 0 if there is none."""


class ChunkedPart(Part):
    """A message's place is its chunk's number times `_LARGEST_CHUNK`, plus its offset in the unpacked chunk."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._file = path.open("rb")
        self._size = os.fstat(self._file.fileno()).st_size
        self._chunks: list[Chunk] = []
        # A tool may have written one topic after another, and then each is read from a chunk of its own.
        self._unpacked = lru_cache(6)(self._unpack)
        try:
            if not self._try_index():
                self.channels.clear()
                self._chunks.clear()
                self._scan()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._unpacked.cache_clear()
        self._file.close()

    def data_at(self, place: int) -> bytes:
        number, offset = divmod(place, _LARGEST_CHUNK)
        return self._message_in(self._unpacked(self._chunks[number]), offset)

    def _try_index(self) -> bool:
        try:
            return self._read_index()
        except Exception:  # The messages may be whole all the same.
            return False

    def _read_index(self) -> bool:
        """List the messages without unpacking them. False if the file has no index to do that by."""
        raise NotImplementedError

    def _scan(self) -> None:
        """List the messages by going through them all, as far as the file goes."""
        raise NotImplementedError

    def _message_in(self, records: bytes, offset: int) -> bytes:
        raise NotImplementedError

    def _bytes(self, offset: int, length: int) -> bytes:
        return os.pread(self._file.fileno(), max(min(length, self._size - offset), 0), offset)

    def _add_chunk(self, chunk: Chunk) -> int:
        """Returns the place at which it begins."""
        self._chunks.append(chunk)
        return (len(self._chunks) - 1) * _LARGEST_CHUNK

    def _unpack(self, chunk: Chunk) -> bytes:
        """As much as there is of a chunk that was cut short, and nothing of one that is damaged."""
        data = self._bytes(chunk.offset, chunk.length)
        is_whole = len(data) == chunk.length
        try:
            if chunk.compression not in ("", "none"):
                data = bytes(_DECOMPRESSORS[chunk.compression]().decompress(data))
        except (KeyError, OSError, RuntimeError, zstd.ZstdError):
            return b""
        return b"" if is_whole and chunk.crc and zlib.crc32(data) != chunk.crc else data
