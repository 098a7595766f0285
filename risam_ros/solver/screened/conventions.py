"""Recognises loops that are sound but stated in another convention: inverted, or in other axes than the odometry.

Two neighbouring loops close a short cycle, which has little drift. If it closes far better once both are restated, the
pair votes for that restatement. False loops fit no better one way than another, so they hardly vote. Other axes are a
steady error, which a review can mend once it has been told where to start.
"""

import itertools
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.steady import Steady

from .model.steadiness import SentLoops
from .screening import cycles
from .screening.candidate import Candidate
from .screening.ledger import Ledger

_FAR_BETTER = 5.0
"""A ratio of chi-squares."""
_LEAST_VOTES, _LEAST_SHARE = 4, 0.25
_FIRST_CHECK, _CHECKED = 8, 24
"""Loops before the first check, and how many of the latest a check looks at."""
_NATS_BEYOND_INVERTED = 3.0
"""On a straight road, inverted loops are those of a sensor that faces backwards. They are the likelier."""
_BODY_FROM_CAMERA = Rotation.from_euler("xyz", [-90, 0, -90], degrees=True)
_MOUNTS = Rotation.from_euler(
    "xyz", list(itertools.product(range(0, 360, 90), (0, 45, -45, 90, -90), range(0, 360, 30))), degrees=True
)
"""Near enough to any for a review to find it. The first twelve are level."""


class Convention(NamedTuple):
    mount: Rotation | None
    """None for inverted loops."""
    advice: str
    is_flat_too: bool = True


_NAME_THE_FRAME = "give them in the odometry's body frame, or name their own frame and publish its transform"
CONVENTIONS = (
    Convention(
        None,
        "inverted: a loop's pose must be its `to` end seen from its `from` end, so invert it or swap the two ends "
        "(a sensor that faces backwards can look the same: then name its frame)",
    ),
    Convention(_BODY_FROM_CAMERA, f"read in a camera's axes (z ahead, y down): {_NAME_THE_FRAME}", False),
    Convention(
        _BODY_FROM_CAMERA.inv(),
        f"turned into a camera's axes (z ahead, y down), which the odometry seems to use: {_NAME_THE_FRAME}",
        False,
    ),
    Convention(
        Rotation.from_euler("x", 180, degrees=True),
        f"read with y to the other side and z upside down: {_NAME_THE_FRAME}",
    ),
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

    def note(self, candidate: Candidate) -> bool:
        """Of each loop, after it has first been judged. Returns whether a check is due."""
        self._latest.append(candidate)
        self._loops += 1
        if is_due := self._loops >= self._check_at:
            self._check_at += min(self._loops, 12 * _CHECKED)
        return is_due

    def likely_mount(self) -> Matrix | None:
        """The rotation vector of a sensor's frame, if the latest loops would fit far better as its."""
        if Steady.LOOP_ROTATION not in self._ledger.steady.open or not self._is_suspect():
            return None
        mounts = _MOUNTS if self._latest[-1].kind[1] == 6 else _MOUNTS[:12]
        if (misfits := _misfits(self._latest, [None, *mounts])) is None:
            return None
        nats = np.log(misfits).sum(axis=0)
        best = 2 + int(nats[2:].argmin())
        is_likely = nats[best] < nats[1] - _NATS_BEYOND_INVERTED and _vote(misfits[:, [0, best]])
        return np.asarray(mounts[best - 2].as_rotvec()) if is_likely else None

    def check(self) -> None:
        conventions = [each for each in CONVENTIONS if each.is_flat_too or self._latest[-1].kind[1] == 6]
        misfits = _misfits(self._latest, [each.mount for each in conventions]) if self._is_suspect() else None
        self.misstatement = None
        if misfits is not None and (vote := _vote(misfits)):
            best, votes, against = vote
            self.misstatement = Misstatement(conventions[best], votes, len(misfits), votes > 4 * against)
        is_mostly_in = (
            2 * self._rejected() < len(self._latest) and Steady.LOOP_ROTATION not in self._ledger.steady.found
        )
        self._has_been_right |= not self.misstatement and self._loops > _CHECKED and is_mostly_in
        self.refuses_loops = bool(self.misstatement and self.misstatement.is_general and not self._has_been_right)

    def _rejected(self) -> int:
        return sum(not self._ledger.verdicts[each.id].accepted for each in self._latest)

    def _is_suspect(self) -> bool:
        """Misstated loops are rejected, or else they are taken for noise."""
        model, newest = self._ledger.model, self._latest[-1]
        is_wide = max(*model.odometry, *model.errors(newest.kind).scales) > 1
        return 4 * self._rejected() > len(self._latest) or is_wide or newest.is_assumed


def _vote(misfits: Matrix) -> tuple[int, int, int] | None:
    """The reading that wins against the first, counted from the second, with the cycles for it and against it."""
    given, restated = np.hsplit(misfits, [1])
    votes, against = (given > _FAR_BETTER * restated).sum(axis=0), (restated > _FAR_BETTER * given).sum(axis=0)
    best = int((votes - against).argmax()) if (votes > against).any() else int(votes.argmax())
    is_enough = votes[best] >= max(_LEAST_VOTES, _LEAST_SHARE * len(misfits))
    return (best, int(votes[best]), int(against[best])) if is_enough else None


def _misfits(latest: Sequence[Candidate], mounts: Sequence[Rotation | None]) -> Matrix | None:
    alike = [each for each in latest if each.kind == latest[-1].kind]
    return cycles.misfits(alike, SentLoops([each.sent or each.given for each in alike]).read_as(mounts))
