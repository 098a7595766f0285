"""Algorithms 2 and 4 of the paper. Algorithm 3 is in `line_search.py`; docs/benchmarks.md lists the departures."""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import partial

import gtsam

from ..chi2 import chi2_quantile
from ..compat import dims
from ..kernel import MU_FINAL, next_mu
from ..params import RiSAMParams
from .anchors import hold
from .line_search import Cost, DogLeg, Rise, dog_leg_line_search
from .problem import Problem, Term
from .tree import BayesTree

StepRule = Callable[[DogLeg, Cost], gtsam.VectorValues]

CONVEX_UP_TO = 0.5
STRONG_INLIER, STRONG_OUTLIER = 0.25, 0.9
MOST_FINAL_STEPS = 10


@dataclass(frozen=True)
class StepRules:
    graduated: StepRule
    """For each step of a schedule."""
    base: StepRule | None = None
    """For base iSAM2 updates. None takes the whole Gauss-Newton step."""


def step_rules(params: RiSAMParams) -> StepRules:
    if params.step == "rise":
        # One trust region bounds the base updates too. Otherwise the next of them would take the step that it refused.
        rise = Rise(params.alpha_min)
        return StepRules(graduated=rise, base=rise)
    return StepRules(partial(dog_leg_line_search, alpha_min=params.alpha_min, alpha_max=params.alpha_max))


def graduated_isam2_update(
    tree: BayesTree, problem: Problem, affected: list[Term], moved: list[Term], newest: set[int]
) -> tuple[gtsam.VectorValues, list[Term]]:
    """Algorithm 2: linearise the affected factors under their mu, and eliminate the top of the tree again.

    The factors on variables that fluid relinearisation has `moved` are linearised too, but keep their weights.
    Returns the Gauss-Newton solution, and the factors whose mu is not yet final.
    """
    problem.weigh(affected)
    solution = tree.update(problem.linearize(affected + moved), newest)
    if solution is None:  # A known inlier has lost its rank, so no variable is sure to be determined.
        solution = tree.update({~key: hold(key, dim) for key, dim in dims(problem.estimate).items()}, newest)
    return problem.delta if solution is None else solution, [term for term in affected if term.mu < MU_FINAL]


def risam(tree: BayesTree, problem: Problem, new: list[Term], steps: StepRules, adjust: bool) -> Iterator[None]:
    """Algorithm 4: graduate the factors on the top of the tree that `new` disturbs, one step for each mu."""
    newest = {key for term in new for key in term.keys}
    # One variable in the top is enough. The far end of a false loop that got in is seldom there, so if both were
    # needed, the true loops that oppose it would be graduated without it, and lose.
    involved = [term for term in problem.touching(tree.top(newest)) if term.graduated]
    for term in involved:
        term.mu = term.mu_init
    affected, moved = list(dict.fromkeys(new + involved)), problem.fluid_relinearization()
    while True:
        solution, convex = graduated_isam2_update(tree, problem, affected, moved, newest)
        problem.move_to(steps.graduated(DogLeg(problem.delta, solution, tree.system), problem.cost_function()))
        yield
        if not convex:
            break
        # A convex step bends the map towards the outliers. Linearised there, it does not come straight again.
        bent = any(term.mu <= CONVEX_UP_TO for term in convex)
        affected, moved = convex, [] if bent else problem.fluid_relinearization()
        mus = next_mu([term.mu for term in convex], [term.mu_init for term in convex])
        for term, mu in zip(convex, mus.tolist(), strict=True):
            term.mu = mu
    if (yield from converge(tree, problem, [], newest, steps.base)) and adjust:
        adjust_mu_init(problem, involved)


def converge(
    tree: BayesTree, problem: Problem, new: list[Term], newest: set[int], step: StepRule | None, reweigh: bool = True
) -> Generator[None, None, bool]:
    """Base iSAM2 updates at the final mu, until no variable strays and no weight is stale. Says if it got there."""
    for _ in range(MOST_FINAL_STEPS):
        affected, moved = new + (problem.stale() if reweigh else []), problem.fluid_relinearization()
        if not (affected or moved):
            return True
        delta, _ = graduated_isam2_update(tree, problem, affected, moved, newest)
        if step is not None:
            delta = step(DogLeg(problem.delta, delta, tree.system), problem.cost_function())
        problem.move_to(delta)
        new = []
        yield
    return False


def adjust_mu_init(problem: Problem, terms: list[Term]) -> None:
    """Start a strong outlier's next schedule one step later, and a strong inlier's a little earlier.

    As in the authors' code, the residual is held to the thresholds unsquared. Squared, one true loop in ten would
    count as a strong outlier, and soon never be graduated again.
    """
    for term, residual in zip(terms, (problem.chi2(terms) ** 0.5).tolist(), strict=True):
        if residual > chi2_quantile(STRONG_OUTLIER, term.factor.dim()):
            term.mu_init = float(next_mu(term.mu_init, 0.0))
        elif residual < chi2_quantile(STRONG_INLIER, term.factor.dim()):
            term.mu_init = max(0.0, term.mu_init - 0.1)
