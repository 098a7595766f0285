"""One trial: a method is played one seeded world, edge by edge, and scored."""

import hashlib
import math
import re
import time
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from pathlib import Path

import gtsam
import numpy as np

from risam_ros.formats import FileError, PoseGraph, read_graph
from risam_ros.solver import InvalidParameterError

from .false_loops import Kind, add_false_loops
from .method import Method
from .methods import METHODS, ORACLE
from .metrics import incremental, keyframes, score
from .optimum import optima
from .results import Result
from .stock import MethodFailedError
from .worlds import World, grid_world, sphere_world, town_world

GENERATORS = {"grid": grid_world, "sphere": sphere_world, "town": town_world}
_FALSE_LOOPS_PER_QUIET_POSE = 0.1


@dataclass(frozen=True)
class Source:
    """The true edges of a trial: a generator's, or with `path` a file's first `poses`."""

    name: str
    poses: int
    path: Path | None = None
    digest: str = ""
    """Of the file, so that results on another file of the same name are not taken for its own."""

    @classmethod
    def from_file(cls, path: Path, poses: int | None = None) -> "Source":
        graph = read_graph(path)
        graph = graph.head(poses) if poses else graph
        keys = graph.keys()
        if unreached := sorted(set(keys[1:]) - {edge.key_to for edge in graph.edges if edge.odometry}):
            raise FileError.at(path, f"no odometry reaches pose {unreached[0]}, and the baselines need it unbroken")
        if not graph.loops():
            raise FileError.at(path, f"there is no loop among its first {len(keys)} poses, so nothing to measure")
        # The name goes into CSV, Markdown and plots, none of which may take it for anything but text.
        name = re.sub(r"[\W_]+", "-", path.stem).strip("-") or "data"
        return cls(name, len(keys), path.resolve(), hashlib.sha256(path.read_bytes()).hexdigest()[:8])


@dataclass(frozen=True)
class Conditions:
    percent: float | None
    """Of all loops, the false ones. None gives one for every ten poses that have no true loop."""
    kind: Kind = "identity"
    heading_noise_deg: float = 0.5
    """Of a generated world."""
    sigma_times: float = 1.0
    """The method is told this multiple of the real standard deviations."""


@dataclass(frozen=True)
class Trial:
    experiment: str
    source: Source
    setting: str
    """What its conditions are called in tables and plots."""
    conditions: Conditions
    seed: int
    method: str

    @property
    def blank(self) -> Result:
        """Its row of the results, with nothing measured."""
        source = self.source
        return Result(
            self.experiment,
            source.name,
            source.digest,
            source.poses,
            self.conditions.kind,
            self.setting,
            self.seed,
            self.method,
        )


def run_trial(trial: Trial) -> tuple[Result, list[float]]:
    """The trial's row, and the seconds that each update took. A batch method's updates are its solves."""
    world, references = _world(trial.source, trial.conditions, trial.seed)
    graph = world.true_graph if trial.method == ORACLE else world.graph
    if (times := trial.conditions.sigma_times) != 1:
        graph = replace(graph, edges=tuple(replace(e, information=e.information / times**2) for e in graph.edges))
    try:
        estimates, seconds = replay(METHODS[trial.method].make(graph), graph)
    except MethodFailedError:
        return trial.blank, []
    scores = [score(world, *pair) for pair in zip(estimates, references, strict=True)]
    mean = incremental(scores)
    result = replace(
        trial.blank,
        iprecision=mean.precision,
        irecall=mean.recall,
        iate_m=mean.ate,
        final_ate_m=scores[-1].ate,
        seconds=math.fsum(seconds),
        median_ms=1e3 * float(np.median(seconds)),
        p99_ms=1e3 * float(np.quantile(seconds, 0.99)),
        worst_ms=1e3 * max(seconds),
    )
    return result, seconds


def replay(method: Method, graph: PoseGraph) -> tuple[list[gtsam.Values], list[float]]:
    """The estimate at each keyframe, and the seconds of each update.

    They are CPU seconds, which other work on the machine disturbs far less. Every method runs on one thread.
    """
    stops, estimates, seconds = set(keyframes(graph)), [], []
    start = time.process_time()
    for newest, group in groupby(graph.edges, lambda edge: edge.newest):
        edges = list(group)
        for edge in edges:
            method.add(edge)
            due = newest in stops and edge is edges[-1]
            if due:
                estimates.append(method.estimate())
            if due or not method.batch:
                seconds.append(time.process_time() - start)
                start = time.process_time()
    return estimates, seconds


@lru_cache(maxsize=2)
def _world(source: Source, conditions: Conditions, seed: int) -> tuple[World, list[gtsam.Values]]:
    world, references = _clean(source, *((0.0, 0) if source.path else (conditions.heading_noise_deg, seed)))
    if conditions.percent is None:
        loops = world.graph.loops()
        false = _FALSE_LOOPS_PER_QUIET_POSE * (source.poses - len({loop.newest for loop in loops}))
        share = false / (false + max(1, len(loops)))
    else:
        share = conditions.percent / 100
    try:
        return add_false_loops(world, share, conditions.kind, seed, references[-1]), references
    except InvalidParameterError as error:
        raise InvalidParameterError(f"{source.name}, seed {seed}: {error}; give it more poses") from None


@lru_cache(maxsize=2)
def _clean(source: Source, heading_noise_deg: float, seed: int) -> tuple[World, list[gtsam.Values]]:
    if source.path:
        world = World(read_graph(source.path).head(source.poses))
    else:
        world = GENERATORS[source.name](source.poses, heading_noise_deg, seed)
    return world, list(optima(world.graph, keyframes(world.graph)))
