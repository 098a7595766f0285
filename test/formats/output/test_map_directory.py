import csv
import errno
import math

import pytest
import yaml

from risam_ros.formats import FileError, save_map
from risam_ros.formats.output.map_directory import write_together
from risam_ros.mapping import Datum, LoopStatus, Snapshot, Source, Status


def full_disk(path):
    path.write_text("half")
    raise OSError(errno.ENOSPC, "No space left on device")


def test_a_failed_save_keeps_the_old_files_and_leaves_no_new_ones(tmp_path):
    (tmp_path / "a").write_text("old")
    writers = {"a": lambda path: path.write_text("new"), "b": full_disk}
    for directory in (tmp_path, tmp_path / "new" / "deeper"):
        with pytest.raises(FileError, match="No space left"):
            write_together(directory, writers)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_a_reason_stays_text_in_a_spreadsheet(tmp_path):
    loop = LoopStatus(7, Source.LOOP_CLOSURE, Status.REFUSED, '=SUM(A1), "caméra"\nnext', 1, 1_700_000_000_000_000_001)
    save_map(tmp_path, Snapshot(False, (), (), (loop,)))
    with (tmp_path / "loops.csv").open(encoding="utf-8", newline="") as file:
        (row,) = csv.DictReader(file)
    assert row["reason"] == '\'=SUM(A1), "caméra" next'
    assert (row["id"], row["status"], row["to_time"], row["chi2"]) == ("7", "refused", "1700000000.000000001", "")


@pytest.mark.parametrize("altitude", [-12.5, math.nan])
def test_the_datum_is_saved_with_its_map_and_does_not_outlive_it(tmp_path, altitude):
    save_map(tmp_path, Snapshot(False, (), (), (), datum=Datum(1e-7, -179.123456789, altitude)))
    expected = {"latitude": 1e-7, "longitude": -179.123456789, "altitude": altitude}
    assert yaml.safe_load((tmp_path / "datum.yaml").read_text()) == pytest.approx(expected, abs=1e-10, nan_ok=True)
    save_map(tmp_path, Snapshot(False, (), (), ()))
    assert not (tmp_path / "datum.yaml").exists()
