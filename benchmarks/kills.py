"""Kills the node or its worker at random moments of a patrol, and checks that nothing that was published is lost.

The map begins large enough to have a cached path. A kill may land while the node starts, while it solves the journal
again, in mid-stream, where it writes the journal and the cached path all the time, or while it writes a checkpoint.
Some kills also cut a cache short. After each, the journal must hold every keyframe and verdict that had been heard, and
a node that has caught up must publish them all. At the end its path must be the one that the journal gives offline.
"""

import argparse
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections import Counter, deque
from concurrent.futures.process import BrokenProcessPool, ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
from probe import Probe, start_ros, write_journal
from robots import Patroller

from risam_ros.mapping import Loop, Mapper, Odometry, read_journal
from risam_ros.mapping.journal.path_cache import LEAST_POSES
from risam_ros.mapping.model.records import Keyframe, Received
from risam_ros.msg import LoopStatus

RATE_HZ, MESSAGES_PER_S = 10, 200
MOMENTS = "while it starts", "while it catches up", "in mid-stream", "during a checkpoint", "the worker alone"
SHARES = 0.15, 0.15, 0.25, 0.25, 0.2


class Trial:
    """One journal, and all that has been published of it."""

    def __init__(self, journal: Path, seed: int, mapped_s: float) -> None:
        self.journal, self.rng, self.robot = journal, np.random.default_rng(seed), Patroller(seed)
        write_journal(journal, self.robot.patrol(max(mapped_s, LEAST_POSES * 0.55), 2))
        self.stamps: set[int] = set()
        self.ids: set[int] = set()
        self.recent: deque[Odometry | Loop] = deque(maxlen=50)
        self.kills = Counter[str]()

    def live(self, kills: int) -> None:
        """One life of the node, in which its worker may be killed several times."""
        with Probe(self.journal) as probe:
            while (
                moment := self.rng.choice(MOMENTS, p=SHARES)
            ) == "the worker alone" and self.kills.total() < kills - 1:
                self.stream(probe)
                os.kill(probe.workers()[0], signal.SIGKILL)
                self.note(probe, moment)
            if moment == "while it starts":
                time.sleep(self.rng.uniform(0, 1.5))
            elif moment == "while it catches up":
                probe.wait_for(probe.workers)
                until = time.perf_counter() + self.rng.uniform(0, 1.5)
                probe.wait_for(lambda: time.perf_counter() > until)
            elif moment == "during a checkpoint":
                moment = moment if self.kill_in_a_checkpoint(probe) else "in mid-stream"
            else:
                moment = "in mid-stream"
                self.stream(probe)
            probe.process.kill()
            probe.process.wait()
            self.note(probe, moment)
        for cache in (Path(f"{self.journal}-path"), Path(f"{self.journal}-checkpoint")):
            if self.rng.random() < 0.2:
                with suppress(OSError):
                    os.truncate(cache, self.rng.integers(cache.stat().st_size + 1))

    def kill_in_a_checkpoint(self, probe: Probe) -> bool:
        """Says whether the kill left one half written."""
        draft = Path(f"{self.journal}-checkpoint-new")

        def watch() -> None:
            while not draft.exists():
                time.sleep(0.002)
            probe.process.kill()

        self.stream(probe)
        probe.settle()
        draft.unlink(missing_ok=True)
        (watcher := threading.Thread(target=watch, daemon=True)).start()
        while watcher.is_alive():
            self.send(probe)
        probe.process.wait()
        return draft.exists()

    def stream(self, probe: Probe) -> None:
        self.check_published(probe)
        self.send(probe)

    def send(self, probe: Probe) -> None:
        # What was on its way when the node was killed is sent again, as a driver with a queue would.
        inputs = list(self.robot.patrol(self.rng.uniform(0.05, 1) * MESSAGES_PER_S / RATE_HZ, RATE_HZ))
        probe.send_on_time(
            ([item] for item in [*(() if probe.odometry_sent else self.recent), *inputs]), MESSAGES_PER_S
        )
        self.recent.extend(inputs)

    def note(self, probe: Probe, moment: str) -> None:
        for _ in range(10):
            probe.listen(0.005)
        self.kills[str(moment)] += 1
        self.stamps.update(probe.path_rows()[0].tolist())
        kept = (LoopStatus.ACCEPTED, LoopStatus.REJECTED, LoopStatus.WAITING)
        self.ids.update(number for number, verdict in probe.verdicts.items() if verdict.status in kept)
        records = read_journal(self.journal)
        stamps = {record.stamp_ns for record in records if isinstance(record, Keyframe)}
        self.check("the journal", stamps, {record.id for record in records if isinstance(record, Received)})

    def check_published(self, probe: Probe) -> None:
        probe.settle()
        deadline = time.perf_counter() + 10
        probe.wait_for(
            lambda: (
                time.perf_counter() > deadline
                or (len(probe.path_rows()[0]) == probe.diagnostics["keyframes"] and self.ids <= probe.verdicts.keys())
            )
        )
        self.check("what the node published", set(probe.path_rows()[0].tolist()), set(probe.verdicts))

    def check(self, where: str, stamps: set[int], ids: set[int]) -> None:
        if self.stamps - stamps or self.ids - ids:
            lost = f"{len(self.stamps - stamps)} keyframes and {len(self.ids - ids)} verdicts"
            sys.exit(f"after {dict(self.kills)}, {where} lacks {lost}")

    def finish(self) -> None:
        with Probe(self.journal) as probe:
            self.check_published(probe)
            probe.settle()
        offline = Mapper.from_records(read_journal(self.journal)).snapshot()
        if not np.allclose(probe.path_rows()[1], [k.pose for k in offline.keyframes], rtol=0, atol=1e-9):
            sys.exit("the node's path is not the one that its journal gives offline")


def patrol(kills: int, seed: int, mapped_s: float) -> tuple[Counter[str], int, int]:
    """Returns the kills, and how many keyframes and verdicts had been published."""
    start_ros()
    with tempfile.TemporaryDirectory() as folder:
        trial = Trial(Path(folder, "map.db"), seed, mapped_s)
        while trial.kills.total() < kills:
            trial.live(kills)
        trial.finish()
    return trial.kills, len(trial.stamps), len(trial.ids)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--per-journal", type=int, default=25, help="kills, after which a new patrol begins")
    parser.add_argument("--hours", type=float, default=0, help="mapped before the first kill; one is enough to fold")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    kills = Counter[str]()
    while (left := args.kills - kills.total()) > 0:
        # Now and then a listener crashes when its peer is killed, so each patrol has a process of its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            try:
                job = pool.submit(patrol, min(left, args.per_journal), args.seed + left, args.hours * 3600)
                more, keyframes, verdicts = job.result()
            except BrokenProcessPool:
                print("the probe crashed; beginning this patrol again", flush=True)
                continue
        kills += more
        print(f"{kills.total()} kills {dict(kills)}; kept {keyframes} keyframes and {verdicts} verdicts", flush=True)


if __name__ == "__main__":
    main()
