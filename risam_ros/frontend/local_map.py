"""The latest keyframes as one cloud, and where a new scan lies in it when its guess may be wrong."""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from risam_ros.mapping.model.geometry import Matrix

from .matching.correlation import Window
from .matching.free_space import conflict
from .matching.registration import Match, Registration
from .rigid import between, inverted, log, size_of
from .scan import Cloud
from .submap import Keyframe, Submap

LEAST_OVERLAP = 0.2
"""A match with less is no match."""
_DOUBTFUL_OVERLAP = 0.7
"""Of the usual overlap. A match with less is tried again from other guesses."""
_CLEARLY_BETTER, _SLIGHTLY_BETTER = 1.3, 0.02
"""A ratio of two overlaps, and a difference."""
_GATE_SIGMAS, _CLEAR_CONFLICT = 3.0, 0.015
"""A match that lies farther from the guess stands only if the guess puts this much more of the scan in free space."""
_KEYFRAMES_FOR_CONFLICT = 3


class Choice(NamedTuple):
    match: Match
    prior: Matrix
    """The information of the guess that the match came from."""
    ambiguity: Matrix = np.zeros((6, 6))
    """The covariance that leaves room for another match, which was not ruled out."""


class LocalMap:
    def __init__(self, registration: Registration) -> None:
        self._registration = registration
        self.keyframes: deque[Keyframe] = deque(maxlen=registration.local_keyframes)
        self._target: Any = None
        self._target_pose = np.eye(4)
        self._usual_overlap = 0.5
        self._wide = np.diag(np.repeat([1 / (2 * registration.cell_m) ** 2, 4.0], 3))
        """The information of a guess that is only one of several."""

    def add(self, keyframe: Keyframe, is_matched: bool) -> None:
        self.keyframes.append(keyframe)
        distance, angle = size_of(between(self._target_pose, keyframe.pose))
        is_young = len(self.keyframes) < 4
        if is_young or not is_matched or distance >= self._registration.refresh_m or angle > 0.2:
            parts = (each.cloud.moved(each.pose) for each in self.keyframes)
            self._target = self._registration.target(Cloud.merged(parts, self._registration.voxel_m))
            self._target_pose = keyframe.pose

    def match(
        self, cloud: Cloud, last: Matrix, step: Matrix, covariance: Matrix, coasted: Matrix | None, is_blind: bool
    ) -> Choice:
        """`step` is the guess from the pose `last`, and `coasted` the step at the speed so far, if that says much.

        With `is_blind`, the guess says nothing.
        """
        registration, prior, guess = self._registration, inverted(covariance), last @ step
        reach_m = 2 * covariance[:3, :3].trace() ** 0.5 + 10 * covariance[3:, 3:].trace() ** 0.5
        reach_m = min(reach_m, 2 * registration.cell_m)
        match = registration.align(self._target, cloud, guess, prior, reach_m)
        if not len(cloud):
            return Choice(match, prior)
        if coasted is not None and size_of(between(step, coasted))[0] > registration.cell_m / 2:
            # The odometry has lurched. Along a corridor, a slip of the wheels costs only a little overlap.
            steady = registration.align(self._target, cloud, last @ coasted, prior, reach_m)
            margin = _SLIGHTLY_BETTER if self._is_expected(match, guess, prior) else -_SLIGHTLY_BETTER
            if steady.overlap > match.overlap + margin and not self.is_poor(steady):
                return Choice(steady, self._wide)
        if not (is_blind or self.is_poor(match)) and self._is_expected(match, guess, prior):
            return Choice(match, prior)
        return self._search(cloud, last, guess, Choice(match, prior), is_blind)

    def is_poor(self, match: Match) -> bool:
        return match.overlap < _DOUBTFUL_OVERLAP * self._usual_overlap

    def learn(self, match: Match) -> None:
        self._usual_overlap += 0.05 * (match.overlap - self._usual_overlap)

    def _search(self, cloud: Cloud, last: Matrix, guess: Matrix, first: Choice, is_blind: bool) -> Choice:
        """The wheels slipped or the robot turned sharply, unless the view has simply changed."""
        registration, wide, prior = self._registration, self._wide, first.prior
        local, alone = Submap(self.keyframes, registration), Submap([Keyframe(0, 0, guess, cloud)], registration)
        window = Window(between(local.pose, guess), 4 * registration.cell_m + size_of(between(last, guess))[0], 0.8)
        starts = guess, last, local.pose @ local.search(alone, window).pose
        retries = (registration.align(self._target, cloud, start, wide, registration.cell_m) for start in starts)
        best = max(retries, key=lambda retry: retry.overlap)
        is_better = best.overlap > max((1 if is_blind else _CLEARLY_BETTER) * first.match.overlap, 2 * LEAST_OVERLAP)
        far = Choice(best, wide) if is_better else first
        if is_blind or self._is_expected(far.match, guess, prior):
            return far

        # A scan of new ground overlaps more where it is pushed back over the map, so overlap alone moves no robot.
        turned = far.match.pose.copy()
        turned[:3, 3] = guess[:3, 3]
        free_to_turn = np.diag([*prior.diagonal()[:3], *wide.diagonal()[3:]])
        near = registration.align(self._target, cloud, turned, free_to_turn, 0.0)
        if registration.is_planar:
            is_refuted = self._conflict(cloud, near) > self._conflict(cloud, far.match) + _CLEAR_CONFLICT
        else:
            is_refuted = far.match.overlap > _CLEARLY_BETTER * near.overlap
        if is_refuted or near.overlap < LEAST_OVERLAP:
            return far
        to_far = log(between(near.pose, far.match.pose))
        return Choice(near, prior, np.outer(to_far, to_far) / _GATE_SIGMAS**2)

    def _conflict(self, cloud: Cloud, match: Match) -> float:
        latest = list(self.keyframes)[-_KEYFRAMES_FOR_CONFLICT:]
        return float(np.mean([conflict(each.cloud, cloud, between(each.pose, match.pose)) for each in latest]))

    def _is_expected(self, match: Match, guess: Matrix, prior: Matrix) -> bool:
        shift = between(guess, match.pose)[:3, 3]
        return bool(shift @ shift < self._registration.cell_m**2 or shift @ prior[:3, :3] @ shift < _GATE_SIGMAS**2)
