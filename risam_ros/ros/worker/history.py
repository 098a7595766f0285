"""All that a new worker must be told of the current map."""

import io
import pickle
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

from risam_ros.mapping.journal.stored_map import StoredMap
from risam_ros.mapping.model.records import NewMap, Record, SolverRecord

_PACKED_BYTES = 1 << 18


@dataclass(frozen=True, slots=True)
class Past:
    """The records of a map up to some moment: those in a journal, and then those that it lacks."""

    stored: StoredMap | None
    packed: list[bytes]
    """Each is a run of pickled lists of records, compressed."""

    def __iter__(self) -> Iterator[Record]:
        yield from self.stored.records(SolverRecord) if self.stored else ()
        yield from self.unstored()

    def unstored(self) -> Iterator[Record]:
        for data in map(zlib.decompress, self.packed):
            file = io.BytesIO(data)
            while file.tell() < len(data):
                yield from pickle.load(file)


class History:
    """What a journal holds stays there. The rest is packed, which also gives the garbage collector nothing to walk."""

    def __init__(self, stored: StoredMap | None) -> None:
        self._stored = stored
        self.size = stored.count(SolverRecord) if stored else 0
        """The number of records."""
        self._packed: list[bytes] = []
        self._loose = bytearray()

    def add(self, batch: list[Record], pickled: bytes, stored: StoredMap | None) -> None:
        """`stored` is given if it holds the whole map, this batch included."""
        if starts := [index for index, record in enumerate(batch) if isinstance(record, NewMap)]:
            batch = batch[starts[-1] :]
            pickled, self.size = pickle.dumps(batch), 0
        if starts or stored:
            self._stored, self._packed, self._loose = stored, [], bytearray()
        self.size += len(batch)
        if not stored:
            self._loose += pickled
            if len(self._loose) > _PACKED_BYTES:
                self._packed.append(zlib.compress(self._loose, 1))
                self._loose = bytearray()

    def past(self) -> Past:
        return Past(self._stored, [*self._packed, zlib.compress(self._loose, 1)])
