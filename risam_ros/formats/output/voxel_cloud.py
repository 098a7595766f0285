"""Thin any number of points to one in each voxel, and write them as PLY or PCD, with most on disk meanwhile."""

import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from numpy.typing import NDArray

from risam_ros.mapping.model.geometry import Matrix

HELD_POINTS = 500_000
"""How many are gathered in memory before they go to disk."""
_POINT = np.dtype([("voxel", "u8"), ("position", "f8", 3), ("intensity", "f4")])
_BUCKET_BITS, _AXIS_BITS = 8, 21
_SINGLE_PRECISION_M = 16_000.0
"""Up to here a float is exact to a millimetre. More programs read floats than doubles."""
Points = NDArray[Any]


def write_cloud(path: Path, scans: Iterable[Matrix], voxel_m: float) -> int:
    """`scans` are rows of x, y, z and intensity. Each voxel keeps its first point. Returns how many were written."""
    with TemporaryDirectory(dir=path.parent) as scratch:
        farthest = 0.0
        for points in _gathered(scans, voxel_m):
            farthest = max(farthest, np.abs(points["position"]).max(initial=0))
            _spill(points, Path(scratch))
        size = 4 if farthest < _SINGLE_PRECISION_M else 8
        buckets, body, count = sorted(Path(scratch).iterdir()), Path(scratch, "body"), 0
        with body.open("w+b") as vertices, path.open("wb") as file:
            for bucket in buckets:
                points = _thinned_bucket(bucket)
                bucket.unlink()
                vertex = np.dtype([("position", f"<f{size}", 3), ("intensity", "<f4")])
                vertices.write(points[["position", "intensity"]].astype(vertex).tobytes())
                count += len(points)
            file.write((_pcd_header if path.suffix == ".pcd" else _ply_header)(count, size).encode())
            vertices.seek(0)
            shutil.copyfileobj(vertices, file)
    return count


def _ply_header(count: int, size: int) -> str:
    properties = "".join(f"property {'float' if size == 4 else 'double'} {axis}\n" for axis in "xyz")
    return (
        f"ply\nformat binary_little_endian 1.0\nelement vertex {count}\n{properties}"
        "property float intensity\nend_header\n"
    )


def _pcd_header(count: int, size: int) -> str:
    return (
        f"VERSION 0.7\nFIELDS x y z intensity\nSIZE {size} {size} {size} 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
        f"WIDTH {count}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\nPOINTS {count}\nDATA binary\n"
    )


def _gathered(scans: Iterable[Matrix], voxel_m: float) -> Iterator[Points]:
    held: list[Points] = []
    size = 0
    for scan in scans:
        # Indices wrap round, so only voxels that are two million voxels apart can be taken for one.
        x, y, z = np.floor(scan[:, :3] / voxel_m).astype(np.int64).T & (2**_AXIS_BITS - 1)
        points = np.empty(len(scan), _POINT)
        points["voxel"] = (x << _AXIS_BITS | y) << _AXIS_BITS | z
        points["position"], points["intensity"] = scan[:, :3], scan[:, 3]
        held.append(_thinned([points]))
        if (size := size + len(held[-1])) >= HELD_POINTS:
            yield _thinned(held)
            held, size = [], 0
    if held:
        yield _thinned(held)


def _spill(points: Points, directory: Path) -> None:
    """All the points of a voxel go to one file, so each file can be thinned by itself."""
    buckets = (points["voxel"] * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - _BUCKET_BITS)).astype(np.uint8)
    ends = np.cumsum(np.bincount(buckets, minlength=1))
    for number, part in enumerate(np.split(points[np.argsort(buckets, kind="stable")], ends[:-1])):
        with (directory / str(number)).open("ab") as file:
            file.write(part.tobytes())


def _thinned_bucket(path: Path) -> Points:
    kept: Points = np.empty(0, _POINT)
    with path.open("rb") as file:
        while data := file.read(HELD_POINTS * _POINT.itemsize):
            kept = _thinned([kept, np.frombuffer(data, _POINT)])
    return kept


def _thinned(parts: list[Points]) -> Points:
    points = np.concatenate(parts)
    return points.take(np.unique(points["voxel"], return_index=True)[1])
