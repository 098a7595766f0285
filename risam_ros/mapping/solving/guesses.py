"""Has each initial pose judged, as a loose loop from the nearest keyframe of the old map."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from risam_ros.mapping.model.geometry import Matrix, Pose, from_gtsam, to_pose3
from risam_ros.mapping.model.guess import guessed_covariance, guessed_pose, is_flat
from risam_ros.mapping.model.notices import Fault, Notices
from risam_ros.mapping.model.records import Guess
from risam_ros.mapping.model.tables import Ids
from risam_ros.solver.components import Components

from .graph import Graph
from .pose_solver import PoseSolver


@dataclass(slots=True)
class _Standing:
    factor_id: int
    name: str
    accepted: bool | None = None


class GuessJudge:
    """A guess has no id and is no edge of the map, so the log is where the user hears of it."""

    def __init__(
        self,
        graph: Graph,
        solver: PoseSolver,
        notices: Notices,
        planar: bool,
        poses_of: Callable[[Ids], Matrix],
        between: Callable[[int, int, Pose, Matrix], Any],
    ) -> None:
        self._graph, self._solver, self._notices, self._planar = graph, solver, notices, planar
        self._poses_of, self._between = poses_of, between
        self._of_segment: dict[int, _Standing] = {}
        self.judged = 0

    def add(self, guess: Guess) -> Iterator[None]:
        """A later guess for a segment replaces the earlier. The first segment defines the map, and takes none."""
        if guess.keyframe_id is None:
            return
        if segment := self._graph.segment_of(guess.keyframe_id):
            if earlier := self._of_segment.pop(segment, None):
                yield from self._solver.withdraw(earlier.factor_id)
            factor_id = yield from self._solver.judge_unlisted(self._factor(guess, guess.keyframe_id, segment))
            self._of_segment[segment] = _Standing(factor_id, f"the guess ({guess.pose[0]:.2f}, {guess.pose[1]:.2f})")
        self.judged += 1

    def report_changes(self) -> None:
        for standing in self._of_segment.values():
            verdict = self._solver.risam.verdict(standing.factor_id)
            if verdict and verdict.accepted != standing.accepted:
                standing.accepted = verdict.accepted
                outcome = "places the robot in the map" if verdict.accepted else "disagrees with the loops; set aside"
                text, cause = f"initialpose: {standing.name} {outcome}", f"{standing.factor_id} {outcome}"
                self._notices.say(Fault.INITIAL_POSE, text, cause, expected=verdict.accepted)

    def _factor(self, guess: Guess, keyframe: int, segment: int) -> Any:
        old = self._old_map(segment)
        poses = self._poses_of(np.append(old, keyframe))
        axes = 2 if is_flat(guess) else 3
        nearest = int(np.square(poses[:-1, :axes] - guess.pose[:axes]).sum(axis=1).argmin())
        anchor, body = to_pose3(poses[nearest]), to_pose3(poses[-1]).compose(to_pose3(guess.keyframe_from_body))
        guessed = guessed_pose(guess, body, anchor.z(), self._planar)
        pose = from_gtsam(anchor.between(guessed))
        return self._between(int(old[nearest]), keyframe, pose, guessed_covariance(guess, guessed))

    def _old_map(self, segment: int) -> Ids:
        """The keyframes of the other segments that odometry and accepted loops tie to the first."""
        edges = self._graph.edge_table(self._solver.status_table.of(self._graph.loops().loop_ids))
        segments, edges = self._graph.keyframes["segment"], edges.take(edges.accepted)
        ends = np.column_stack([segments[edges.from_ids], segments[edges.to_ids]])
        components = Components(ends[ends[:, 0] != ends[:, 1]].tolist())
        tied = [other for other in np.unique(segments).tolist() if other != segment and components.root(other) == 0]
        return np.flatnonzero(np.isin(segments, tied))
