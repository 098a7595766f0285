"""A map's scans in SQLite: scans.db in a saved map, and the file beside a journal.

Version 1. `about` has one row. `keyframes` has a row for each scan. Poses are seven little-endian doubles, x y z qx qy
qz qw, and the viewpoint is three. Points are rows of four little-endian floats, x y z intensity, in the body's frame.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from risam_ros.formats.errors import FileError
from risam_ros.frontend.rigid import as_matrix, as_pose
from risam_ros.frontend.scan import Sweep
from risam_ros.frontend.scan_map import ScanMap
from risam_ros.frontend.submap import Keyframe
from risam_ros.mapping.model.geometry import Matrix, flaw_of

SCANS = "scans.db"
VERSION, _APPLICATION_ID = 1, int.from_bytes(b"rscn", "big")
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE about (is_planar INTEGER NOT NULL, voxel_m REAL NOT NULL);
CREATE TABLE keyframes (
    number INTEGER PRIMARY KEY, stamp_ns INTEGER NOT NULL, is_anchor INTEGER NOT NULL,
    odom_pose BLOB NOT NULL, map_pose BLOB, viewpoint BLOB NOT NULL, points BLOB NOT NULL
);
COMMIT;
"""


def read_saved_scans(directory: Path) -> ScanMap:
    """`directory` is a saved map. Nothing there is changed."""
    if not directory.is_dir():
        raise FileError.at(directory, "there is no such directory; name one that `risam solve -o` or ~/save wrote")
    if not (directory / SCANS).is_file():
        cure = "make the map from scans, with `risam solve BAG --scan TOPIC` or risam_scan_node"
        raise FileError.at(directory, f"this map has no {SCANS}, so there is nothing to localise in; {cure}")
    with _explained(directory / SCANS, "read"):
        uri = f"{(directory / SCANS).resolve().as_uri()}?mode=ro&immutable=1"
        with closing(sqlite3.connect(uri, uri=True)) as database:
            scan_map = _read(database, directory / SCANS)
    if scan_map is None or not scan_map.anchors & scan_map.poses.keys():
        raise FileError.at(directory / SCANS, "it holds no scans with a place in the map")
    return scan_map


def write_scans(path: Path, scan_map: ScanMap) -> None:
    # The last stretch is a place too, though no submap has closed on it yet.
    scan_map = scan_map.copy()
    scan_map.anchors.update(list(scan_map.poses)[-1:])
    with closing(ScanStore(path)) as store:
        store.keep(scan_map)


class ScanStore:
    """A file that is kept equal to a `ScanMap` as that changes. Raises `FileError`."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._stored: dict[int, tuple[int, bool, bool]] = {}
        with _explained(path, "opened"):
            self._database = sqlite3.connect(path, check_same_thread=False)
            try:
                if not self._database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                    self._database.executescript(_SCHEMA)
                self.earlier = _read(self._database, path)
            except BaseException:
                self._database.close()
                raise
        self._stored = _entries(self.earlier) if self.earlier else {}

    def keep(self, scan_map: ScanMap) -> None:
        """A scan's pose in the map is written when it first has one, and not again."""
        entries = _entries(scan_map)
        if entries == self._stored:
            return
        with _explained(self._path, "written"), self._database as database:
            database.execute("DELETE FROM about")
            database.execute("INSERT INTO about VALUES (?, ?)", (scan_map.is_planar, scan_map.voxel_m))
            database.executemany("DELETE FROM keyframes WHERE number = ?", zip(self._stored.keys() - entries.keys()))
            rows = (_row(scan_map, number) for number, entry in entries.items() if self._stored.get(number) != entry)
            database.executemany("REPLACE INTO keyframes VALUES (?, ?, ?, ?, ?, ?, ?)", rows)
        self._stored = entries

    def close(self) -> None:
        self._database.close()


def _entries(scan_map: ScanMap) -> dict[int, tuple[int, bool, bool]]:
    anchors, poses = scan_map.anchors, scan_map.poses
    return {number: (each.stamp_ns, number in anchors, number in poses) for number, each in scan_map.keyframes.items()}


def _row(scan_map: ScanMap, number: int) -> tuple[Any, ...]:
    keyframe, pose = scan_map.keyframes[number], scan_map.poses.get(number)
    cloud = keyframe.cloud
    points = np.column_stack([cloud.points, np.zeros(len(cloud)) if cloud.intensities is None else cloud.intensities])
    poses = _doubles(as_pose(keyframe.pose)), None if pose is None else _doubles(as_pose(pose))
    viewpoint = _doubles(cloud.viewpoints[0] if len(cloud) else np.zeros(3))
    return number, keyframe.stamp_ns, number in scan_map.anchors, *poses, viewpoint, points.astype("<f4").tobytes()


def _doubles(values: Any) -> bytes:
    return np.array(values, "<f8").tobytes()


def _read(database: sqlite3.Connection, path: Path) -> ScanMap | None:
    application, version = (database.execute(f"PRAGMA {n}").fetchone()[0] for n in ("application_id", "user_version"))
    if application != _APPLICATION_ID:
        raise FileError.at(path, "this is not a file of risam's scans")
    if version > VERSION:
        raise FileError.at(path, f"its version is {version}, and this risam reads up to {VERSION}: upgrade risam_ros")
    if (about := database.execute("SELECT is_planar, voxel_m FROM about").fetchone()) is None:
        return None
    if not 0.01 <= about[1] < 1e3:
        raise ValueError(f"a voxel of {about[1]} m")
    scan_map = ScanMap(bool(about[0]), about[1])
    registration = scan_map.registration()
    for number, stamp_ns, is_anchor, odom_pose, map_pose, viewpoint, data in database.execute(
        "SELECT number, stamp_ns, is_anchor, odom_pose, map_pose, viewpoint, points FROM keyframes ORDER BY number"
    ):
        points = np.frombuffer(data, "<f4").reshape(-1, 4).astype(float)
        if not (abs(points[:, :3]) < 1e6).all():
            raise ValueError(f"scan {number} has impossible points")
        cloud = registration.cloud(Sweep(stamp_ns, points, np.frombuffer(viewpoint, "<f8").reshape(3)))
        scan_map.keyframes[number] = Keyframe(number, stamp_ns, _pose(odom_pose), cloud)
        scan_map.anchors.update([number] if is_anchor else [])
        if map_pose is not None:
            scan_map.poses[number] = _pose(map_pose)
    return scan_map


def _pose(data: bytes) -> Matrix:
    pose = tuple(np.frombuffer(data, "<f8").reshape(7).tolist())
    if flaw := flaw_of(pose):
        raise ValueError(f"a pose {flaw}")
    return as_matrix(pose)


@contextmanager
def _explained(path: Path, done: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise FileError.at(path, f"cannot be {done}: {error}") from error
    except (TypeError, ValueError) as error:
        raise FileError.at(path, f"it is damaged: {error}") from error
