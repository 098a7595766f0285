"""The nonlinear problem as the paper's algorithm holds it: factors, their control parameters, and the estimate."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import gtsam
import numpy as np
from numpy.typing import NDArray

from ..compat import dims, extract, stacked
from ..kernel import MU_FINAL, sig_cost, sig_weight
from .line_search import Cost

RELINEARIZE_THRESHOLD = 0.1
"""iSAM2's default, in metres and radians."""
NEGLIGIBLE_WEIGHT = 1e-6
"""A lighter factor (with c = 3, one 95 sigma off at the end of its schedule) would only fill the tree in."""
TOO_LIGHT, TOO_HEAVY = 1.05, 4.0
"""A factor is weighted again when the estimate implies a weight this many times larger, or smaller.

Weights taken while an outlier bent the map are too light. Chasing those a little too heavy would go beyond the paper's
one step at the final mu, and drive true loops out: the less a loop weighs, the more its residual grows.
"""


@dataclass(slots=True, eq=False)
class Term:
    """One factor of the cost. A known inlier is quadratic; any other has the SIG kernel, unless it is `forced`."""

    index: int
    factor: gtsam.NoiseModelFactor
    keys: list[int]
    trusted: bool
    forced: bool | None = None
    mu: float = MU_FINAL
    mu_init: float = 0.0
    weight: float = 0.0
    """What the Bayes tree has it at."""
    row: int = -1
    """Its place among the untrusted factors."""

    @property
    def graduated(self) -> bool:
        return not self.trusted and self.forced is None


class _Point:
    """An estimate and the residuals found there so far. One step ends where the next begins, so most are reused."""

    def __init__(self, values: gtsam.Values) -> None:
        self.values = values
        self.known_inlier_cost: float | None = None
        self._chi2: NDArray[np.float64] = np.empty(0)

    def chi2(self, terms: list[Term]) -> NDArray[np.float64]:
        rows = np.array([term.row for term in terms], dtype=np.intp)
        if (short := rows.max(initial=-1) + 1 - len(self._chi2)) > 0:
            self._chi2 = np.append(self._chi2, np.full(short, np.nan))
        due, values = np.flatnonzero(np.isnan(self._chi2[rows])), self.values
        self._chi2[rows[due]] = 2 * np.array([terms[i].factor.error(values) for i in due.tolist()])
        return self._chi2[rows]


class Problem:
    """As in iSAM2, the estimate is a linearisation point and an offset `delta` from it."""

    def __init__(self, kernel_c: float) -> None:
        self.delta = gtsam.VectorValues()
        self.untrusted: list[Term] = []
        self._c = kernel_c
        self._theta = gtsam.Values()
        self._here: _Point | None = None
        self._tried: list[tuple[gtsam.VectorValues, _Point]] = []
        self._keys: list[int] = []
        self._key_of_row: list[int] = []
        self._on_key: defaultdict[int, list[Term]] = defaultdict(list)
        self._known_inliers = gtsam.NonlinearFactorGraph()

    def add_variables(self, values: gtsam.Values) -> None:
        self._theta.insert(values)
        for key, dim in dims(values).items():
            self.delta.insert(key, np.zeros(dim))
            self._keys.append(key)
            self._key_of_row += [key] * dim
        self._here = None

    def add(self, term: Term) -> None:
        for key in term.keys:
            self._on_key[key].append(term)
        if term.trusted:
            self._known_inliers.add(term.factor)
            self._here = None
        else:
            term.row = len(self.untrusted)
            self.untrusted.append(term)

    def touching(self, keys: Iterable[int]) -> list[Term]:
        return list(dict.fromkeys(term for key in keys for term in self._on_key[key]))

    @property
    def estimate(self) -> gtsam.Values:
        return self._point(self.delta).values

    def move_to(self, delta: gtsam.VectorValues) -> None:
        if delta is not self.delta:
            self.delta, self._here = delta, next((point for tried, point in self._tried if tried is delta), None)
        self._tried.clear()

    def fluid_relinearization(self) -> list[Term]:
        """Move the linearisation point of each variable that has strayed from it, and return the factors on those."""
        rows = np.flatnonzero(np.abs(stacked(self.delta, self._keys)) > RELINEARIZE_THRESHOLD)
        strayed = sorted({self._key_of_row[row] for row in rows.tolist()})
        if strayed:
            moved = extract(self.estimate, strayed)
            self._theta.update(moved)
            self.delta.update(moved.zeroVectors())
        return self.touching(strayed)

    def chi2(self, terms: list[Term]) -> NDArray[np.float64]:
        """The squared, whitened residuals of untrusted factors at the estimate."""
        return self._point(self.delta).chi2(terms)

    def stale(self) -> list[Term]:
        """The factors whose weight in the tree is no longer what the final kernel gives them at the estimate."""
        terms = [term for term in self.untrusted if term.forced is None]
        weights = sig_weight(self.chi2(terms), MU_FINAL, self._c)
        ratios = (weights + NEGLIGIBLE_WEIGHT) / (np.array([term.weight for term in terms]) + NEGLIGIBLE_WEIGHT)
        return [terms[i] for i in np.flatnonzero((ratios > TOO_LIGHT) | (ratios < 1 / TOO_HEAVY)).tolist()]

    def cost_function(self) -> Cost:
        """Equation 1 as a function of delta, each factor under its present mu."""
        terms = [term for term in self.untrusted if term.forced is None]
        forced = [term for term in self.untrusted if term.forced]
        mus = np.array([term.mu for term in terms])

        def cost(delta: gtsam.VectorValues) -> float:
            point = self._point(delta)
            if point.known_inlier_cost is None:
                point.known_inlier_cost = self._known_inliers.error(point.values)
            robust = sig_cost(point.chi2(terms), mus, self._c).sum()
            return float(point.known_inlier_cost + point.chi2(forced).sum() / 2 + robust)

        return cost

    def weigh(self, terms: list[Term]) -> None:
        """Give each factor the weight of its kernel, under its mu, at the estimate."""
        if graduated := [term for term in terms if term.graduated]:
            weights = sig_weight(self.chi2(graduated), [term.mu for term in graduated], self._c)
            for term, weight in zip(graduated, weights.tolist(), strict=True):
                term.weight = weight

    def linearize(self, terms: list[Term]) -> dict[int, gtsam.LinearContainerFactor | None]:
        """Each factor at the linearisation point, under its weight; None for one that has no pull."""
        return {term.index: self._linear(term) for term in dict.fromkeys(terms)}

    def _point(self, delta: gtsam.VectorValues) -> _Point:
        if delta is not self.delta:
            self._tried.append((delta, _Point(self._theta.retract(delta))))
            return self._tried[-1][1]
        if self._here is None:
            self._here = _Point(self._theta.retract(delta))
        return self._here

    def _linear(self, term: Term) -> gtsam.LinearContainerFactor | None:
        quadratic = term.trusted or term.forced
        if not (quadratic or (term.forced is None and term.weight > NEGLIGIBLE_WEIGHT)):
            return None
        linear = term.factor.linearize(self._theta)
        if linear is None:  # The factor says that it is not active here.
            return None
        container = gtsam.LinearContainerFactor(linear)
        if not quadratic:
            container.factor().setModel(False, [term.weight**-0.5] * term.factor.dim())
        return container
