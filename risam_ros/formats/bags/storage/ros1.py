"""ROS 1 bags, as https://wiki.ros.org/Bags/Format/2.0 describes them."""

import struct
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .chunks import Chunk, ChunkedPart
from .part import Channel

MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _INDEX, _CHUNK, _CHUNK_INFO, _CONNECTION = (bytes([op]) for op in (2, 4, 5, 6, 7))
_Read = Callable[[int, int], bytes]
"""Gives bytes by offset and length, or fewer where they end."""


class _Record(NamedTuple):
    offset: int
    fields: dict[bytes, bytes]
    data_offset: int
    data_length: int

    def number(self, name: bytes) -> int:
        return int.from_bytes(self.fields[name], "little")


class Ros1Part(ChunkedPart):
    def _read_index(self) -> bool:
        header = next(_records(self._bytes, len(MAGIC)))
        if not (start := header.number(b"index_pos")):
            return False
        chunks = 0
        for record in _records(self._bytes, start):
            self._describe(record, self._bytes)
            chunks += record.fields[b"op"] == _CHUNK_INFO
        first = 0
        for record in _records(self._bytes, len(MAGIC)):
            if record.fields[b"op"] == _CHUNK:
                first = self._add_chunk(_chunk(record, record.data_length))
            elif record.fields[b"op"] == _INDEX:
                entries = np.frombuffer(self._bytes(record.data_offset, record.data_length), "<u4").astype(np.int64)
                channel = self.channels[record.number(b"conn")]
                channel.times_ns.extend((entries[0::3] * 10**9 + entries[1::3]).tolist())
                channel.places.extend((entries[2::3] + first).tolist())
        return chunks == len(self._chunks) == header.number(b"chunk_count")

    def _scan(self) -> None:
        self.damage = "its index is missing or damaged, as when the recorder is killed"
        for record in _records(self._bytes, len(MAGIC)):
            if record.fields.get(b"encryptor"):
                raise ValueError("it is encrypted")
            if record.fields[b"op"] == _CHUNK:
                # A chunk's length is written last, so one that was never closed has none, and runs to the end.
                self._list(_chunk(record, record.data_length or self._size - record.data_offset))
                if not record.data_length:
                    return

    def _list(self, chunk: Chunk) -> None:
        first, data = self._add_chunk(chunk), self._unpacked(chunk)
        read = _reader(data)
        for record in _records(read, 0):
            try:
                self._describe(record, read)
                if record.fields[b"op"] == _MESSAGE and record.data_offset + record.data_length <= len(data):
                    seconds, nanoseconds = struct.unpack("<II", record.fields[b"time"])
                    self.channels[record.number(b"conn")].add(seconds * 10**9 + nanoseconds, first + record.offset)
            except (KeyError, struct.error):
                continue

    def _describe(self, record: _Record, read: _Read) -> None:
        if record.fields[b"op"] == _CONNECTION and record.number(b"conn") not in self.channels:
            about = _fields(read(record.data_offset, record.data_length))
            texts = record.fields[b"topic"], about[b"type"], about[b"message_definition"]
            topic, kind, definition = (text.decode(errors="replace") for text in texts)
            self.channels[record.number(b"conn")] = Channel(topic, kind, definition, "ros1msg", is_ros1=True)

    def _message_in(self, records: bytes, offset: int) -> bytes:
        # An index may point at the connection record that comes before a topic's first message.
        record = next(each for each in _records(_reader(records), offset) if each.fields[b"op"] == _MESSAGE)
        return records[record.data_offset : record.data_offset + record.data_length]


def _reader(data: bytes) -> _Read:
    return lambda offset, length: data[offset : offset + length]


def _records(read: _Read, offset: int) -> Iterator[_Record]:
    """Up to the first whose header is cut short or is none."""
    while length := int.from_bytes(read(offset, 4), "little"):
        header = read(offset + 4, length + 4)
        if len(header) < length + 4 or b"op" not in (fields := _fields(header[:length])):
            return
        record = _Record(offset, fields, offset + length + 8, int.from_bytes(header[length:], "little"))
        yield record
        offset = record.data_offset + record.data_length


def _fields(header: bytes) -> dict[bytes, bytes]:
    fields, offset = {}, 0
    while length := int.from_bytes(header[offset : offset + 4], "little"):
        offset += 4 + length
        name, _, value = header[offset - length : offset].partition(b"=")
        fields[name] = value
    return fields


def _chunk(record: _Record, length: int) -> Chunk:
    return Chunk(record.data_offset, length, record.fields.get(b"compression", b"").decode(errors="replace"))
