"""The solver as users see it: input checks, the time budget, and the choice of algorithm."""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import gtsam
import numpy as np

from .arrays import Matrix
from .checks import checked_budget, checked_factors, checked_steady_errors, checked_values
from .engine import Engine, Measurement
from .errors import InvalidParameterError, InvalidValueError, UnknownIdError
from .hints import Hint
from .kinds import Kinds
from .paper import PaperEngine
from .params import RiSAMParams
from .results import Doubt, LearntNoise, Note, Slip, UpdateResult, Verdict
from .steady import Steady, SteadyError
from .variables import name_of, pack


class RiSAM:
    """Incremental smoothing that rejects false measurements. Use it as you would `gtsam.ISAM2`.

    A robust kernel on a judged factor is taken off; known inliers keep theirs. A pose that a trusted between factor
    leads to starts from that factor, not from its initial value. A variable whose factors are all rejected, or too
    few to fix it, stays about where it was. An indeterminate system raises nothing.
    """

    def __init__(self, params: RiSAMParams | None = None) -> None:
        if params is None:
            params = RiSAMParams()
        if not isinstance(params, RiSAMParams):
            raise InvalidParameterError(f"params must be a RiSAMParams, not {type(params).__name__}")
        from .screened import ScreenedEngine  # It needs scipy, which a process that never solves can do without.

        self._engine: Engine = PaperEngine(params) if params.is_paper else ScreenedEngine(params)
        self._work: deque[Iterator[None]] = deque()
        self._kinds = Kinds(self._engine.kind_of)
        self._queued: dict[int, Any] = {}  # Initial values that wait behind pending work.
        self._trusted = bytearray()  # By factor id.

    def update(
        self,
        factors: gtsam.NonlinearFactorGraph | None = None,
        values: gtsam.Values | None = None,
        known_inliers: bool | Iterable[int] = False,
        *,
        budget_ms: float | None = None,
        hints: Sequence[Hint] | None = None,
    ) -> UpdateResult:
        """Add factors and the initial values of new variables, and judge each factor that is not a known inlier.

        `known_inliers` is a bool for all of `factors`, or indices into it. With `budget_ms`, the call returns after
        the step during which that time ran out; `pending` then says so, and any later call goes on with the work,
        so `update(budget_ms=...)` with no factors is the way to spend idle time. The budget changes when the
        answer comes, never the answer. `hints` has a `Hint` for each factor.
        """
        deadline = time.perf_counter() + checked_budget(budget_ms)
        variables = checked_values(values, self._kinds)
        first_id = len(self._trusted)
        batch = checked_factors(factors, known_inliers, first_id, self._kinds, variables, self.estimate, hints)
        for measurement in batch:
            self._trusted.append(measurement.trusted)
        for key, value in variables.items():
            self._kinds[key], self._queued[key] = type(value), value
        if batch or variables:
            self._work.append(self._absorb(batch, variables))
        return UpdateResult(tuple(range(first_id, len(self._trusted))), self._run(deadline))

    def override(self, factor_id: int, inlier: bool | None, *, budget_ms: float | None = None) -> UpdateResult:
        """Force an untrusted factor in (True) or out (False), or let the solver judge it again (None)."""
        deadline = time.perf_counter() + checked_budget(budget_ms)
        self._check_judged(factor_id)
        self._work.append(self._engine.override(factor_id, None if inlier is None else bool(inlier)))
        return UpdateResult((), self._run(deadline))

    def withdraw(self, factor_ids: Iterable[int], *, budget_ms: float | None = None) -> UpdateResult:
        """Force untrusted factors out that the caller no longer stands by. For many, it is far cheaper than `override`,
        since the other verdicts are left as they are until the next review."""
        deadline, factor_ids = time.perf_counter() + checked_budget(budget_ms), list(dict.fromkeys(factor_ids))
        for factor_id in factor_ids:
            self._check_judged(factor_id)
        self._work.append(self._engine.reject(factor_ids))
        return UpdateResult((), self._run(deadline))

    def state_steady_errors(
        self,
        stated: Mapping[Steady, float | Sequence[float]],
        estimate_others: bool = True,
        *,
        budget_ms: float | None = None,
    ) -> UpdateResult:
        """Allow for these errors of the odometry and the loops, as they are, in place of any stated before.

        They hold for past factors too, unless those are folded. The paper's algorithm takes no notice of them.
        """
        deadline = time.perf_counter() + checked_budget(budget_ms)
        self._work.append(self._engine.state(checked_steady_errors(stated), bool(estimate_others)))
        return UpdateResult((), self._run(deadline))

    def estimate(self, key: int | None = None) -> Any:
        """A `gtsam.Values` of every variable, or cheaply the one value at `key`.

        Every variable given so far has an estimate, also while work is pending.
        """
        if key is None:
            values = self._engine.estimate()
            values.insert(pack(self._queued))
            return values
        self._check_key(key)
        return self._queued[key] if key in self._queued else self._engine.estimate_at(key)

    def pose_matrices(self, keys: Iterable[int]) -> Matrix:
        """These poses, all 2D or all 3D, as homogeneous matrices. For many, it is far cheaper than `estimate`."""
        keys = list(keys)
        if (poses := self._engine.pose_matrices(keys)) is not None:
            return poses
        estimates = [self.estimate(key) for key in keys]
        kinds = set(map(type, estimates))
        if len(kinds) > 1 or kinds - {gtsam.Pose2, gtsam.Pose3}:
            raise InvalidValueError("pose_matrices takes the keys of variables that are all Pose2 or all Pose3")
        return np.array([pose.matrix() for pose in estimates])

    def marginal_covariance(self, key: int) -> Matrix:
        """As `gtsam.ISAM2.marginalCovariance`, given the known inliers and the accepted factors."""
        self._check_key(key)
        covariance = None if key in self._queued else self._engine.marginal_covariance(key)
        if covariance is None:
            why = "it waits behind pending work" if key in self._queued else "no factor that is in determines it"
            raise InvalidValueError(f"variable {name_of(key)} has no covariance: {why}")
        return covariance

    def doubts(self) -> list[Doubt]:
        """The reasons to distrust the map as it is now. Each goes away when later factors settle it."""
        return self._engine.doubts()

    def notes(self) -> list[Note]:
        """What is worth knowing about the input, such as misstated noise, though the map is sound."""
        return self._engine.notes()

    def slips(self) -> list[Slip]:
        """The stretches of odometry that loops showed to be wrong."""
        return self._engine.slips()

    def steady_errors(self) -> list[SteadyError]:
        """Those that were found in the odometry and the loops. The map allows for them."""
        return self._engine.steady_errors()

    def learnt_noise(self) -> LearntNoise | None:
        """None until noise that a `Hint` marked as assumed has been fitted."""
        return self._engine.learnt_noise()

    def outliers(self) -> list[int]:
        """The ids of the factors that are rejected now, in ascending order."""
        return sorted(i for i, verdict in self._engine.verdicts.items() if not verdict.accepted)

    def verdict(self, factor_id: int) -> Verdict | None:
        """The standing verdict on a factor. None for a known inlier, and while the factor waits its turn."""
        self._check_id(factor_id)
        return self._engine.verdicts.get(factor_id)

    @property
    def pending(self) -> bool:
        """Whether a budget has left work undone."""
        return bool(self._work)

    @property
    def noise_scale(self) -> float:
        """The real standard deviation of the untrusted factors over the stated one, as estimated so far."""
        return self._engine.noise_scale

    def _check_key(self, key: int) -> None:
        if not self._kinds[key]:
            raise UnknownIdError(f"there is no variable with key {key!r}")

    def _check_id(self, factor_id: int) -> None:
        if not (isinstance(factor_id, int | np.integer) and 0 <= factor_id < len(self._trusted)):
            raise UnknownIdError(f"there is no factor with id {factor_id!r}")

    def _check_judged(self, factor_id: int) -> None:
        self._check_id(factor_id)
        if self._trusted[factor_id]:
            raise InvalidParameterError(f"factor {factor_id} is a known inlier, so it has no verdict to override")

    def _absorb(self, batch: list[Measurement], variables: dict[int, Any]) -> Iterator[None]:
        for key in variables:
            del self._queued[key]
        yield from self._engine.absorb(batch, variables)

    def _run(self, deadline: float) -> tuple[Verdict, ...]:
        self._work_until(deadline)
        news = tuple(self._engine.news)
        self._engine.news.clear()
        return news

    def _work_until(self, deadline: float) -> None:
        while self._work:
            for _ in self._work[0]:
                if time.perf_counter() >= deadline:
                    return
            self._work.popleft()
        self._kinds.make_room()
