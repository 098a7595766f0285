"""Real workers, in which some records are made to raise an error or to crash the process."""

import time
from contextlib import closing

from mapping.robot import odometry, true_loops

from risam_ros.mapping import Settings, Status
from risam_ros.mapping.building.builder import GraphBuilder
from risam_ros.mapping.journal.database import Journal
from risam_ros.ros.worker.supervisor import Supervisor

SITE = """
import os, resource, sys

if "worker" in " ".join(sys.orig_argv):
    from risam_ros.mapping.solving.estimator import Estimator

    solve = Estimator._solve
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))

    def failing(self, record):
        if type(record).__name__ == "Override" and record.id == 3:
            raise KeyError("bad override")
        if type(record).__name__ == "Keyframe" and record.id == 90 and record.covariance is not None:
            os.abort()
        yield from solve(self, record)

    Estimator._solve = failing
"""


def wait_for(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_records_that_stop_every_worker_are_set_aside_by_name_and_the_rest_are_solved(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SITE)
    monkeypatch.syspath_prepend(tmp_path)
    builder, said = GraphBuilder(Settings()), []
    for item in (*odometry(), *true_loops()):
        builder.add(item)
    for number in (3, 4):
        builder.override(number, False)
    with closing(Supervisor(Settings(), None, lambda progress: None, said.append)) as supervisor:
        supervisor.send(builder.take().records, None)
        wait_for(lambda: not supervisor.backlog)
        counts = supervisor.progress.counts
        assert (supervisor.progress.keyframes, counts[Status.ACCEPTED], counts[Status.REJECTED]) == (100, 14, 1)
        assert (supervisor.set_aside, supervisor.failures, supervisor.rebuilt) == (2, 0, 1)
    keyframe, override = (notice.text for notice in said if "made without" in notice.text)
    assert "keyframe at 1036.000 s" in keyframe and "bad override" in override and "override of id 3" in override


EAGER = """
import sys

if "worker" in " ".join(sys.orig_argv):
    from risam_ros.mapping.solving.estimator import Estimator
    from risam_ros.ros.worker import checkpoints

    checkpoints.LEAST_WORK_S, solve = 0, Estimator._solve

    def counted(self, record):
        with open(__file__ + ".solved", "a") as file:
            file.write(".")
        yield from solve(self, record)

    Estimator._solve = counted
"""


def test_a_new_worker_solves_only_what_the_checkpoint_lacks_and_all_if_that_is_damaged(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(EAGER)
    monkeypatch.syspath_prepend(tmp_path)
    solved, checkpoint = tmp_path / "sitecustomize.py.solved", tmp_path / "map.db-checkpoint"
    builder = GraphBuilder(Settings())

    def life(journal, records=()):
        """The path, the verdicts, the notices, and how many records were solved."""
        heard = []
        solved.write_text("")
        with closing(Supervisor(Settings(), journal.latest_map, heard.append, print)) as supervisor:
            journal.append(records)
            supervisor.send(records, journal.latest_map)
            wait_for(lambda: not supervisor.backlog and checkpoint.exists())
        path = [progress.outline for progress in heard if progress.outline][-1].poses.tolist()
        verdicts = {status.id: status.status for progress in heard for status in progress.statuses}
        return path, verdicts, " ".join(n.text for progress in heard for n in progress.notices), solved.stat().st_size

    with closing(Journal(tmp_path / "map.db")) as journal:
        for item in (*odometry(), *true_loops()[:10]):
            builder.add(item)
        life(journal, builder.take().records)
        for item in true_loops()[10:]:
            builder.add(item)
        journal.append(later := builder.take().records)
        *resumed, said, count = life(journal)
        assert count == len(later) and "checkpoint" not in said and len(resumed[1]) == len(true_loops())
        checkpoint.write_bytes(checkpoint.read_bytes()[:-1])
        *rebuilt, said, count = life(journal)
        assert count > 100 and "is damaged" in said and rebuilt == resumed


SLOW_DISK = """
import sys, time

if "worker" in " ".join(sys.orig_argv):
    from risam_ros.formats.output import map_directory

    map_directory.write_loops = lambda *_: time.sleep(600)
"""


def test_a_node_that_ends_during_a_save_leaves_no_half_written_files(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(SLOW_DISK)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("risam_ros.ros.worker.supervisor._CLEANING_UP_S", 90)
    builder = GraphBuilder(Settings())
    for message in odometry(20):
        builder.add(message)
    with closing(Supervisor(Settings(), None, lambda progress: None, print)) as supervisor:
        supervisor.send(builder.take().records, None)
        supervisor.save(tmp_path / "map", [])
        wait_for(lambda: list(tmp_path.glob("map/.*/loops.csv")))
    assert not (tmp_path / "map").exists()
