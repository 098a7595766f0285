"""A checkpoint changes nothing but the time that a restart takes."""

import os
from contextlib import closing

import numpy as np
import pytest
from mapping.gnss import block
from mapping.robot import false_loops, odometry, true_loops
from mapping.steady.drive import THERE_AND_BACK, Drive, route
from mapping.tags.hall import Hall
from mapping.world import as_they_happen

from risam_ros.mapping import Settings
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal import checkpoint
from risam_ros.mapping.journal.checkpoint import Checkpoint, UnusableCheckpointError
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.model.records import SolverRecord
from risam_ros.mapping.solving.estimator import Estimator
from risam_ros.solver.screened.smoothing import folding


def laps(count):
    """Of the hall, with a restart of the odometry half way."""
    inputs = Hall(laps=count).inputs
    return inputs[: len(inputs) // 2] + inputs[len(inputs) // 2 + 150 :]


def with_fixes():
    return block.messages(block.places(120) + block.white(120) + block.wandering(120, block.SIGMAS, 30))


def with_steady_errors():
    drive = Drive(route(THERE_AND_BACK))
    return as_they_happen(drive.odometry(turn_factor=0.93), drive.loops(late_steps=2, every=4))


RUNS = {
    "loops": (lambda: [*odometry(), *false_loops(), *true_loops()], {"planar": True}),
    "fixes": (with_fixes, {"odometry_covariance": "step", "odometry_jump_distance": 0}),
    "steady errors": (with_steady_errors, {"planar": True}),
    "folded tags": (lambda: laps(9), {"tags_frames": "tag*"}),
}


def records_of(inputs, **settings):
    builder = GraphBuilder(Settings(**settings))
    for item in inputs:
        builder.add(item)
    return builder.take().records


def solve(estimator, records):
    estimator.extend(record for record in records if isinstance(record, SolverRecord))
    estimator.work()
    return estimator


@pytest.mark.parametrize("name", RUNS)
def test_the_map_is_the_same_from_a_checkpoint_at_any_record(name, tmp_path, monkeypatch):
    monkeypatch.setattr(folding, "_LARGE_TREE", 60)
    monkeypatch.setattr(folding, "is_well_trodden", lambda *_: name == "folded tags")
    inputs, settings = RUNS[name]
    start, *records = records_of(inputs(), **settings)
    straight, resumed = solve(Estimator(start), records), Estimator(start)
    with closing(Journal(tmp_path / "map.db")) as journal:
        journal.append([start])
        for part in np.array_split(np.array(records, object), 9):
            journal.append(part)
            Checkpoint(journal.path).save(solve(resumed, part), journal.latest_map)
            resumed, rest = Checkpoint(journal.path).load(journal.latest_map)
            assert not rest
    ours, theirs = resumed.snapshot(), straight.snapshot()
    assert bool(resumed._solver.risam._engine._smoother.places.keys) == (name == "folded tags")
    np.testing.assert_allclose(*([k.pose for k in each.keyframes] for each in (ours, theirs)), rtol=0, atol=1e-10)
    assert [(x.status, x.reason) for x in ours.loops] == [(x.status, x.reason) for x in theirs.loops] != []
    assert (ours.doubts, ours.notes) == (theirs.doubts, theirs.notes)


@pytest.fixture
def journal(tmp_path):
    with closing(Journal(tmp_path / "map.db")) as journal:
        journal.append(records_of(odometry(20)))
        Checkpoint(journal.path).save("state", journal.latest_map)
        yield journal


def test_it_comes_with_the_rows_that_were_added_since(journal):
    more = records_of(odometry(40))[len(journal.latest_map) :]
    journal.append(more)
    state, rest = Checkpoint(journal.path).load(journal.latest_map)
    assert state == "state" and [*map(type, rest)] == [*map(type, more)]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_one_that_came_with_a_journal_from_elsewhere_is_never_unpickled(journal, tmp_path, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setenv("ROS_HOME", str(tmp_path / "elsewhere"))
        Checkpoint(journal.path).save(Trap(tmp_path / "sprung"), journal.latest_map)
    with pytest.raises(UnusableCheckpointError, match="not this user's own"):
        Checkpoint(journal.path).load(journal.latest_map)
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize("size", [0, 40, -1])
def test_one_that_was_cut_short_is_refused(journal, size):
    path = Checkpoint(journal.path).path
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(UnusableCheckpointError, match="damaged"):
        Checkpoint(journal.path).load(journal.latest_map)


def test_one_of_other_code_or_other_records_is_refused(journal, tmp_path, monkeypatch):
    with closing(Journal(tmp_path / "other.db")) as other:
        other.append(records_of(odometry(40)[1:]))
        with pytest.raises(UnusableCheckpointError, match="other records"):
            Checkpoint(journal.path).load(other.latest_map)
    monkeypatch.setattr(checkpoint, "PACKAGES", ("solver",))
    with pytest.raises(UnusableCheckpointError, match="another release"):
        Checkpoint(journal.path).load(journal.latest_map)


def test_a_write_that_fails_leaves_the_last_checkpoint_and_no_other_file(journal):
    before = set(journal.path.parent.iterdir())
    with pytest.raises(UnusableCheckpointError, match="cannot be written"):
        Checkpoint(journal.path).save(lambda: None, journal.latest_map)
    assert Checkpoint(journal.path).load(journal.latest_map)[0] == "state"
    assert set(journal.path.parent.iterdir()) == before
