"""The paper's algorithm behind the `Engine` protocol: what is published when, verdicts, and overrides."""

from collections.abc import Iterator
from typing import Any

import gtsam
import numpy as np

from ..arrays import Matrix
from ..chi2 import chi2_quantile
from ..compat import dims
from ..engine import Engine, Measurement
from ..gtsam_errors import GTSAM_ERRORS
from ..params import RiSAMParams
from ..results import Reason, Verdict
from ..variables import pack, value_at
from .algorithm import StepRule, converge, risam, step_rules
from .anchors import Pieces, hold, undetermined
from .problem import Problem, Term
from .tree import BayesTree

ACCEPTED_UP_TO = 0.999
"""The kernel has no threshold of its own. A verdict reports whether the residual is within this chi-squared bound."""


class PaperEngine(Engine):
    """riSAM as published. Between the steps of an update, callers see the estimate from before it."""

    def __init__(self, params: RiSAMParams) -> None:
        self.verdicts: dict[int, Verdict] = {}
        self.news: list[Verdict] = []
        self._adjust = params.adjust_mu_init
        self._steps = step_rules(params)
        self._problem, self._tree, self._pieces = Problem(params.kernel_c), BayesTree(), Pieces()
        self._terms: dict[int, Term] = {}
        self._published = gtsam.Values()
        self._gauge: tuple[int, int] | None = None
        """The key and dimension of the first variable, for as long as it stands in for a prior."""

    @property
    def noise_scale(self) -> float:
        return 1.0

    def absorb(self, measurements: list[Measurement], values: dict[int, Any]) -> Iterator[None]:
        terms = [Term(m.id, m.factor, m.keys, m.trusted) for m in measurements]
        variables = pack(values)
        held = self._add(terms, variables)
        trusted = [term for term in terms if term.trusted]
        untrusted = [term for term in terms if not term.trusted]
        for term in trusted:
            self._pieces.join(term.keys)
        bridges = [term for term in untrusted if self._pieces.join(term.keys) and values.keys().isdisjoint(term.keys)]
        if self._gauge and self._pieces.tied_to_world(self._gauge[0]):
            self._tree.stage({~self._gauge[0]: hold(*self._gauge)})
            self._gauge = None

        if bridges:
            # Nothing can contradict the first link to a piece, and the piece may be further off than any step allows.
            for term in bridges:
                term.forced = True
            yield from self._converge(trusted + bridges, reweigh=False)
            for term in bridges:
                term.forced = None
        if untrusted:
            yield from risam(self._tree, self._problem, terms, self._steps, self._adjust)
            self._judge()
        else:
            # Odometry has as many rows as its new pose has freedoms, so it cannot move the rest of the map.
            moves_map = bool(held) or sum(term.factor.dim() for term in terms) != variables.dim()
            yield from self._converge(terms, None if moves_map else self._steps.base, reweigh=moves_map)
            if moves_map:
                self._judge()
        self._published = self._problem.estimate

    def override(self, factor_id: int, inlier: bool | None) -> Iterator[None]:
        term = self._terms[factor_id]
        term.forced, term.mu_init = inlier, 0.0
        yield from self._converge([term])
        yield from risam(self._tree, self._problem, [term], self._steps, self._adjust)
        self._judge()
        self._published = self._problem.estimate

    def estimate(self) -> gtsam.Values:
        return gtsam.Values(self._published)

    def estimate_at(self, key: int) -> Any:
        return value_at(self._published, key)

    def kind_of(self, key: int) -> type | None:
        return type(self.estimate_at(key)) if self._published.exists(key) else None

    def marginal_covariance(self, key: int) -> Matrix | None:
        try:
            return np.asarray(gtsam.Marginals(self._tree.system(), self._published).marginalCovariance(key))
        except (*GTSAM_ERRORS, IndexError):
            return None

    def _add(self, terms: list[Term], variables: gtsam.Values) -> list[int]:
        """Take in factors and variables. Returns the variables that no known inlier determines, which are held."""
        first, sizes = self._published.empty(), dims(variables)
        self._published.insert(variables)
        self._problem.add_variables(variables)
        self._tree.add_variables(variables)
        for term in terms:
            self._terms[term.index] = term
            self._problem.add(term)
        held = undetermined(list(sizes), terms, self._published)
        if held:
            self._tree.use_qr()  # So weak a hold is lost in Cholesky's rounding.
            self._tree.stage({~key: hold(key, sizes[key]) for key in held})
            if first:  # Held more firmly, so that later pieces move to this one.
                self._gauge = held[0], sizes[held[0]]
                self._tree.stage({~held[0]: hold(*self._gauge, sigma=1.0)})
        return held

    def _converge(self, terms: list[Term], step: StepRule | None = None, reweigh: bool = True) -> Iterator[None]:
        newest = {key for term in terms for key in term.keys}
        yield from converge(self._tree, self._problem, terms, newest, step, reweigh)

    def _judge(self) -> None:
        terms = self._problem.untrusted
        for term, chi2 in zip(terms, self._problem.chi2(terms).tolist(), strict=True):
            if term.forced is not None:
                accepted, reason = term.forced, Reason.FORCED
            elif chi2 <= chi2_quantile(ACCEPTED_UP_TO, term.factor.dim()):
                accepted, reason = True, Reason.CONSISTENT
            else:
                accepted, reason = False, Reason.INCONSISTENT
            standing = self.verdicts.get(term.index)
            if standing is None or standing.accepted != accepted or standing.reason is not reason:
                self.verdicts[term.index] = verdict = Verdict(term.index, accepted, chi2, reason)
                self.news.append(verdict)
