"""Recognises loops that are sound but stated in another convention: inverted, or in other axes than the odometry.

Two neighbouring loops close a short cycle, which has little drift. If it closes far better once both are restated, the
pair votes for that restatement. False loops fit no better one way than another, so they hardly vote.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import gtsam
import numpy as np

from risam_ros.solver.engine import Measurement

from .screening.candidate import Candidate
from .screening.ledger import Ledger
from .screening.loop import NEIGHBOURING_STEPS, Loop
from .smoothing.lie import GtsamPose
from .smoothing.odometry import Chains

_FAR_BETTER = 5.0
"""A ratio of chi-squares."""
_LEAST_VOTES, _LEAST_SHARE = 4, 0.25
_FIRST_CHECK, _CHECKED = 8, 24
"""Loops before the first check, and how many of the latest a check looks at."""
_BODY_FROM_CAMERA = gtsam.Pose3(gtsam.Rot3.RzRyRx(-np.pi / 2, 0, -np.pi / 2), np.zeros(3))
_UPSIDE_DOWN = gtsam.Pose3(gtsam.Rot3.Roll(np.pi), np.zeros(3))


def _seen_from(mount: gtsam.Pose3) -> Callable[[GtsamPose], GtsamPose]:
    return lambda pose: mount.compose(pose).compose(mount.inverse())


def _mirrored(pose: GtsamPose) -> GtsamPose:
    return gtsam.Pose2(pose.x(), -pose.y(), -pose.theta()) if pose.dim() == 3 else _seen_from(_UPSIDE_DOWN)(pose)


@dataclass(frozen=True)
class Convention:
    restate: Callable[[GtsamPose], GtsamPose]
    advice: str
    dims: tuple[int, ...] = (3, 6)


_NAME_THE_FRAME = "give them in the odometry's body frame, or name their own frame and publish its transform"
CONVENTIONS = (
    Convention(
        lambda pose: pose.inverse(),
        "inverted: a loop's pose must be its `to` end seen from its `from` end, so invert it or swap the two ends",
    ),
    Convention(_seen_from(_BODY_FROM_CAMERA), f"read in a camera's axes (z ahead, y down): {_NAME_THE_FRAME}", (6,)),
    Convention(
        _seen_from(_BODY_FROM_CAMERA.inverse()),
        f"turned into a camera's axes (z ahead, y down), which the odometry seems to use: {_NAME_THE_FRAME}",
        (6,),
    ),
    Convention(_mirrored, f"read with y to the other side and z upside down: {_NAME_THE_FRAME}"),
)


@dataclass(frozen=True)
class Misstatement:
    convention: Convention
    votes: int
    pairs: int
    is_general: bool
    """Whether hardly any loop is right as it stands."""


class Conventions:
    """Checks the latest loops now and then."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self.misstatement: Misstatement | None = None
        self.refuses_loops = False
        """Loops are refused only if none has been seen to be right. A spell of misstated ones is left to the gate."""
        self._latest: deque[Candidate] = deque(maxlen=_CHECKED)
        self._loops, self._check_at = 0, _FIRST_CHECK
        self._has_been_right = False

    def note(self, candidate: Candidate) -> None:
        """Of each loop, after it has first been judged."""
        self._latest.append(candidate)
        self._loops += 1
        if self._loops >= self._check_at:
            ledger = self._ledger
            self._check_at += min(self._loops, 12 * _CHECKED)
            rejected = sum(not ledger.verdicts[each.id].accepted for each in self._latest)
            # Misstated loops are rejected, or else they are taken for noise.
            scales = np.r_[ledger.model.odometry, ledger.model.errors(candidate.kind).scales]
            is_suspect = 4 * rejected > len(self._latest) or scales.max() > 1 or candidate.is_assumed
            found = self.misstatement = (
                find_misstatement(self._latest, ledger.smoother.odometry) if is_suspect else None
            )
            self._has_been_right |= found is None and self._loops > _CHECKED and 2 * rejected < len(self._latest)
            self.refuses_loops = found is not None and found.is_general and not self._has_been_right


def find_misstatement(candidates: Sequence[Candidate], odometry: Chains) -> Misstatement | None:
    """`candidates` are the latest loops, in order."""
    versions, rows = [_versions(candidate.given, odometry) for candidate in candidates], []
    for index, loops in enumerate(versions):
        loop = loops[0]
        others: Sequence[Loop | None] = min(versions[:index], key=lambda v: loop.steps_to(v[0]), default=loops)
        if not index or loop.steps_to(others[0]) > NEIGHBOURING_STEPS:
            others = [None] * len(loops)
        if loop.steps_to(others[0]) < math.inf:
            cycles = [a.cycle(b) for a, b in zip(loops, others, strict=True)]
            residuals = np.array([residual for residual, _ in cycles]).T
            # Where the odometry is far less precise than the loops, its own error must not pass for a vote.
            covariance = loop.covariance + cycles[0][1]
            rows.append((residuals * np.linalg.solve(covariance, residuals)).sum(axis=0))
    if not rows:
        return None
    # Below the usual misfit of the best reading, a ratio is only luck.
    given, restated = np.hsplit(np.array(rows) + np.quantile(rows, 0.3, axis=0).min() + 1e-6, [1])
    votes, against = (given > _FAR_BETTER * restated).sum(axis=0), (restated > _FAR_BETTER * given).sum(axis=0)
    best = int((votes - against).argmax()) if (votes > against).any() else int(votes.argmax())
    if votes[best] < max(_LEAST_VOTES, _LEAST_SHARE * len(rows)):
        return None
    return Misstatement(CONVENTIONS[best], int(votes[best]), len(rows), bool(votes[best] > 4 * against[best]))


def _versions(given: Measurement, odometry: Chains) -> list[Loop]:
    """The loop as it stands, and then in each convention."""
    loop, measured = Loop(given, odometry), given.factor.measured()
    a, b = given.hint.sensors or (type(measured)(),) * 2
    versions = [loop, *(copy.copy(loop) for _ in CONVENTIONS)]
    for convention, version in zip(CONVENTIONS, versions[1:], strict=True):
        if measured.dim() in convention.dims:
            restated = a.compose(convention.restate(a.between(measured).compose(b))).compose(b.inverse())
            version.measured = restated if given.keys[0] == loop.old.key else restated.inverse()
    return versions
