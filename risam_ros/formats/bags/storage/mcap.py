"""MCAP files, as https://mcap.dev/spec describes them."""

import struct
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .chunks import Chunk, ChunkedPart
from .part import Channel

MAGIC = b"\x89MCAP0\r\n"
_FOOTER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _MESSAGE_INDEX, _CHUNK_INDEX, _DATA_END = 2, 3, 4, 5, 6, 7, 8, 15
_HEAD = struct.Struct("<BQ")
"""Every record begins with its opcode and its length."""
_MESSAGE_FIELDS = struct.Struct("<H4xq8x")
_FOOTER_FIELDS = struct.Struct("<BQQ12x8s")
_CHUNK_FIELDS_AT_MOST = 128
_LOOSE_BYTES = 2**20
_NO_SCHEMA = 0


class McapPart(ChunkedPart):
    def __init__(self, path: Path) -> None:
        self._schemas = {_NO_SCHEMA: ("", "", "")}
        super().__init__(path)

    def _read_index(self) -> bool:
        end = self._size - _FOOTER_FIELDS.size
        opcode, _, start, magic = _FOOTER_FIELDS.unpack(self._bytes(end, _FOOTER_FIELDS.size))
        if (opcode, magic) != (_FOOTER, MAGIC) or not start:
            return False
        spans = []
        for opcode, _, body in _records(self._bytes(start, end - start)):
            self._describe(opcode, body)
            if opcode == _CHUNK_INDEX:
                offset, length, offsets_length = struct.unpack_from("<16xQQI", body)
                spans.append((offset, length, *struct.unpack_from("<Q", body, 36 + offsets_length)))
        if not (spans and all(index_length for *_, index_length in spans)):
            return False
        for offset, length, index_length in sorted(spans):
            first = self._add_chunk(self._chunk_at(offset + _HEAD.size))
            listed = 0
            for opcode, _, body in _records(self._bytes(offset + length, index_length)):
                if opcode != _MESSAGE_INDEX:
                    return False
                channel, entries = self.channels[_uint16(body)], np.frombuffer(body[6:], "<i8").reshape(-1, 2)
                channel.times_ns.extend(entries[:, 0].tolist())
                channel.places.extend((entries[:, 1] + first).tolist())
                listed += _HEAD.size + len(body)
            if listed != index_length:
                return False
        return True

    def _scan(self) -> None:
        offset, loose = len(MAGIC), len(MAGIC)
        while len(head := self._bytes(offset, _HEAD.size)) == _HEAD.size:
            opcode, length = _HEAD.unpack(head)
            if opcode in (0, _CHUNK, _DATA_END, _FOOTER) or offset - loose > _LOOSE_BYTES:
                # Records outside any chunk are read in runs, as if each run were one.
                self._list(Chunk(loose, offset - loose))
                loose = offset
            if opcode in (_DATA_END, _FOOTER):
                return
            if opcode == 0 or (opcode == _CHUNK and self._size - offset < _CHUNK_FIELDS_AT_MOST):
                break
            if opcode == _CHUNK:
                self._list(self._chunk_at(offset + _HEAD.size))
                loose = offset + _HEAD.size + length
            elif opcode == _MESSAGE_INDEX and loose == offset:
                loose += _HEAD.size + length
            offset = min(offset + _HEAD.size + length, self._size)
        self._list(Chunk(loose, offset - loose))
        self.damage = "it was cut short or is damaged, as when the recorder is killed"

    def _list(self, chunk: Chunk) -> None:
        if chunk.length <= 0:
            return
        first, records = self._add_chunk(chunk), self._unpacked(chunk)
        if not records:
            self.damage = "some of its chunks are damaged"
        for opcode, offset, body in _records(records):
            try:
                if opcode == _MESSAGE:
                    channel, time_ns = _MESSAGE_FIELDS.unpack_from(body)
                    self.channels[channel].add(time_ns, first + offset)
                else:
                    self._describe(opcode, body)
            except (KeyError, struct.error):
                self.damage = "some of its records are damaged"

    def _describe(self, opcode: int, body: memoryview) -> None:
        if opcode == _SCHEMA:
            name, encoding, definition = _texts(body, 2, 3)
            self._schemas[_uint16(body)] = name, definition, encoding
        elif opcode == _CHANNEL and _uint16(body) not in self.channels:
            topic, encoding = _texts(body, 4, 2)
            schema = self._schemas[_uint16(body[2:])]
            self.channels[_uint16(body)] = Channel(topic, *schema, is_ros1=encoding == "ros1")

    def _chunk_at(self, offset: int) -> Chunk:
        fields = self._bytes(offset, _CHUNK_FIELDS_AT_MOST)
        crc, name_length = struct.unpack_from("<24xII", fields)
        if name_length > _CHUNK_FIELDS_AT_MOST - 40 - _HEAD.size:
            return Chunk(offset, 1, "damaged")
        name, length = struct.unpack_from(f"<{name_length}sQ", fields, 32)
        return Chunk(offset + 40 + name_length, length, name.decode(errors="replace"), crc)

    def _message_in(self, records: bytes, offset: int) -> bytes:
        opcode, length = _HEAD.unpack_from(records, offset)
        start = offset + _HEAD.size
        if opcode != _MESSAGE or start + length > len(records):
            raise ValueError("no message")
        return records[start + _MESSAGE_FIELDS.size : start + length]


def _records(data: bytes) -> Iterator[tuple[int, int, memoryview]]:
    """The opcode, offset and body of each whole record."""
    view, offset = memoryview(data), 0
    while offset + _HEAD.size <= len(data):
        opcode, length = _HEAD.unpack_from(data, offset)
        end = offset + _HEAD.size + length
        if end > len(data):
            return
        yield opcode, offset, view[end - length : end]
        offset = end


def _uint16(body: memoryview) -> int:
    return int.from_bytes(body[:2], "little")


def _texts(body: memoryview, offset: int, count: int) -> Iterator[str]:
    for _ in range(count):
        (length,) = struct.unpack_from("<I", body, offset)
        offset += 4 + length
        yield str(body[offset - length : offset], errors="replace")
