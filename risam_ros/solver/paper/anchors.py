"""What keeps the system determinate: which variables need holding, and which pieces of the graph are apart."""

from collections import defaultdict, deque

import gtsam
import numpy as np

from ..compat import dims, extract
from ..components import WORLD, Components
from .problem import Term


def hold(key: int, dim: int, sigma: float = 1e4) -> gtsam.LinearContainerFactor:
    """A weak pull towards wherever the variable is linearised, so it leaves no bias in a converged estimate."""
    return gtsam.LinearContainerFactor(
        gtsam.JacobianFactor(key, np.eye(dim) / sigma, np.zeros(dim), gtsam.noiseModel.Unit.Create(dim))
    )


def undetermined(new_keys: list[int], terms: list[Term], values: gtsam.Values) -> list[int]:
    """New variables to hold, so that known inliers determine the others from them and from the older variables."""
    unplaced = dict.fromkeys(new_keys)
    trusted = [term for term in terms if term.trusted]
    on_key = defaultdict(list)
    for term in trusted:
        for key in term.keys:
            on_key[key].append(term)
    held, queue, candidates = [], deque(trusted), iter(new_keys)
    while unplaced:
        if queue:
            term = queue.popleft()
            free = [key for key in term.keys if key in unplaced]
            if len(free) != 1 or not _determines(term, free[0], values):
                continue
            placed = free[0]
        else:
            placed = next(key for key in candidates if key in unplaced)
            held.append(placed)
        del unplaced[placed]
        queue.extend(on_key[placed])
    return held


def _determines(term: Term, key: int, values: gtsam.Values) -> bool:
    linear = term.factor.linearize(values)
    keys, sizes = linear.keys(), dims(extract(values, term.keys))
    start = sum(sizes[other] for other in keys[: keys.index(key)])
    return bool(np.linalg.matrix_rank(linear.jacobian()[0][:, start : start + sizes[key]]) == sizes[key])


class Pieces:
    """The connected parts of the graph. A factor on one variable ties it to the world."""

    def __init__(self) -> None:
        self._components = Components()

    def join(self, keys: list[int]) -> bool:
        """Connect a factor's variables, and say whether any were apart."""
        return self._components.join(keys if len(keys) > 1 else [*keys, WORLD])

    def tied_to_world(self, key: int) -> bool:
        return self._components.root(key) == WORLD
