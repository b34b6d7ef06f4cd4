import numpy as np
import pytest
from scipy import sparse
from scipy.sparse import csgraph

from zdeep.classic import shortest_paths
from zdeep.core.errors import InputError
from zdeep.formats.maze import WALL, read_maze
from zdeep.papers.problems import grid_graph
from zdeep.papers.todorov import paper_shortest_paths


def breadth_first(graph, goals):
    return csgraph.dijkstra(graph.T, indices=goals, unweighted=True, min_only=True)


def test_a_directed_graph_with_dead_ends_and_several_goals():
    graph = sparse.random_array((300, 300), density=0.006, rng=0, format="csr")
    expected = breadth_first(graph, [0, 1, 2])
    assert np.isinf(expected).any()
    np.testing.assert_array_equal(shortest_paths(graph, [0, 1, 2]), expected)


def test_rho_40_underflows_at_19_hops_and_rounds_wrongly_from_37_even_in_logs():
    graph = grid_graph(np.ones((40, 40), bool))
    hops = breadth_first(graph, [0])
    assert hops[np.isinf(paper_shortest_paths(graph, [0], 40))].min() == 19
    assert hops[np.floor(shortest_paths(graph, [0], rho=40)) != hops].min() == 37
    np.testing.assert_array_equal(np.floor(shortest_paths(graph, [0], rho=79 * np.log(4))), hops)
    np.testing.assert_array_equal(shortest_paths(graph, [0]), hops)


@pytest.mark.parametrize(("name", "directed"), [("as20000102.txt", False), ("p2p-Gnutella08.txt", True)])
def test_public_graphs(data, name, directed):
    edges = np.unique(np.loadtxt(data / "graphs" / name, dtype=int), return_inverse=True)[1].astype(np.int32)
    graph = sparse.csr_array((np.ones(len(edges)), tuple(edges.T)), shape=(edges.max() + 1,) * 2)
    graph = graph if directed else graph + graph.T
    np.testing.assert_array_equal(shortest_paths(graph, [5]), breadth_first(graph, [5]))


def test_the_public_maze(data):
    graph = grid_graph(read_maze(data / "movingai" / "maze512-1-0.map").terrain != WALL)
    expected = breadth_first(graph, [0])
    assert expected.max() > 2000
    np.testing.assert_array_equal(shortest_paths(graph, [0]), expected)


def test_a_goal_that_nothing_reaches():
    with pytest.raises(InputError, match="state 2"):
        shortest_paths([[0, 1, 0], [1, 0, 0], [1, 0, 1]], [2])
