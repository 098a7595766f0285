import tempfile
import tracemalloc

import pytest
from mapping.robot import LAP, Run, loop, odometry

from risam_ros.mapping import IDENTITY
from risam_ros.mapping.building.odometry import samples


@pytest.mark.parametrize("has_disk", [True, False])
def test_loops_to_any_past_time_give_the_same_map_when_old_samples_are_on_disk(monkeypatch, tmp_path, has_disk):
    streams = odometry(), [loop(index + 0.4, index + LAP + 0.7) for index in range(0, LAP - 5, 16)]
    in_memory = Run(*streams)
    monkeypatch.setattr(samples, "IN_MEMORY", 20)
    monkeypatch.setattr(samples, "_WRITTEN_AT_ONCE", 16)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path if has_disk else tmp_path / "missing"))
    assert in_memory.all_accepted and Run(*streams).keyframes == in_memory.keyframes
    assert not list(tmp_path.iterdir())


def test_samples_take_no_more_memory_as_they_pile_up(monkeypatch):
    monkeypatch.setattr(samples, "IN_MEMORY", 2048)
    store = samples.Samples()
    tracemalloc.start()
    for stamp_ns in range(30_000):
        store.append(2 * stamp_ns, IDENTITY)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 30_000 * 72 / 5
    assert [store.count_until(stamp_ns) for stamp_ns in (-1, 0, 101, 59_000, 10**6)] == [0, 1, 51, 29_501, 30_000]
