"""The real noise as short cycles of loops show it, and the accepted loops that fit only because more was stated.

False loops that get in through overstated noise bend the map, and so make the noise that is learnt from the map look
nearer to the stated. A cycle of two loops and the odometry between them does not depend on the map.
"""

import heapq
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from risam_ros.solver.chi2 import chi2_quantile

from .screening.calibration import OVERSTATED_VARIANCE
from .screening.loop import LoopGeometry
from .screening.parked import NEIGHBOURING_STEPS

_FEWEST_CYCLES = 10
_NEIGHBOURS = 2


class Overstatement(NamedTuple):
    scale: float
    """The real standard deviation over the stated one."""
    unsupported: list[LoopGeometry]
    """At that scale, neither the odometry nor a neighbouring loop agrees with these."""


def find_overstatement(loops: Sequence[LoopGeometry], stated_limit: float) -> Overstatement | None:
    """None unless the noise of these accepted loops is overstated, and some of them owe their place to that.

    `stated_limit` is the chi-square beyond which a loop is false, at the stated noise.
    """
    neighbours = {loop: _neighbours(loop, loops) for loop in loops}
    shown = [loop.cycle(near[0]).chi2 / chi2_quantile(0.5, loop.axes) for loop, near in neighbours.items() if near]
    if len(shown) < _FEWEST_CYCLES or not 0 < (variance := statistics.median(shown)) < OVERSTATED_VARIANCE:
        return None
    unsupported = [
        loop
        for loop, near in neighbours.items()
        if loop.steps_to(None) < math.inf
        and all(loop.cycle(other).chi2 > stated_limit * variance for other in [*near, None])
    ]
    return Overstatement(math.sqrt(variance), unsupported) if unsupported else None


def _neighbours(loop: LoopGeometry, loops: Sequence[LoopGeometry]) -> list[LoopGeometry]:
    near = (other for other in loops if other is not loop and loop.steps_to(other) <= NEIGHBOURING_STEPS)
    return heapq.nsmallest(_NEIGHBOURS, near, key=loop.steps_to)
