"""riSAM's graduated update, from the code of paper mode, on the part of the skeleton around some measurements."""

from collections import defaultdict, deque
from collections.abc import Generator

from risam_ros.solver.chi2 import chi2_quantile
from risam_ros.solver.compat import dims, extract
from risam_ros.solver.engine import Measurement
from risam_ros.solver.paper.algorithm import risam, step_rules
from risam_ros.solver.paper.anchors import hold
from risam_ros.solver.paper.problem import Problem, Term
from risam_ros.solver.paper.tree import BayesTree
from risam_ros.solver.params import RiSAMParams

from .candidate import Candidate
from .gate import FITS
from .ledger import Ledger

_MOST_VARIABLES = 120
"""The rest of the map stands still, so that an update costs the same on any map."""
_PIN_SIGMA = 1e-4


def graduate(ledger: Ledger, new: list[Candidate], params: RiSAMParams) -> Generator[None, None, list[Candidate]]:
    """Which of `new`, and of the accepted measurements around them, the kernel leaves out. The map is not changed."""
    smoother = ledger.smoother
    ledger.flush()
    keys = list(dict.fromkeys(key for candidate in new for key in candidate.measurement.keys))
    smoother.change(touch=keys)
    around, free = _neighbourhood(list(smoother.tree.measurements.values()), keys)
    values = extract(smoother.tree.estimate(), sorted({*keys, *(key for m in around for key in m.keys)}))

    scale = ledger.variance(new[0]) ** 0.5
    problem, tree = Problem(params.kernel_c * scale), BayesTree()
    problem.add_variables(values)
    tree.add_variables(values)
    tree.stage(
        {~key: hold(key, dim) if key in free else hold(key, dim, _PIN_SIGMA) for key, dim in dims(values).items()}
    )
    judged = {c.id: c for m in around if (c := ledger.accepted.get(m.id)) and not c.forced} | {c.id: c for c in new}
    factors = [*((m.id, m) for m in around), *((c.id, c.measurement) for c in new)]
    terms = {number: Term(index, m.factor, m.keys, number not in judged) for index, (number, m) in enumerate(factors)}
    for term in terms.values():
        problem.add(term)
    yield from risam(tree, problem, list(terms.values()), step_rules(params), adjust=False)

    chi2 = problem.chi2([terms[number] for number in judged]).tolist()
    return [
        candidate
        for candidate, misfit in zip(judged.values(), chi2, strict=True)
        if misfit > ledger.variance(candidate) * chi2_quantile(FITS, candidate.kind[1])
    ]


def _neighbourhood(measurements: list[Measurement], keys: list[int]) -> tuple[list[Measurement], set[int]]:
    """The variables nearest to `keys` in the graph, and the factors on them."""
    on_key = defaultdict(list)
    for measurement in measurements:
        for key in measurement.keys:
            on_key[key].append(measurement)
    free, found, queue = set[int](), {}, deque(keys)
    while queue and len(free) < _MOST_VARIABLES:
        if (key := queue.popleft()) not in free:
            free.add(key)
            found.update({m.id: m for m in on_key[key]})
            queue.extend(other for m in on_key[key] for other in m.keys)
    return list(found.values()), free
