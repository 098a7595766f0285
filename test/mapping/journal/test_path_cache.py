from contextlib import closing
from dataclasses import astuple
from pathlib import Path

import numpy as np
import pytest

from risam_ros import __version__
from risam_ros.mapping.journal import path_cache
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.model.records import NewMap, Track
from risam_ros.mapping.model.results import Outline
from risam_ros.mapping.solving.thinning import MOST_LINES, MOST_POSES

RECORDS = [NewMap(1, "start", False, 0), Track("odom", "base_link")]


def outline(seed, poses=MOST_POSES):
    rng = np.random.default_rng(seed)
    return Outline(rng.integers(2**62, size=poses), rng.random((poses, 7)), *rng.random((2, 2 * MOST_LINES, 3)))


def run(path, records=(), outlines=()):
    """Returns what was cached when the run began."""
    with closing(Journal(path)) as journal:
        cached = journal.cached_outline()
        journal.append(records)
        for each in outlines:
            journal.cache_outline(1, each)
    return cached and astuple(cached)


@pytest.fixture
def path(tmp_path):
    run(tmp_path / "map.db", RECORDS, [outline(0), outline(1)])
    return tmp_path / "map.db"


def test_the_last_outline_comes_back_from_run_to_run_though_the_journal_has_grown(path):
    np.testing.assert_equal(run(path, RECORDS[1:]), astuple(outline(1)))
    np.testing.assert_equal(run(path, outlines=[outline(2, 1500)]), astuple(outline(1)))
    np.testing.assert_equal(run(path), astuple(outline(2, 1500)))


def test_a_write_that_was_cut_short_leaves_the_outline_before_it(path):
    cache = Path(f"{path}-path")
    cache.write_bytes(cache.read_bytes()[:-1000])
    np.testing.assert_equal(run(path), astuple(outline(0)))


@pytest.mark.parametrize("harm", ["missing", "empty", "zeros", "digits", "release", "journal", "reset", "small"])
def test_a_cache_that_cannot_be_trusted_is_not_used(path, harm, monkeypatch):
    cache = Path(f"{path}-path")
    data = cache.read_bytes()
    if harm == "missing":
        cache.unlink()
    elif harm == "release":
        monkeypatch.setattr(path_cache, "_RELEASE", f"{__version__}.1".encode().ljust(32))
    elif harm == "journal":
        path.unlink()
        run(path, [RECORDS[0], Track("odom", "base_footprint")])
    elif harm == "reset":
        run(path, [NewMap(2, "reset", False, 0)], [outline(2)])
    elif harm == "small":
        run(path, outlines=[outline(2, 10)])
    else:
        cache.write_bytes({"empty": b"", "zeros": bytes(len(data)), "digits": data.replace(b"\1\2", b"\2\1")}[harm])
    assert run(path) is None
