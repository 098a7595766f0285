import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from mapping.robot import GOOD_M, LAP, Run, false_loops, loop, odometry, stamp, true_loops, worst_error

from risam_ros import InvalidParameterError
from risam_ros.mapping import Fault, JournalError, Mapper, Settings, Source, Status, is_journal, read_journal
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal.database import Journal


def record(path, *streams, **settings):
    """One run of a node on this journal. Returns its notices."""
    with closing(Journal(path)) as journal:
        builder = GraphBuilder(Settings(journal=str(path), **settings), journal.latest_map)
        for stream in streams:
            for item in stream:
                builder.add(item)
        built = builder.take()
        journal.append(built.records)
    return built.notices


def solved(path, map_number=None):
    return Mapper.from_records(read_journal(path, map_number)).snapshot()


def poses(snapshot):
    return np.array([keyframe.pose for keyframe in snapshot.keyframes])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "it's 100% a map?.db"


@pytest.mark.parametrize("planar", [False, True])
def test_a_journal_gives_back_exactly_the_same_map_and_verdicts(path, planar):
    streams = false_loops(), odometry(), true_loops(), [loop(5, 900)]
    record(path, *streams, planar=planar)
    run, snapshot = Run(*streams, planar=planar), solved(path)
    np.testing.assert_array_equal(poses(snapshot), run.poses)
    assert [status.status for status in snapshot.loops] == run.verdicts
    assert is_journal(path) and [file.name for file in path.parent.iterdir()] == [path.name]


@pytest.mark.parametrize("resent", [0, 40])
def test_a_restart_in_mid_run_goes_on_as_if_nothing_had_happened(path, resent):
    messages, loops = odometry(), true_loops()
    record(path, messages[:250], loops)
    record(path, messages[250 - resent :], loops[:2])
    np.testing.assert_array_equal(poses(solved(path)), Run(messages[:250], loops, messages[250:]).poses)


@pytest.mark.parametrize("wakes_at", [LAP + 2, LAP + 70, 50 * LAP + 70])
def test_a_second_run_continues_the_map_from_wherever_the_robot_wakes_up(path, wakes_at):
    record(path, odometry(LAP + 1), [loop(0, LAP)])
    loops = [loop(i % LAP, i) for i in range(wakes_at + 5, wakes_at + 100, 12)]
    record(path, odometry(wakes_at + 100, first=wakes_at), loops)
    snapshot = solved(path)
    assert [k.stamp_ns for k in snapshot.keyframes if k.starts_segment] == [stamp(0), stamp(wakes_at)]
    assert all(status.accepted for status in snapshot.loops)
    assert worst_error((k.stamp_ns, k.pose[:3]) for k in snapshot.keyframes) < 2 * GOOD_M


def test_the_old_map_stays_in_the_journal_when_a_bag_loops(path):
    notices = record(path, odometry(), odometry(100))
    assert any(n.fault is Fault.NEW_MAP and "stays in the journal" in n.text for n in notices)
    assert [len(solved(path, number).keyframes) for number in (1, 2, None)] == [100, 25, 25]
    with pytest.raises(JournalError, match="no map 3"):
        read_journal(path, 3)


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


@pytest.mark.parametrize(
    ("harm", "words"),
    [
        (lambda path: path.write_text("my notes\n" * 100), "damaged"),
        (lambda path: path.write_text("x"), "not a risam_ros journal"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "damaged"),
        (lambda path: overwrite(path, 8192, b"\xff" * 4096), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'"pose":[0.1', b'"pose":[0.9')), "checksum"),
        (lambda path: execute(path, "DELETE FROM records WHERE seq = 20"), "missing"),
        (lambda path: execute(path, "PRAGMA user_version = 99"), "version 99, newer"),
        (lambda path: execute(path, "PRAGMA application_id = 0"), "not a risam_ros journal"),
    ],
    ids=["text", "one byte", "cut short", "bad page", "changed digit", "lost row", "newer", "another database"],
)
def test_a_file_that_cannot_be_trusted_is_named_and_left_as_it_is(path, harm, words):
    record(path, odometry())
    harm(path)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=words) as raised:
        Journal(path)
    assert str(path) in str(raised.value)
    assert path.read_bytes() == before


def test_a_journal_in_use_keeps_other_writers_out_and_lets_readers_in(path):
    record(path, odometry(50))
    with closing(Journal(path)):
        with pytest.raises(JournalError, match="in use by another node"):
            Journal(path)
        assert len(solved(path).keyframes) == 13


def test_a_directory_is_no_journal(tmp_path):
    with pytest.raises(JournalError, match="cannot be opened"):
        Journal(tmp_path)


@pytest.mark.parametrize(("version", "kinds"), [(1, 12), (2, 14), (3, 14), (4, 15), (5, 16)])
def test_a_file_of_each_version_opens_and_can_be_continued(tmp_path, version, kinds):
    """Each holds every kind of record. Never make them again: they stand for those on users' disks."""
    path = Path(shutil.copy(Path(__file__).with_name(f"journal_v{version}.sqlite"), tmp_path))
    assert contents(path)[0] == version
    assert len({type(record) for number in (1, 2) for record in read_journal(path, number)}) == kinds
    keyed = solved(path, 1)
    assert [k.key for k in keyed.keyframes] == [2**63 + i for i in range(5)]
    assert [(s.source, s.status) for s in keyed.loops] == [(Source.EDGE, Status.ACCEPTED)]

    # From version 2 on an initial pose has placed a second run, and that is the one to go on with.
    messages = odometry(40, drift=0)[30:] if version == 1 else odometry(2 * LAP + 40, 2 * LAP + 10, drift=0)[12:]
    record(path, messages, [loop(0, 36 if version == 1 else 2 * LAP + 36)])
    snapshot = solved(path)
    assert worst_error((k.stamp_ns, k.pose[:3]) for k in snapshot.keyframes) < 0.01
    assert [(s.source.name, s.status.name) for s in snapshot.loops] == [
        ("LOOP_CLOSURE", "REFUSED"),
        ("LOOP_CLOSURE", "ACCEPTED"),
        ("LOOP_CLOSURE", "REJECTED"),
        ("FIX", "WAITING"),
        ("LOOP_CLOSURE", "ACCEPTED"),
    ]


KILLED_WRITER = """
import os, signal, sqlite3, sys
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.model.records import NewMap, Track

def connect(*arguments, connect=sqlite3.connect, **named):
    db = connect(*arguments, **named)
    db.set_trace_callback(lambda statement: statement.startswith(fatal) and os.kill(os.getpid(), signal.SIGKILL))
    return db

sqlite3.connect = connect
for path, fatal in zip(sys.argv[1::2], sys.argv[2::2]):
    if not os.fork():
        journal = Journal(path)
        journal.append([NewMap(3, "reset", False, 9), Track("odom", "base_link")])
        journal.close()
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def contents(path):
    with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0], db.execute("SELECT * FROM records").fetchall()


def test_a_kill_at_any_step_of_the_migration_leaves_the_old_version_or_the_new_and_every_row(tmp_path):
    before = ["PRAGMA journal_mode = WAL", "PRAGMA synchronous", "PRAGMA user_version = 5", "INSERT", "COMMIT"]
    steps, fixture = [*before, "PRAGMA journal_mode = DELETE"], Path(__file__).with_name("journal_v1.sqlite")
    paths = [Path(shutil.copy(fixture, tmp_path / f"{number}.db")) for number in range(len(steps))]
    _, rows = contents(paths[0])
    arguments = [str(each) for pair in zip(paths, steps, strict=True) for each in pair]
    statuses = subprocess.check_output([sys.executable, "-c", KILLED_WRITER, *arguments], text=True).split()
    assert statuses == [str(-signal.SIGKILL)] * len(steps)
    for path, step in zip(paths, steps, strict=True):
        version, now = contents(path)
        assert (version, len(now) - len(rows)) == ((1, 0) if step in before else (5, 2))
        record(path, odometry(40, drift=0)[30:])
        version, now = contents(path)
        assert version == 5 and now[: len(rows)] == rows and len(now) > len(rows) + 2


def test_a_version_1_file_stays_version_1_until_something_is_added(tmp_path):
    path = Path(shutil.copy(Path(__file__).with_name("journal_v1.sqlite"), tmp_path))
    before = contents(path)
    with pytest.raises(InvalidParameterError):
        record(path, planar=True)
    assert contents(path) == before and before[0] == 1


def test_a_map_cannot_be_resumed_with_another_number_of_dimensions(path):
    record(path, odometry(20), planar=True)
    with pytest.raises(InvalidParameterError, match="planar:=true"):
        record(path)
