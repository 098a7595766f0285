import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from frontend.drives import corner, distances_to_walls, errors, record

from risam_ros.formats import FileError
from risam_ros.formats.output.solved_map import SolvedMap
from risam_ros.formats.scans.store import ScanStore, read_saved_scans
from risam_ros.frontend.settings import ScanSettings
from risam_ros.offline.scans import localise_scans

VERSION_1 = Path(__file__).with_name("saved_scans_v1")
"""Of `corner()`. It must never be written again."""


def test_a_map_of_version_1_has_its_walls_and_a_robot_finds_itself_in_it():
    scan_map = read_saved_scans(VERSION_1)
    assert distances_to_walls(np.concatenate(list(scan_map.placed_points()))[:, :2], corner()[0]).max() < 0.1
    solved = SolvedMap.from_snapshot(localise_scans(record(corner()[10:]), scan_map, ScanSettings(), {})[0])
    assert errors(solved.stamps_ns, solved.poses.rows, corner()[10:], corner()[0]).max() < 0.1


def test_a_store_follows_its_map_as_scans_come_and_go(tmp_path):
    scan_map = read_saved_scans(VERSION_1)
    with closing(ScanStore(tmp_path / "scans")) as store:
        store.keep(scan_map)
        first, second, *_ = scan_map.keyframes
        del scan_map.keyframes[first]
        scan_map.anchors = {second}
        store.keep(scan_map)
    with closing(ScanStore(tmp_path / "scans")) as store:
        assert (list(store.earlier.keyframes), store.earlier.anchors) == (list(scan_map.keyframes), {second})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("PRAGMA user_version = 2", "upgrade risam_ros"),
        ("PRAGMA application_id = 0", "not a file of risam's scans"),
        ("DROP TABLE keyframes", "cannot be read"),
        ("DELETE FROM keyframes", "holds no scans"),
        ("UPDATE keyframes SET points = x'00'", "damaged"),
        ("UPDATE keyframes SET map_pose = zeroblob(56)", "zero quaternion"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(change, cause, tmp_path):
    with closing(sqlite3.connect(shutil.copy(VERSION_1 / "scans.db", tmp_path))) as database, database:
        database.execute(change)
    with pytest.raises(FileError, match=cause):
        read_saved_scans(tmp_path)
