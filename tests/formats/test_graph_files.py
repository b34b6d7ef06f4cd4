import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.exact import optimal, solve
from zdeep.formats.graph import read_graph

ROADS = "a b 1.5\nb c 2\nd c 0.25\na d 7\n"


def distances(mdp):
    return dict(zip(mdp.state_labels, (-optimal(mdp).value).tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        ROADS,
        ROADS.replace(".", ","),
        ROADS.replace(" ", ","),
        "From;To;Cost\n" + ROADS.replace(" ", ";").replace(".", ","),
        "u v km\n" + ROADS,
        "Weight,note,TARGET,source\n1.5,x,b,a\n2,,c,b\n0.25,y,c,d\n7,z,d,a\n",
        "a b {'weight': 1.5}\nb c {'weight': 2}\nd c {'weight': 0.25}\na d {'weight': 7}\n",
    ],
)
def test_weighted_graph(saved, text):
    mdp = read_graph(saved(text), "d")
    assert distances(mdp) == {"a": 3.75, "b": 2.25, "c": 0.25, "d": 0}
    assert mdp.state_labels[mdp.start.argmax()] == "a"


@pytest.mark.parametrize("text", ["1 2\n2 30\n", "u v\n1\t2\n2 30\n", "1,2\n2,30\n", "1 2 {}\n2 30 {}\n"])
def test_unweighted_graph(saved, text):
    assert distances(read_graph(saved(text), 30)) == {"1": 2, "2": 1, "30": 0}


def test_names_with_spaces(write):
    mdp = read_graph(write("New York,Salt Lake City\nSalt Lake City,Reno\n"), "Reno")
    assert distances(mdp) == {"New York": 2, "Salt Lake City": 1, "Reno": 0}


@pytest.mark.parametrize(
    ("comment", "directed", "one_way"),
    [
        ("", None, False),
        ("", True, True),
        ("# Directed graph (each unordered pair of nodes is saved once)\n", None, True),
        ("# Directed graph\n", False, False),
        ("# FromNodeId\tToNodeId\n", None, True),
        ("# Undirected graph\n# FromNodeId\tToNodeId\n", None, False),
    ],
)
def test_direction(write, comment, directed, one_way):
    mdp = read_graph(write(comment + "1 0\n2 1\n"), 1, directed=directed)
    assert distances(mdp) == {"0": np.inf if one_way else 1, "1": 0, "2": 1}
    assert mdp.start.argmax() == (2 if one_way else 0)


def test_an_edge_listed_both_ways_is_one_and_a_repeated_edge_is_two(write):
    mdp = read_graph(write("0 1\n1 0\n2 1\n2 1\n0 0\n3 4\n"), [1, "4"], start=2)
    assert np.diff(mdp.state_ptr).tolist() == [2, 0, 2, 1, 0]
    assert np.exp(optimal(mdp).log_count).tolist() == [1, 1, 2, 1, 1] and mdp.start[2] == 1


def test_a_column_that_may_be_the_weight_is_pointed_out(write):
    with pytest.warns(ZDeepWarning, match="'km' is ignored"):
        assert distances(read_graph(write("from,to,km\na,b,5\n"), "b"))["a"] == 1


@pytest.mark.parametrize(
    ("text", "settings", "cause"),
    [
        (ROADS, {"goal": "z"}, "the goal 'z' is not in"),
        (ROADS, {"goal": None}, "needs a goal"),
        (ROADS, {"goal": "a", "directed": True}, "no other node"),
        (ROADS, {"goal": "d", "start": "b", "directed": True}, "start 'b' cannot reach"),
        (ROADS.replace(" 1.5", ""), {"goal": "d"}, "line 1: weight is empty"),
        (ROADS.replace("1.5", "nan"), {"goal": "d"}, "line 1: weight is 'nan'"),
        ("0 1 nan\n1 2 1\n2 3 1\n", {"goal": 3}, "line 1: weight is 'nan'"),
        ("0 1 x\n2 3 1\n3 4 1\n", {"goal": 3}, "line 1: weight is 'x'"),
        (ROADS.replace("b c 2", "b c 2 3"), {"goal": "d"}, "line 2: 4 cells"),
        ("target,weight\na,1\n", {"goal": "a"}, "line 1: the header lacks source"),
        ("1\n2\n", {"goal": 1}, "line 1: expected source"),
    ],
)
def test_bad_graphs_are_refused(write, text, settings, cause):
    with pytest.raises(InputError, match=cause):
        read_graph(write(text), **settings)


@pytest.mark.parametrize(("name", "directed", "nodes"), [("as20000102", False, 6474), ("p2p-Gnutella08", True, 6301)])
def test_snap_graphs(data, name, directed, nodes):
    path = data / "graphs" / f"{name}.txt"
    mdp, (source, target) = read_graph(path, 3), np.loadtxt(path, dtype=np.int32).T
    backwards = sparse.csr_array(
        (np.ones(len(source)), (target, source)), shape=(max(source.max(), target.max()) + 1,) * 2
    )
    hops = shortest_path(backwards, directed=directed, unweighted=True, indices=3)[list(map(int, mdp.state_labels))]
    assert mdp.n_states == nodes and (optimal(mdp).value == -hops).all()
    assert np.isfinite(hops).sum() > 2000
    assert (np.isfinite(solve(mdp).log_z) == np.isfinite(hops)).all()
