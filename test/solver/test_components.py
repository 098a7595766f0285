import networkx as nx
import numpy as np

from risam_ros.solver.components import Components


def test_each_key_has_the_lowest_key_of_its_component_as_its_root():
    graph, components = nx.empty_graph(200), Components()
    for a, b in np.random.default_rng(0).integers(200, size=(180, 2)).tolist():
        assert components.join((a, b)) != nx.has_path(graph, a, b)
        graph.add_edge(a, b)
    for keys in nx.connected_components(graph):
        assert components.roots(keys) == {min(keys)}
