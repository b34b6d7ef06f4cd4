import csv
import warnings
from pathlib import Path

import networkx
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from zdeep import TabularMDP
from zdeep.core import limits
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.exact import optimal, solve
from zdeep.formats import graph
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


def way(path, start, goal):
    """The length of the shortest way, and how many there are."""
    mdp = read_graph(path, goal, start)
    best, first = optimal(mdp), mdp.start.argmax()
    return -best.value[first], round(np.exp(best.log_count[first]))


GRAPHML = """<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="d0" for="edge" attr.name="Length" attr.type="string"><default>1</default></key>
<graph edgedefault="%s"><node id="1"/><node id="2"/><node id="3"/>
<edge source="1" target="2"><data key="d0">1.5</data></edge><edge source="2" target="3"/><edge source="3" target="1"/>
</graph></graphml>
"""
RING = "1 2 1.5\n2 3 1\n3 1 1\n"  # from 1 to 3 is 2.5 one way round, and 1 the other


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "length"),
    [
        ("Source,Target,Type,Weight\n1,2,Directed,1.5\n2,3,Directed,1\n3,1,Directed,1\n", 2.5),
        ("Source,Target,Type,Weight\n1,2,Directed,1.5\n2,3,Directed,1\n3,1,Undirected,1\n", 1),
        ("u,v,key,oneway,length\n1,2,0,False,1.5\n2,1,0,False,1.6\n2,3,0,False,1\n3,1,0,True,1\n", 2.5),
        ("u,v,type,cost\n1,2,road,1.5\n2,3,rail,1\n3,1,road,1\n", 1),
        ("To Station;From Station;cost\n2;1;1.5\n1;2;1\n3;2;1\n2;3;9\n", 2.5),
        ("% asym posweighted\n" + RING, 2.5),
        ("%%MatrixMarket matrix coordinate real general\n% a ring\n3 3 3\n" + RING, 2.5),
        ("%%MatrixMarket matrix coordinate real symmetric\n3 3 3\n2 1 1.5\n3 2 1\n3 1 1\n", 1),
        ("%%MatrixMarket matrix coordinate pattern general\n3 3 2\n1 2\n2 3\n", 2),
        ("%%MatrixMarket matrix array integer general\n3 3\n0\n0\n1\n2\n0\n0\n0\n3\n0\n", 5),
        ("c a ring\np sp 3 3\na 1 2 1.5\na 2 3 1\na 3 1 1\n", 2.5),
        ("p edge 3 4\ne 1 2\ne 2 1\ne 3 2\ne 2 3\n", 2),
        (GRAPHML % "directed", 2.5),
        (GRAPHML % "undirected", 1),
        ("1 2 {'weight': 1.5, 'color': 'red'}\n2 3 {'color': 'red', 'weight': np.float64(2.0)}\n", 3.5),
        ("id,u,v\n0,1,2\n1,2,3\n", 2),
        ("1,2,9\n2,1,2\n2,3,1\n3,2,1\n", 10),
        ("# Undirected\n1,2,0.3\n2,1,0.30000000000000004\n2,3,1\n", 1.3),
    ],
)
def test_direction_and_columns_are_read_from_what_the_file_says(write, text, length):
    assert way(write(text), 1, 3) == (pytest.approx(length), 1)


@pytest.mark.parametrize(
    ("text", "length", "said"),
    [
        ("1 2\n2 1\n2 3\n3 2\n3 1\n", 2, "2 pairs of nodes are listed both ways and 1 one way.* read as directed"),
        ("1 2\n2 1\n2 3\n3 1\n", 1, "read as undirected"),
        ("# undirected\n1 2 9\n2 1 2\n2 3 1\n", 3, "both ways with different weights"),
        ("3 2\n1 2 4\n2 3 4\n", 8, "line 1: '3 2' was skipped as a count"),
        ("4 3\n1 2\n2 3\n1 4\n", 2, "line 1: '4 3' is read as an edge"),
        ("12 11\n" + "".join(f"{i} {i + 1}\n" for i in range(1, 12)), 2, "skipped as a count"),
        ("My roads\n" + RING, 1, "line 1: 'My roads' was skipped as a title"),
        ("a b km\n" + RING, 1, "by position: 'a' as source, 'b' as target, 'km' as weight"),
        (",a,b\n0,1,2\n1,2,3\n", 2, "'a' as source"),
        ("from,to,wieght\n1,3,5\n", 1, "'wieght' is ignored; name it 'weight'"),
        ("1,2,1\n#1,3,1\n2,3,1\n", 2, "line 2: 1 line like this one skipped as a comment"),
        ("1,Paris,1\nparis,3,1\n1,3,7\n", 7, "'Paris' and 'paris' are read as two nodes|'paris' and 'Paris'"),
        ("p sp 3 5\na 1 3 2\n", 2, "promises 5 edges, and 1 follow"),
    ],
)
@pytest.mark.filterwarnings("ignore::zdeep.ZDeepWarning")
def test_no_doubt_passes_without_a_word(write, text, length, said):
    with pytest.warns(ZDeepWarning, match=said):
        assert way(write(text), 1, 3)[0] == length


def test_a_header_of_unknown_words_is_no_edge_and_labels_are_no_header(write):
    with pytest.warns(ZDeepWarning, match="taken for a header"):
        assert len(read_graph(write("station1,station2\nBank,Moorgate\nMoorgate,Angel\n"), "Angel").state_labels) == 3
    with pytest.warns(ZDeepWarning, match="'actor' and 'film' are read as nodes"):
        read_graph(write("actor,film\na,b\nb,c\n"), "c")
    assert distances(read_graph(write("u v\nv w\nstart end\nend w\n"), "w")) == {
        "u": 2,
        "v": 1,
        "w": 0,
        "start": 2,
        "end": 1,
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,b,NA\n1,3,12\n3,4,44\n4,5,1\n", "line 1: weight is 'NA'"),
        ("source,target,type\n1,3,Directed\n3,4,Dirceted\n", "line 3: direction is 'Dirceted'"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 1\n1 3 1,5\n", "line 3: a Matrix Market entry"),
        ("%%MatrixMarket matrix coordinate real general\n3 4 1\n1 3 1\n", "must be square"),
        ("%%MatrixMarket matrix coordinate real general\n3 3 9\n1 3 1\n", "promises 9 entries"),
        ("%%MatrixMarket matrix coordinate real general\n99999999 99999999 1\n1 3 1\n", "99,999,999 states"),
        ("p sp 99999999 1\na 1 3 1\n", "99,999,999 states"),
        ("p sp 3 1\na 1 4 1\n", "line 2: the nodes of this DIMACS file are 1 to 3"),
        ("p max 3 1\na 1 3 1\n", "not 'p max'"),
        ((GRAPHML % "directed").replace(">1.5<", ">far<"), "Length='far'"),
        ((GRAPHML % "directed")[:-20], "as GraphML"),
        ("graph [\n node [ id 1 ]\n]\n", "not read: GML"),
        ("*Vertices 3\n*Edges\n1 3\n", "not read: Pajek"),
        ("digraph G {\n1 -> 3\n}\n", "not read: Graphviz DOT"),
        ('{"nodes": [], "links": []}', "not read: JSON"),
        (b"\x1f\x8b\x08\x00", "gzip"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_graph(write(text), 3)


def test_too_many_nodes_are_refused_before_the_lines_are_split(write, monkeypatch):
    path = write("".join(f"{2 * i} {2 * i + 1}\n" for i in range(60)))
    monkeypatch.setattr(limits, "MAX_STATES", 100)
    monkeypatch.setattr(graph, "lines_of", None)
    with pytest.raises(InputError, match="at most 100 can be listed"):
        read_graph(path, 1)


@pytest.mark.parametrize("kind", [networkx.Graph, networkx.DiGraph, networkx.MultiGraph, networkx.MultiDiGraph])
def test_networkx_graphs_and_their_files_agree_with_its_own_distances(kind, tmp_path):
    rng, roads = np.random.default_rng(0), kind()
    roads.add_edges_from((u, v, {"length": rng.random()}) for u, v in rng.integers(20, size=(70, 2)).tolist())
    expected = networkx.shortest_path_length(roads, target=3, weight="length")
    networkx.write_graphml(roads, tmp_path / "roads.graphml")
    for mdp in (TabularMDP.from_networkx(roads, 3, weight="length"), read_graph(tmp_path / "roads.graphml", 3)):
        assert {int(n): d for n, d in distances(mdp).items() if d < np.inf} == pytest.approx(expected)


def test_networkx_nodes_may_be_tuples_and_a_missing_weight_is_named():
    grid = networkx.grid_2d_graph(3, 3)
    assert np.exp(optimal(TabularMDP.from_networkx(grid, (2, 2))).log_count[0]) == pytest.approx(6)
    with pytest.raises(InputError, match="has no 'length'"):
        TabularMDP.from_networkx(grid, (2, 2), weight="length")
    with pytest.raises(InputError, match=r"the goal \(5, 5\) is not in the graph"):
        TabularMDP.from_networkx(grid, [(0, 0), (5, 5)])


def test_public_matrices(data):
    karate = distances(read_graph(data / "graphs" / "karate.mtx", 1))
    assert karate == {str(n + 1): d for n, d in networkx.shortest_path_length(networkx.karate_club_graph(), 0).items()}


def test_a_command_says_what_it_read(command, write):
    path = write("from,to,cost,note\na,b,2,x")
    assert command("solve", "env=graph", f"env.file={path}", "env.goal=b").out.startswith(
        f"read      {path}: 2 nodes, 1 edge, undirected (the file does not say); "
        "columns source='from', target='to', weight='cost'; not used: 'note'\n"
    )


def test_a_terminals_colours_do_not_hide_the_format(write):
    text = "\x1b[32m%%MatrixMarket matrix coordinate real general\x1b[0m\n3 3 2\n1 2 1.5\n3 1 2\n"
    assert optimal(read_graph(write(text), "3", start="3")).value.tolist() == [-np.inf, -np.inf, 0]


def test_a_guessed_code_page_is_said(write):
    with pytest.warns(ZDeepWarning, match="read as Windows-1252; if 'Plzeò' is wrong"):
        read_graph(write("Plzeň Brno 1\n".encode("cp1250")), "Brno")


def ring(heading, *cells):
    rows = zip(("1;2;1.5", "2;3;1", "3;1;1"), cells, strict=True)
    return f"Street;From;To;Length;{heading}\n" + "".join(f"High St;{row};{cell}\n" for row, cell in rows)


@pytest.mark.parametrize(
    ("text", "there", "back", "said"),
    [
        (ring("One-way street", "No", "No", "Yes"), 2.5, 1, "'One-way street' is read as 'oneway'"),
        (ring("Is two-way traffic", "x", "x", ""), 2.5, 1, "is read as 'twoway'"),
        (ring("Traffic", "two-way", "Two-way", "one-way"), 2.5, 1, "'Traffic' is read as 'direction'"),
        (ring("Direction", "B", "B", "FT"), 2.5, 1, None),
        (ring("ONEWAY", "", "", "TF"), 1, 2.5, None),
        (ring("oneway", "no", "no", "-1"), 1, 2.5, None),
        (ring("Direction", "N", "SE", "W"), 1, 1, "'Direction' is not understood"),
        (ring("One-way hours", "", "", "7-9"), 1, 1, "'One-way hours' is not understood"),
        (ring("Notes", "narrow", "", "one-way"), 1, 1, "'Notes' is not understood"),
        (ring("Type", "A", "B", "B"), 1, 1, "'From' suggests a direction"),
        (ring("Redirected", "no", "no", "yes"), 1, 1, "'Redirected' is ignored"),
        ("# one-way streets\n" + RING, 1, 1, "a comment says 'one-way'"),
        ("Road network 2024\n" + RING, 1, 1, "'Road' and 'network' are read as nodes"),
    ],
)
def test_a_direction_is_read_or_pointed_out(write, recwarn, text, there, back, said):
    path = write(text)
    assert (way(path, 1, 3)[0], way(path, 3, 1)[0]) == (there, back)
    warned = " ".join(str(warning.message) for warning in recwarn)
    assert said in warned if said else not warned


@pytest.mark.parametrize("cell", ["-1", "now and then"])
def test_the_users_word_overrides_a_column(write, cell):
    assert distances(read_graph(write(ring("oneway", "no", "no", cell)), 3, directed=True))["1"] == 2.5


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (RING.replace("1.5", "-1.5"), "1 edge of negative weight"),
        ("Street,From,To,Minutes\nHigh St,1,3,4\n", "'Minutes' is ignored"),
    ],
)
def test_doubtful_weights_are_pointed_out(write, text, said):
    with pytest.warns(ZDeepWarning, match=said):
        read_graph(write(text), 3)


def test_a_solved_graph_names_its_start_and_each_next_node(command, write):
    keys = f"env.file={write(ring('Type', 'A', 'B', 'B').replace(';1.5', ';9'))}", "env.goal=2", "hydra.run.dir=out"
    printed = command("solve", "env=graph", "method=optimal", *keys).out
    assert "start     1\nvalue     -2\n" in printed
    assert "not used: 'Street', 'Type'" in printed
    with Path("out/states.csv").open(encoding="utf-8-sig") as file:
        assert {row["state"]: row["next_state"] for row in csv.DictReader(file)} == {"1": "3", "2": "", "3": "2"}


@pytest.mark.parametrize(
    "header", ["From step,To step", "parent,child", "origin,destination", "src,dst", "Source,Target"]
)
def test_headings_that_suggest_a_direction_get_a_warning(write, header):
    path = write(f"{header}\na,b\nb,c\n")
    with pytest.warns(ZDeepWarning, match="suggests a direction.*env.directed=true"):
        assert distances(read_graph(path, "b")) == {"a": 1, "b": 0, "c": 1}
    with warnings.catch_warnings(action="error"):
        assert distances(read_graph(path, "b", directed=True)) == {"a": 1, "b": 0, "c": np.inf}
        read_graph(path, "b", directed=False)
        read_graph(write(f"{header}\na,b\nb,a\n"), "b")
        read_graph(write("u,v\na,b\nb,c\n"), "b")
