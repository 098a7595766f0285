"""Tells a steady error that a robot may have from one that only bends the path until false loops fit."""

import numpy as np
from numpy.typing import NDArray

from risam_ros.solver.arrays import Matrix
from risam_ros.solver.screened.model.model import WIDER
from risam_ros.solver.screened.model.steadiness import ON_ODOMETRY
from risam_ros.solver.steady import OF_ODOMETRY

from .graph import Graph
from .slips import SLIGHT_RAD
from .state import State

_MOST_TURNING = 2.0
"""Of all that the odometry read."""
FEWEST, _LEAST_SHARE = 6, 1 / 3
"""Of the judged measurements, those that a steady error must fit."""
_NOISIEST = 3.0
"""Of the given sigmas: as much as odometry may have besides a steady error, whatever it seemed to have without."""


def curls(amounts: Matrix, rates: Matrix) -> NDArray[np.bool_]:
    """For each row of rates, whether the robot would have turned far more than its odometry read.

    A path that is curled into a ring fits every false loop between places that are one ring apart.
    """
    read = amounts[:, -1]
    return np.asarray(np.abs(read - rates @ amounts.T).sum(axis=-1) > _MOST_TURNING * np.abs(read).sum() + 1)


def is_curled(state: State) -> bool:
    amounts = [edges.veer_amounts for edges in state.graph.edges if len(edges) and state.steady.found & {*OF_ODOMETRY}]
    return bool(amounts and curls(np.concatenate(amounts), state.steady.values[ON_ODOMETRY]))


def is_far_fetched(state: State, without: State) -> bool:
    """Whether its steady errors may only be bending the path to false loops, which the other explanation rejects.

    A real one is in every measurement, and stands in for noise and slips. A real veer shows in the loops' headings,
    where a look-alike has the right heading and the wrong place.
    """
    if is_curled(state):
        return True
    if not (new := state.steady.found - without.steady.found):
        return False
    is_noisier = (state.model.odometry > np.maximum(WIDER * without.model.odometry, _NOISIEST)).any()
    has_few = state.is_in.sum() < max(FEWEST, _LEAST_SHARE * len(state.is_in))
    slips_more = len(state.loosened()) > len(without.loosened()) and without.is_in.mean() > _LEAST_SHARE
    return bool(is_noisier or has_few or slips_more or (new & {*OF_ODOMETRY} and not _turns_a_loop(state)))


def amounts_across(graph: Graph) -> Matrix:
    """For each loop, what each rate of veer is multiplied by from its one end to the other."""
    sums = np.zeros((len(graph.index), len(OF_ODOMETRY)))
    for edges in (edges for edges in graph.edges if len(edges)):
        sums[[graph.index[key] for key in edges.keys[1:]]] = edges.veer_amounts.cumsum(axis=0)
    return np.asarray((sums[graph.ends] - sums[graph.starts])[graph.edge_count :])


def _turns_a_loop(state: State) -> bool:
    """Whether the veer changes the heading across an accepted loop. Other factors count as if it did."""
    graph = state.graph
    across = amounts_across(graph)[state.is_in[: len(graph.loops)]] @ state.steady.values[ON_ODOMETRY]
    return bool(state.is_in[len(graph.loops) :].any() or (np.cos(across) < np.cos(SLIGHT_RAD)).sum() >= FEWEST)
