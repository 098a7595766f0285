"""The slow half of mapping: records in, the solved map and its verdicts out."""

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import gtsam
import numpy as np

from risam_ros.mapping.gnss.calibration import OF_FIXES
from risam_ros.mapping.gnss.georeference import Georeference
from risam_ros.mapping.gnss.receiver import Receiver
from risam_ros.mapping.gnss.segment import PlacedFix
from risam_ros.mapping.gnss.steps import Judge, Step, Trust
from risam_ros.mapping.model.geometry import (
    PLANAR_AXES,
    Matrix,
    Pose,
    from_gtsam,
    moved,
    rows_from_matrices,
    rows_from_planar,
    swap_blocks,
    to_pose2,
    to_pose3,
)
from risam_ros.mapping.model.inputs import Fix
from risam_ros.mapping.model.notices import Fault, Notice, Notices
from risam_ros.mapping.model.records import (
    AttachedFix,
    AttachedLoop,
    Dated,
    Dismissed,
    GraphRecord,
    Guess,
    Keyframe,
    Link,
    NewMap,
    NoiseSettings,
    Override,
    Received,
    Record,
    Sighting,
    SteadySettings,
)
from risam_ros.mapping.model.results import LoopStatus, Outline, Snapshot, Status, status_of
from risam_ros.mapping.model.steady_errors import parameter_for, stated_in
from risam_ros.mapping.model.tables import Ids
from risam_ros.mapping.model.track import Track
from risam_ros.mapping.tags.survey import TagSurvey
from risam_ros.solver.steady import OF_ODOMETRY, Steady

from .findings import Findings
from .graph import Graph
from .guesses import GuessJudge
from .noise_model import NoiseModel
from .pose_solver import PoseSolver, params_of
from .thinning import PathThinner, thinned_lines
from .uncertainty import pose_covariance

_ANCHOR = np.eye(6) * 1e-6
_READ_AT_ONCE = 4096


class Estimator:
    """Solves one map. Each record is solved to the end before the next is begun, in the order given.

    That is what makes the answer independent of the budget and of how records were batched.
    """

    def __init__(self, start: NewMap, quarantine: Collection[int] = ()) -> None:
        self.number, self._planar = start.number, start.planar
        self._solver = PoseSolver(params_of(start.algorithm), quarantine)
        self._estimate = self._solver.risam.estimate
        self._queue: deque[Record] = deque()
        self._steps: Iterator[None] | None = None
        self.graph = Graph()
        self._thinner = PathThinner(self.graph)
        self._fixes: dict[int, Fix] = {}
        self.notices = Notices()
        self.georeference = Georeference(start.planar, self.notices, self._solver.status_table.statuses)
        self._track = Track(start.planar)
        self._is_paper = start.algorithm == "paper"
        self._stated: dict[Steady, tuple[float, ...]] = {}
        self._receiver = Receiver(self.georeference, self._track, self.graph.placed, not self._is_paper)
        self.status_table = self._solver.status_table
        self.guesses = GuessJudge(self.graph, self._solver, self.notices, start.planar, self._rows, self._between)
        self.tags = TagSurvey(self.status_table.statuses, self._rows, self.notices)
        self._noise_model = NoiseModel(start.planar)
        self._findings = Findings(self._solver, self.graph.stamp_of, self._receiver)
        self.doubts: tuple[Notice, ...] = ()
        self.notes: tuple[Notice, ...] = ()
        self.learnt: Mapping[str, float | str] = {}

    def extend(self, records: Iterable[Record]) -> None:
        self._queue.extend(records)

    @property
    def backlog(self) -> int:
        return len(self._queue) + (self._steps is not None)

    @property
    def judging(self) -> int | None:
        return self._solver.judging

    @property
    def version(self) -> int:
        return self._solver.version

    @property
    def noise_scale(self) -> float:
        return self._solver.risam.noise_scale

    @property
    def veer(self) -> tuple[float, ...]:
        """The rates that the map takes off the odometry, in the order of `OF_ODOMETRY`."""
        values = self._stated | {error.kind: error.value for error in self._solver.risam.steady_errors()}
        return tuple(values.get(kind, (0.0,))[0] for kind in OF_ODOMETRY)

    @property
    def size(self) -> int:
        return len(self.graph)

    def work(self, budget_ms: float = math.inf) -> None:
        """Returns when all is done, or after the step in which the budget ran out."""
        self._solver.deadline = time.perf_counter() + budget_ms / 1e3
        while self.backlog:
            self._steps = self._steps or self._solve(self._queue.popleft())
            try:
                next(self._steps)
            except StopIteration:
                self._steps = self._solver.judging = None
            if time.perf_counter() >= self._solver.deadline:
                return

    def pose_of(self, keyframe: int) -> Pose:
        pose, map_from_graph = self._estimate(keyframe), self.georeference.map_from_graph(self._estimate)
        return from_gtsam(pose if map_from_graph is None else map_from_graph.compose(to_pose3(from_gtsam(pose))))

    def covariance_of(self, keyframe: int) -> Matrix | None:
        return pose_covariance(self._solver.risam, keyframe, self.georeference.ground_key)

    def outline(self, between_parts: Callable[[], None] = lambda: None) -> Outline:
        """A large map is read in parts. `between_parts` may raise, to give up."""
        path, loops = self._thinner.ids(), self.graph.loops()
        ends, standing = np.column_stack([loops.from_ids, loops.to_ids]), self.status_table.of(loops.loop_ids)
        accepted, rejected = (thinned_lines(ends[standing == s]).ravel() for s in (Status.ACCEPTED, Status.REJECTED))
        slips = np.array([(slip.from_id, slip.to_id) for slip in self._findings.slips()], np.int64).ravel()
        doubted = thinned_lines(ends[np.isin(loops.loop_ids, [i for doubt in self.doubts for i in doubt.ids])]).ravel()
        ids, places = np.unique(np.concatenate([path, accepted, rejected, slips, doubted]), return_inverse=True)
        rows = self._rows(ids, between_parts)
        poses, *lines = np.split(rows[places], np.cumsum([len(path), len(accepted), len(rejected), len(slips)]))
        stamps_ns, points = self.graph.keyframes["stamp_ns"][path], [each[:, :3] for each in lines]
        return Outline(stamps_ns, poses, points[0], points[1], points[2], points[3], self.tags.placed())

    def snapshot(self, turned_away: Iterable[LoopStatus] = ()) -> Snapshot:
        """Its keyframes and edges are tables."""
        path = self.graph.in_path_order(np.arange(self.size))
        keyframes = self.graph.keyframe_table(path, self._rows(path))
        edges = self.graph.edge_table(self.status_table.of(self.graph.loops().loop_ids))
        loops = sorted([*self.status_table.statuses.values(), *turned_away], key=lambda status: status.id)
        fixes, datum = self.georeference.fixes(), self.georeference.datum
        findings = self._findings.doubts(), self.learnt, self._findings.slips()
        tags = self.tags.placed()
        notes = (*self._findings.notes(), *self.georeference.warnings, *self.tags.warnings)
        return Snapshot(
            self._planar, keyframes, edges, tuple(loops), *findings, fixes=fixes, datum=datum, notes=notes, tags=tags
        )

    def _rows(self, ids: Ids, between_parts: Callable[[], None] = lambda: None) -> Matrix:
        """The poses of these keyframes in the map frame."""
        map_from_graph, rows = self.georeference.map_from_graph(self._estimate), np.empty((len(ids), 7))
        for first in range(0, len(ids), _READ_AT_ONCE):
            if first:
                between_parts()
            poses = self._solver.risam.pose_matrices(ids[first : first + _READ_AT_ONCE].tolist())
            if self._planar:
                part = rows_from_planar(np.column_stack([poses[:, :2, 2], np.arctan2(poses[:, 1, 0], poses[:, 0, 0])]))
            else:
                part = rows_from_matrices(poses[:, :3, :3], poses[:, :3, 3])
            rows[first : first + _READ_AT_ONCE] = part
        return rows if map_from_graph is None else moved(rows, from_gtsam(map_from_graph))

    def _solve(self, record: Record) -> Iterator[None]:
        if isinstance(record, GraphRecord):
            self.graph.add(record)
        if isinstance(record, Keyframe):
            self._track.add(record.stamp_ns, record.key is not None, self.graph.dead_reckoned(record.id), record.via)
            yield from self._keyframe(record)
            yield from self._take(self._receiver.go_on(self._estimate))
        elif isinstance(record, Link):
            odometry = self._between(record.from_id, record.to_id, record.pose, record.covariance)
            yield from self._solver.add_trusted(odometry)
        elif isinstance(record, Dated):
            self._solver.version += 1
        elif isinstance(record, Received):
            status = status_of(record.id, record.measurement, Status.WAITING, record.waits_for or "waits its turn")
            self.status_table.set(status, announce=bool(record.waits_for))
            if isinstance(record.measurement, Fix):
                self._fixes[record.id] = record.measurement
        elif isinstance(record, Dismissed):
            self._fixes.pop(record.id, None)
            self.status_table.change(record.id, Status.REPEATED if record.repeated else Status.REFUSED, record.reason)
        elif isinstance(record, AttachedLoop):
            yield from self._loop(record)
        elif isinstance(record, AttachedFix):
            yield from self._fix(record)
        elif isinstance(record, Override):
            yield from self._solver.override(record.id, record.accept)
            yield from self._take(self.georeference.override(record.id, record.accept))
        elif isinstance(record, Guess):
            yield from self.guesses.add(record)
        elif isinstance(record, Sighting):
            self.tags.add(record)
            self._solver.version += 1
        elif isinstance(record, NoiseSettings):
            self._noise_model.settings = record
        elif isinstance(record, SteadySettings):
            yield from self._state(record)
        self.guesses.report_changes()
        if not isinstance(record, Received):  # Odometry too can bring a review due.
            self._take_stock()

    def _take_stock(self) -> None:
        learnt = self._solver.risam.learnt_noise()
        self.georeference.level = self._noise_model.is_level(learnt)
        self.learnt = self._noise_model.parameters(learnt) | dict(map(parameter_for, self._findings.steady_errors()))
        self.doubts, notes = self._findings.report_changes(self.notices, self.learnt)
        self.notes = *notes, *self.georeference.warnings

    def _state(self, settings: SteadySettings) -> Iterator[None]:
        stated = stated_in(settings)
        self._stated = {kind: value for kind, value in stated.items() if kind not in OF_FIXES}
        if self._is_paper and self._stated:
            text = "the paper's algorithm does not allow for the steady errors that are set for the odometry or loops"
            self.notices.say(Fault.PARAMETER, text, "paper")
            self._stated = {}
        yield from self._solver.state(self._stated, settings.estimates_others)
        estimates = settings.estimates_others and not self._is_paper
        yield from self._take(self._receiver.state(stated, estimates, self._estimate))

    def _keyframe(self, k: Keyframe) -> Iterator[None]:
        pose, factor, hint = self._native(k.pose), None, None
        if k.id == 0:
            prior = gtsam.PriorFactorPose2 if self._planar else gtsam.PriorFactorPose3
            factor = prior(k.id, pose, self._noise(_ANCHOR))
        elif k.parent is not None and k.covariance is not None:
            duration_s = max(k.stamp_ns - self.graph.stamp_of(k.parent), 0) / 1e9
            covariance, hint = self._noise_model.of_step(
                k.covariance, k.assumed, self.graph.dead_reckoned(k.id), duration_s
            )
            factor = self._between(k.parent, k.id, k.pose, covariance)
        yield from self._solver.add_pose(k.id, k.parent, pose, factor, hint)

    def _loop(self, loop: AttachedLoop) -> Iterator[None]:
        status = self.status_table.statuses[loop.id]
        if status.key_from != status.key_to:
            stamps = self.graph.stamp_of(loop.from_id), self.graph.stamp_of(loop.to_id)
            self.status_table.set(replace(status, from_stamp_ns=stamps[0], to_stamp_ns=stamps[1]), announce=False)
        if loop.ages_s:
            self._track.glimpse(loop.to_id, loop.ages_s[1], loop.to_body)
        covariance, hint = self._noise_model.of_loop(loop, self.graph.dead_reckoned(loop.to_id), self._track)
        yield from self._solver.judge(loop.id, self._between(loop.from_id, loop.to_id, loop.pose, covariance), hint)

    def _fix(self, record: AttachedFix) -> Iterator[None]:
        key = record.keyframe_id
        placed = PlacedFix(record.id, self._fixes.pop(record.id), key, record.antenna, *self.graph.placed(key))
        yield from self._take(self._receiver.add(placed, self._estimate))

    def _take(self, steps: Iterable[Step]) -> Iterator[None]:
        for step in steps:
            if isinstance(step, Trust):
                yield from self._solver.add_trusted(step.factor, step.values)
            elif isinstance(step, Judge):
                yield from self._solver.judge(step.id, step.factor, step.hint)
            else:
                yield from self._solver.take_back(step.ids)
                for number in step.ids:
                    self.status_table.change(number, step.status, step.reason)

    def _native(self, pose: Pose) -> Any:
        return to_pose2(pose) if self._planar else to_pose3(pose)

    def _noise(self, covariance: Matrix) -> Any:
        ordered = covariance[PLANAR_AXES] if self._planar else swap_blocks(covariance)
        return gtsam.noiseModel.Gaussian.Covariance(ordered, False)

    def _between(self, a: int, b: int, pose: Pose, covariance: Matrix) -> Any:
        between = gtsam.BetweenFactorPose2 if self._planar else gtsam.BetweenFactorPose3
        return between(a, b, self._native(pose), self._noise(covariance))
