"""The paper's metrics: precision, recall and absolute trajectory error, and their incremental forms (Equation 3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import gtsam
import numpy as np
from numpy.typing import NDArray

from risam_ros.formats.graphs.pose_graph import GraphEdge, PoseGraph
from risam_ros.offline.accuracy import ate

from .worlds import World

KEYFRAMES = 20
_CHI2_95 = {3: 7.8147, 6: 12.5916}


@dataclass(frozen=True)
class Score:
    """A true loop that is accepted is a true positive. `ate` is in metres."""

    precision: float
    recall: float
    ate: float


def positions(values: gtsam.Values) -> NDArray[np.float64]:
    """One row for each pose, by ascending key. Variables that are not poses are left out."""
    planar = gtsam.utilities.extractPose2(values)
    return np.asarray(planar[:, :2] if len(planar) else gtsam.utilities.extractPose3(values)[:, 9:])


def accepts(loops: Sequence[GraphEdge], estimate: gtsam.Values) -> NDArray[np.bool_]:
    """Whether each loop's squared residual is within chi-squared at 0.95. Every method is judged by this rule."""
    return np.array([2 * loop.factor().error(estimate) < _CHI2_95[len(loop.information)] for loop in loops], bool)


def precision_recall(accepted: NDArray[np.bool_], true: NDArray[np.bool_]) -> tuple[float, float]:
    """Each is 1 where there is nothing to get wrong."""
    hits = float(np.sum(accepted & true))
    return hits / int(accepted.sum()) if accepted.any() else 1.0, hits / int(true.sum()) if true.any() else 1.0


def keyframes(graph: PoseGraph) -> list[int]:
    """The keys of the evenly spaced poses at which estimates are scored. The last pose is one."""
    keys = graph.keys()
    return sorted({keys[max(1, round((len(keys) - 1) * k / KEYFRAMES))] for k in range(1, KEYFRAMES + 1)})


def score(world: World, estimate: gtsam.Values, reference: gtsam.Values) -> Score:
    """Score an estimate of the world, or of its first poses, against the optimum of the true edges among them."""
    loops = [loop for loop in world.graph.loops() if reference.exists(loop.newest)]
    true = np.array([loop not in world.false_loops for loop in loops], bool)
    return Score(*precision_recall(accepts(loops, estimate), true), ate(positions(estimate), positions(reference)))


def incremental(scores: Sequence[Score]) -> Score:
    """iPrecision, iRecall and iATE: the mean over keyframes, each weighted by how far into the run it is."""
    rows = [(each.precision, each.recall, each.ate) for each in scores]
    return Score(*np.average(rows, axis=0, weights=range(1, len(rows) + 1)).tolist())
