"""Processes that end, well or badly, and files that fail."""

import math
import os
import random
import resource
import signal
import sqlite3
import time
from contextlib import closing
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from mapping.journal.test_database import record
from mapping.robot import GOOD_M, LAP, Run, false_loops, guess, loop, odometry, true_loops, truth, worst_error
from ros.harness import PATIENCE_S, NodeProcess, Rig, is_alive

from risam_ros.mapping import Mapper, read_journal
from risam_ros.mapping.intake.messages import pose_from
from risam_ros.mapping.journal.database import Journal
from risam_ros.mapping.journal.path_cache import LEAST_POSES
from risam_ros.srv import OverrideLoop

LOOPS = sorted(true_loops() + false_loops(), key=lambda m: m.to_stamp_ns)


def wait_until_gone(pid):
    deadline = time.monotonic() + PATIENCE_S
    while is_alive(pid):
        assert time.monotonic() < deadline, "the worker outlived the node"
        time.sleep(0.02)


@pytest.fixture
def journalled(tmp_path):
    return {"odometry.reliable": True, "journal": tmp_path / "map.db"}


def test_ctrl_c_ends_the_node_cleanly_with_no_process_left_and_the_journal_whole(journalled):
    with Rig(journalled) as rig:
        rig.send(odometry(100))
        rig.wait_for(lambda: len(rig.heard["odometry"]) == 100)
        [worker] = rig.workers
        assert rig.interrupt() == 0
        assert not is_alive(worker) and not rig.logged("Traceback|ERROR")
    assert list(journalled["journal"].parent.iterdir()) == [journalled["journal"]]
    assert len(Mapper.from_records(read_journal(journalled["journal"])).snapshot().keyframes) == 25


def test_after_each_kill_9_in_mid_stream_all_that_was_published_is_back_and_the_run_goes_on(journalled):
    messages, stamps, answered = odometry(), [], set()
    for count in (230, 330):
        with Rig(journalled) as rig:
            rig.settle()
            assert rig.stamps[: len(stamps)] == stamps and answered <= set(rig.verdicts)
            rig.send(LOOPS if not stamps else [])
            stream = iter(messages)
            rig.wait_for(
                lambda count=count: len(rig.poses) > count / 4 - 8,
                meanwhile=lambda stream=stream: rig.send([m] if (m := next(stream, None)) else []),
            )
            [worker] = rig.workers
            # Frozen, the worker cannot notice its closed pipe, as in a long update.
            os.kill(worker, signal.SIGSTOP)
            rig.process.kill()
            stamps, answered = rig.stamps, set(rig.verdicts)
            wait_until_gone(worker)
    with Rig(journalled) as rig:
        rig.settle()
        assert rig.stamps[: len(stamps)] == stamps and answered <= set(rig.verdicts)
        rig.play(messages)
        np.testing.assert_allclose(rig.poses[:, :3], Run(LOOPS, messages).poses[:, :3], atol=0.01)


def freeze_worker(node):
    """As soon as it is a program of its own, long before it can have solved anything."""
    while not any(b"worker.worker" in Path(f"/proc/{pid}/cmdline").read_bytes() for pid in node.workers):
        assert node.process.poll() is None, node.log
        time.sleep(0.005)
    os.kill(node.workers[0], signal.SIGSTOP)


def test_after_kills_at_random_moments_a_large_path_and_odometry_are_back_before_the_solver_is(journalled):
    rng, messages = random.Random(0), odometry(LEAST_POSES + 100)
    record(journalled["journal"], messages[:LEAST_POSES], LOOPS, keyframe_distance=0.0)
    parameters, stream = journalled | {"keyframe.distance": 0.0, "publish_period": 0.0}, iter(messages[LEAST_POSES:])
    with Rig(parameters) as rig:
        for victim in ("worker", "node"):
            rig.settle()
            rig.send(islice(stream, 40))
            time.sleep(rng.uniform(0, 0.1))
            os.kill(rig.workers[0] if victim == "worker" else rig.process.pid, signal.SIGKILL)
        stamps = rig.stamps
    with Rig(parameters, on_start=freeze_worker) as rig:
        rig.send(stream)
        rig.wait_for(lambda: rig.heard["path"] and rig.heard["markers"] and rig.heard["odometry"])
        assert len(stamps) > LEAST_POSES and rig.stamps[: len(stamps)] == stamps and not rig.verdicts
        assert (rig.lines["accepted"], rig.lines["rejected"]) == (len(true_loops()), len(false_loops()))
        assert rig.health == (DiagnosticStatus.WARN, "rebuilding the map from its records: 0%")
        os.kill(rig.workers[0], signal.SIGCONT)
        rig.settle()
        assert rig.diagnostics["rebuilt"] == 1 and "rebuilding" not in rig.health[1]
        assert rig.stamps[: len(stamps)] == stamps and len(rig.verdicts) == len(LOOPS)


def test_an_override_and_the_correction_survive_kill_9_and_a_second_run_continues_the_map(journalled):
    *messages, last = odometry()
    with Rig(journalled) as rig:
        rig.play(messages, true_loops())
        assert rig.call(OverrideLoop, "override_loop", id=3, accept=False).success
        rig.settle()
        poses, correction = rig.poses, rig.transforms[-1].transform.translation
        rig.process.kill()
    with Rig(journalled) as rig:
        rig.settle()
        np.testing.assert_array_equal(rig.poses, poses)
        assert [number for number, status in rig.verdicts.items() if not status.accepted] == [3]
        rig.send([last])
        assert rig.wait_for(lambda: rig.transforms)[0].transform.translation.x == pytest.approx(correction.x, abs=1e-3)

        woken = 5 * LAP + 70
        second = odometry(woken + 100, first=woken)
        rig.play(second[:10])
        rig.send([guess(woken + 9)])
        rig.wait_for(lambda: rig.logged("initialpose.*places the robot"))
        rig.play(second[10:20])
        assert math.dist(pose_from(rig.heard["odometry"][-1].pose.pose)[:3], truth(woken + 19).translation()) < 0.1
        rig.play(second[20:], [loop(70 + i, woken + i) for i in range(5, 100, 15)])
        assert len(rig.poses) == len(poses) + 25
        assert worst_error(zip(rig.stamps, rig.poses[:, :3], strict=True)) < GOOD_M


@pytest.mark.parametrize("with_journal", [False, True])
def test_a_stalled_and_then_dead_worker_stops_no_odometry_and_is_rebuilt_with_the_whole_map(journalled, with_journal):
    messages = odometry()
    with Rig(journalled if with_journal else None) as rig:
        rig.play(messages[:300], LOOPS)
        [worker], size = rig.workers, len(rig.poses)
        rig.wait_for(lambda: len(rig.heard["odometry"]) == 300)
        rig.forget()
        os.kill(worker, signal.SIGSTOP)
        rig.send(messages[300:])
        rig.wait_for(lambda: len(rig.heard["odometry"]) == 100 and len(rig.transforms) > 5)
        os.kill(worker, signal.SIGKILL)
        rig.settle()
        np.testing.assert_allclose(rig.poses[:, :3], Run(messages, LOOPS).poses[:, :3], atol=0.01)
        assert all(len(path.poses) >= size for path in rig.heard["path"]), "no half-rebuilt map is published"
        assert len(rig.logged("ERROR.*rebuilding")) == 1 and rig.diagnostics["worker_restarts"] == 1


def test_a_tiny_budget_gives_the_same_map_and_tf_can_be_turned_off():
    with Rig({"odometry.reliable": True, "budget_ms": 0.01, "publish_tf": False}) as rig:
        rig.play(odometry())
        rig.play(LOOPS)
        np.testing.assert_allclose(rig.poses, Run(odometry(), LOOPS).poses, atol=1e-9)
        assert not rig.node.count_publishers(f"{rig.namespace}/tf")


def test_on_a_full_disk_mapping_goes_on_with_an_error_and_the_journal_catches_up_when_there_is_room(journalled):
    messages = odometry()
    with Rig(journalled) as rig:
        rig.play(messages[:100])
        unlimited = resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, (20_000, unlimited[1]))
        rig.play(messages[100:])
        assert len(rig.poses) == 100 and len(rig.logged("ERROR.*map.db.*disk is full")) == 1
        assert rig.heard["diagnostics"][-1].status[0].level == DiagnosticStatus.ERROR
        assert len(Mapper.from_records(read_journal(journalled["journal"])).snapshot().keyframes) == 25
        resource.prlimit(rig.process.pid, resource.RLIMIT_FSIZE, unlimited)
        rig.wait_for(lambda: rig.logged("up to date again"))
    assert len(Mapper.from_records(read_journal(journalled["journal"])).snapshot().keyframes) == 100


def refusal(parameters):
    with NodeProcess(parameters) as node:
        assert node.process.wait(PATIENCE_S) == 1
        assert "Traceback" not in node.log
        return node.log


def test_a_journal_that_is_held_newer_or_damaged_stops_the_node_with_the_reason_and_is_left_alone(journalled):
    path = journalled["journal"]
    with closing(Journal(path)):
        assert f"{path} is in use by another node" in refusal(journalled)
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 9")
    for data, words in [(path.read_bytes(), "schema version 9"), (b"\xff" * 5000, "damaged")]:
        path.write_bytes(data)
        assert words in refusal(journalled)
        assert path.read_bytes() == data


def test_a_bad_parameter_stops_the_node_with_its_name():
    log = refusal({"budget_ms": -5, "keyframe.distanse": 1.0})
    assert "budget_ms must be finite and at least 0" in log and "did you mean keyframe.distance?" in log
