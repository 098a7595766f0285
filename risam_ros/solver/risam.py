"""The solver as users see it: input checks, the time budget, and the choice of algorithm."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import gtsam

from .engine import Engine, Measurement
from .errors import UnknownIdError
from .params import RiSAMParams
from .results import UpdateResult, Verdict
from .variables import unpack


class RiSAM:
    """Incremental smoothing that rejects false measurements. Use it as you would `gtsam.ISAM2`."""

    def __init__(self, params: RiSAMParams | None = None) -> None:
        self._params = params or RiSAMParams()
        self._engine: Engine
        if self._params.is_paper:
            from .paper import PaperEngine

            self._engine = PaperEngine(self._params)
        else:
            from .screened import ScreenedEngine

            self._engine = ScreenedEngine(self._params)
        self._work: deque[Iterator[None]] = deque()
        self._next_id = 0

    def update(
        self,
        factors: gtsam.NonlinearFactorGraph | None = None,
        values: gtsam.Values | None = None,
        known_inliers: bool | Iterable[int] = False,
        *,
        budget_ms: float | None = None,
    ) -> UpdateResult:
        """Add factors and the initial values of new variables, and judge each factor that is not a known inlier.

        `known_inliers` is a bool for all of `factors`, or indices into it. With `budget_ms`, the call returns after
        the step during which that time ran out; `pending` then says so, and any later call goes on with the work,
        so `update(budget_ms=...)` with no factors is the way to spend idle time. The budget changes when the
        answer comes, never the answer.
        """
        size = 0 if factors is None else factors.size()
        trusted = set(range(size) if known_inliers is True else known_inliers or ())
        batch = [
            Measurement(self._next_id + i, factors.at(i), list(factors.at(i).keys()), i in trusted) for i in range(size)
        ]
        self._next_id += size
        self._work.append(self._engine.absorb(batch, {} if values is None else unpack(values)))
        return UpdateResult(tuple(m.id for m in batch), self._run(budget_ms))

    def override(self, factor_id: int, inlier: bool | None, *, budget_ms: float | None = None) -> UpdateResult:
        """Force an untrusted factor in (True) or out (False), or let the solver judge it again (None)."""
        self._work.append(self._engine.override(factor_id, inlier))
        return UpdateResult((), self._run(budget_ms))

    def estimate(self, key: int | None = None) -> Any:
        """A `gtsam.Values` of every variable, or cheaply the one value at `key`.

        Every variable given so far has an estimate, also while work is pending.
        """
        return self._engine.estimate() if key is None else self._engine.estimate_at(key)

    def outliers(self) -> list[int]:
        """The ids of the factors that are rejected now, in ascending order."""
        return sorted(i for i, verdict in self._engine.verdicts.items() if not verdict.accepted)

    def verdict(self, factor_id: int) -> Verdict | None:
        """The standing verdict on a factor. None for a known inlier, and while the factor waits its turn."""
        if not 0 <= factor_id < self._next_id:
            raise UnknownIdError(f"there is no factor with id {factor_id}")
        return self._engine.verdicts.get(factor_id)

    @property
    def pending(self) -> bool:
        """Whether a budget has left work undone."""
        return bool(self._work)

    @property
    def noise_scale(self) -> float:
        """The real standard deviation of the untrusted factors over the stated one, as estimated so far."""
        return self._engine.noise_scale

    def _run(self, budget_ms: float | None) -> tuple[Verdict, ...]:
        deadline = math.inf if budget_ms is None else time.perf_counter() + budget_ms / 1e3
        while self._work:
            for _ in self._work[0]:
                if time.perf_counter() >= deadline:
                    break
            else:
                self._work.popleft()
                continue
            break
        news = tuple(self._engine.news)
        self._engine.news.clear()
        return news
