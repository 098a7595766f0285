import numpy as np

from risam_ros.solver.components import Components
from risam_ros.solver.engine import Measurement
from risam_ros.solver.screened.screening.pieces import Pieces
from risam_ros.solver.screened.smoothing.odometry import Chains


def test_the_bridges_are_the_links_without_which_the_graph_falls_apart():
    for rng in map(np.random.default_rng, range(20)):
        links = [rng.choice(30, 2, replace=False).tolist() for _ in range(32)]
        pieces = Pieces(Chains(), [Measurement(number, None, keys, False) for number, keys in enumerate(links)])
        without = (Components(links[:number] + links[number + 1 :]) for number in range(len(links)))
        assert pieces.bridges == {number for number, rest in enumerate(without) if len(rest.roots(links[number])) > 1}
