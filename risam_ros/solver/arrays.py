"""Arrays in place of an object for each pose."""

import math
import mmap
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Matrix = NDArray[np.float64]
Indices = NDArray[np.int64]
_OWN_PAGES_BYTES = 1 << 18


class GrowingArray:
    """An array that is appended to. A view of `rows` stays as it is when more are added."""

    def __init__(self, dtype: DTypeLike) -> None:
        self._room: NDArray[Any] = np.empty(16, dtype)
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def __getstate__(self) -> dict[str, Any]:
        return {"_room": self.rows, "_size": self._size}

    @property
    def rows(self) -> NDArray[Any]:
        return self._room[: self._size]

    def append(self, row: Any) -> None:
        if self._size == len(self._room):
            self._grow(self._size + 1)
        self._room[self._size] = row
        self._size += 1

    def extend(self, rows: NDArray[Any]) -> None:
        size = self._size + len(rows)
        if size > len(self._room):
            self._grow(size)
        self._room[self._size : size] = rows
        self._size = size

    def _grow(self, size: int) -> None:
        rows = max(size, 2 * len(self._room))
        room = _empty((rows, *self._room.shape[1:]), self._room.dtype)
        room[: self._size] = self.rows
        self._room = room


def _empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """A large one has pages of its own. They take no memory until written to, and unlike the heap's, all go back."""
    size = math.prod(shape) * dtype.itemsize
    if size < _OWN_PAGES_BYTES:
        return np.empty(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)


def ranges(starts: Indices, stops: Indices) -> tuple[Indices, Indices]:
    """The ranges from each start to its stop, end to end, and the number of the range that each element is from."""
    lengths = stops - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return np.arange(len(owners)) + (stops - lengths.cumsum())[owners], owners


def runs(flags: NDArray[np.bool_]) -> list[list[int]]:
    """The start and the end, which is past its last, of each run of True."""
    return list(np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist())


def flattening(up: Matrix) -> NDArray[np.complex128]:
    """A vector times this is its horizontal part as a complex number, whose angle grows to the left."""
    across = np.linalg.svd(up[None])[2][1]
    return np.asarray(across + 1j * np.cross(up, across))
