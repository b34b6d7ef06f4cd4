"""Files as other programs export them, and as people type them."""

import re
import warnings

import numpy as np
import pytest

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.exact import optimal
from zdeep.formats.couplings import read_couplings
from zdeep.formats.graph import read_graph
from zdeep.formats.maze import read_maze
from zdeep.formats.moves import read_moves
from zdeep.formats.pomdp import read_pomdp
from zdeep.formats.scrambles import read_puzzle_starts
from zdeep.formats.starts import read_starts
from zdeep.formats.table import read_table

HEADER = "state,action,next_state,prob,reward"
TRIANGLE = "1 2 4\n2 3 4\n3 1 1\n"  # from 1 to 3 is 8 if directed, and else 1
MATRIX = "%%MatrixMarket matrix coordinate real general\n3 3 2\n"
GRAPHML = """<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="k" %s attr.name="cost" attr.type="int"><default>6</default></key><graph edgedefault="directed">
<edge source="1" target="2"><data key="k">2</data></edge><edge source="2" target="3"/></graph></graphml>"""
TNTP = """<NUMBER OF NODES> 4\n<FIRST THRU NODE> %d\n<NUMBER OF LINKS> 5\n<END OF METADATA>
~ Init node Term node Capacity Length Free Flow Time B ;
1 2 90 4 1 0.15 ;\n2 3 90 4 1 0.15 ;\n3 1 90 1 1 0.15 ;\n1 4 90 5 1 0.15;\n4 3 90 6 1 0.15;\n"""
POMDP = (
    "discount: 0.5\nvalues: reward\nstates: 3\nactions: go\nobservations: + -\n"
    "T: go uniform\nO: go : * : + 1\nR: go : * : * : * -4\n"
)


def value(mdp):
    return pytest.approx(optimal(mdp).value[mdp.start.argmax()])


def saying(said):
    """Expects that warning, or none at all."""
    return pytest.warns(ZDeepWarning, match=said) if said else warnings.catch_warnings(action="error")


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("  S.#\n  #.G\n", "margin"),
        ("\tS.#\n\t#.G\n", "margin"),
        ("A title\n   S . #\n   # . G\n", "margin"),
        ("001\n100\n", "1 is read as a wall"),
        ("S,0,1\n1,0,G\n", "1 is read as a wall"),
        ("[[0. 0. 1.]\n [1. 0. 0.]]\n", "1 is read as a wall"),
        ("[\n  [0, 0, 1],\n  [1, 0, 0]\n]\n", "1 is read as a wall"),
        ("0.000e+00 0.000e+00 1.000e+00\n1.000e+00 0.000e+00 0.000e+00\n", "1 is read as a wall"),
        ("0,1,2\n0,0,1\n1,0,0\n", "1 is read as a wall"),
        (",0,1,2\n0,0,0,1\n1,1,0,0\n", "1 is read as a wall"),
    ],
)
def test_indented_mazes_and_matrices(write, text, said):
    with saying(said):
        assert read_maze(write(text)).terrain.tolist() == [[1, 1, 0], [0, 1, 1]]


def test_an_indent_is_floor_only_in_an_open_maze_drawn_with_spaces(write):
    with saying("taken for a margin"):
        assert read_maze(write("  ####\n  #S G\n  ####\n")).start == (1, 1)
    with saying("read as floor"):
        assert read_maze(write(" #G\n S \n")).start == (1, 1)


@pytest.mark.parametrize(
    ("text", "cost", "said"),
    [
        ("0,1,2\n1,3,7\n", 7, "line 1: this line is read as data"),
        ("0,1\n1,3\n", 1, "line 1: this line is read as data"),
        ("0 1\n1 3\n", 1, None),
        (",0,1,2\n0,1,2,4\n1,2,3,4\n", 8, "taken for a header"),
        (",,1,2,4\n,,2,3,4\n", 8, None),
        ("1,2.0,4\n2,3,4\nexit,3,1\n", 8, "'2.0' and '2' are read as one"),
        ("1,2.5,4\n2.50,3,4\n1,3,9\n", 9, "read as two nodes"),
        ("1,\uff12,4\n2,3,4\n1,3,9\n", 9, "read as two nodes"),
        ("1,NaN,4\nNaN,3,4\n", 8, "'NaN' looks like a missing value"),
        (GRAPHML % 'for="all"', 8, None),
        (GRAPHML % "", 8, None),
        (GRAPHML.replace(' xmlns="http://graphml.graphdrawing.org/xmlns"', "") % "", 8, None),
        ("<!--\n" + "licence\n" * 500 + "-->\n" + GRAPHML % "", 8, None),
        ("```\n% asym posweighted\n1 2 4 17\n2 3 4\n3\t1\t1\t19\n```\n", 8, None),
        ("% sym posweighted\n" + TRIANGLE.replace("\n", " 17\n"), 1, None),
        ("% bip posweighted\n" + TRIANGLE, 1, "bipartite"),
        ("1,2,4,1500000000.5\n2,3,4,2020-01-31\n", 8, "fourth column is taken for a time"),
        ("1 3 1500000000\n", 1.5e9, "third column looks like a time"),
        (MATRIX + "1 2 4.0E+000\n2 3 0.4D+01\n", 8, None),
        ("p sp 3 2\na 1 2 4e+000\na 2 3 40d-001\n", 8, None),
        ("1,2,+ 4\n2,3,0.4D+001\n", 8, None),
        ("c licence\n" * 500 + "p sp 3 1\na 1 3 8\n", 8, None),
        ("# licence\n" * 500 + "# directed\n" + TRIANGLE, 8, None),
        ("# licence\n" * 500 + "cost,u,v\n8,1,3\n", 8, None),
        (TNTP % 1, 8, None),
        (TNTP % 4, 11, None),
        (re.sub(r"90 \d", "90 0", TNTP % 1), 2, None),
        (TNTP.replace("LINKS> 5", "LINKS> 6") % 1, 8, "promises 6 links"),
    ],
    ids=lambda given: str(given)[-30:],
)
def test_graphs(write, text, cost, said):
    with saying(said):
        assert value(read_graph(write(text), 3, start=1)) == -cost


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 2 4 5\n2 3 4 5\n", "found 4 cells"),
        (MATRIX + "1 2 1e999\n2 3 1\n", "too large"),
        ("p sp 3 1\na 1 3 1e999\n", "line 2: .*too large"),
        (TNTP.replace("4 3 90", "5 3 90") % 1, "line 10: the nodes of this TNTP file are 1 to 4"),
        ("<NUMBER OF ZONES> 3\nOrigin 1\n2 : 5.0;\n", "not read: TNTP trips"),
    ],
)
def test_bad_graphs_are_refused(write, text, cause):
    with pytest.raises(InputError, match=cause):
        read_graph(write(text), 3)


def test_numbered_headers_in_other_readers(write):
    with saying("taken for a header"):
        assert read_graph(write("0,1\na,b\n"), "b").state_labels == ["a", "b"]
    with saying("read as data"):
        read_couplings(write("0,1,2\n0,2,1\n1,3,1\n"))
    with saying("read as data"):
        assert len(read_starts(write("0,1,2\n2,0,1\n"), 3, permutation=True)[0]) == 2
    with saying(None):
        assert read_starts(write(",0,1,2\n0,2,1,0\n"), 3, permutation=True)[0].tolist() == [[2, 1, 0]]


def test_a_field_beside_couplings_is_pointed_out(write):
    with saying("'h' is ignored"):
        read_couplings(write("i,j,J,h\n0,2,1,0.5\n1,3,1,0.5\n"))


def die(*prob):
    return HEADER + "".join(f"\nhand,roll,{face},{p},{face}" for face, p in enumerate(prob, 1))


@pytest.mark.parametrize(
    ("text", "best", "said"),
    [
        *[
            (f"{HEADER},{heading}\na,go,b,1,-1,no\nb,go,a,1,-5,yes\n", -6, "is read as 'done'")
            for heading in ("Final", "isFinished", "game_over", "end of episode")
        ],
        (f"{HEADER},stops\na,go,b,1,-1,1\nb,go,c,1,-5,0\n", -6, "'stops' is ignored"),
        (f"{HEADER},kind\na,go,b,1,-1,terminal\nb,go,c,1,-5,usual\n", -6, "'kind' is ignored"),
        ("s,a,next,r\na,go,b,- 1\nb,go,c,-5\n", -6, None),
        ("s,a,next,r,odds\na,go,b,-1,0.5\n", -1, "each row is certain, and 'odds' is ignored"),
        ("s,a,next,r\na,7,1.0,-1\n1,7.0,z,-5\n", -6, "read as one"),
        ("# licence\n" * 500 + die(1), 1, None),
        (die(*[0.33] * 3), 2, "rounding"),
        (die(*["16.7%"] * 6), 3.5, "rounding"),
        (die(*[0.17] * 6), 3.5, "rounding"),
        (die(0.666, 0.333), 4 / 3, "rounding"),
    ],
    ids=lambda given: str(given)[-30:],
)
def test_tables(write, text, best, said):
    with saying(said):
        assert value(read_table(write(text))) == best


@pytest.mark.parametrize("prob", [(0.3, 0.3, 0.3), (0.5, 0.49), (0.999,), (0.3333, 0.3333, 0.3323)])
def test_a_sum_that_rounding_does_not_explain_is_refused(write, prob):
    with pytest.raises(InputError, match="sum to"):
        read_table(write(die(*prob)))


def test_a_name_such_as_a_section_number_keeps_its_spelling(write):
    mdp = read_graph(write("1.0,1.1\n1.1,2.0\n"), 2)
    assert (mdp.state_labels, value(mdp)) == (["1.0", "1.1", "2.0"], -2)


def test_arrays_are_read_like_columns(tmp_path):
    path = tmp_path / "table.npz"
    np.savez(path, state=[0, 1], action=[0, 0], next_state=[1, 0], reward=[-1, -5], is_final=[False, True])
    assert value(read_table(path)) == -6
    np.savez(path, P=np.float32([[[0.333, 0.666], [0, 1]]]), R=[[-2], [0]])
    assert value(read_table(path)) == -3


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("values: reward", "Values: Rewards"),
        ("-4", "- 4"),
        ("-4", "\u22120.4D+001"),
        ("-4", "+ 4"),
        ("uniform", "Uniform"),
        ("uniform", "0.333 " * 9),
        ("T:", "start: 0.33 0.33 0.33\nT:"),
    ],
)
def test_pomdp_spellings(write, old, new):
    text = POMDP.replace(old, new)
    pomdp, _ = read_pomdp(write(text.replace("reward", "costs") if "+ 4" in text else text))
    assert pomdp.reward == pytest.approx(np.full((1, 3), -4))
    assert np.append(pomdp.transition.data, pomdp.mdp.start) == pytest.approx(1 / 3)


def test_without_a_future_only_the_first_step_counts(write):
    pomdp, discount = read_pomdp(write(POMDP.replace("0.5", "0")))
    assert optimal(pomdp.mdp, gamma=discount).value == pytest.approx(-4)


@pytest.mark.parametrize(
    "text",
    [
        "avg of 5\n  best: 9.10 (R = 1)\n\nTime List:\n1. (1:02.50+)[bad U, slow]   R U'   @2023-01-05 08:00:00\n"
        "2. DNF(9.10)   U2   @2023-01-05 08:01:00\n",
        "1) 9.1s R U' 2023-01-05T08:00:00Z\n2) DNF U2 5/1/2023 8:01 PM\n",
    ],
)
def test_times_and_dates_beside_scrambles(write, text):
    with saying(None):
        found = read_puzzle_starts(write(text), [0, 0, 7], lambda word: word in ("R", "U", "U'", "U2"))
    assert [scramble for _, scramble in found] == ["R U'", "U2"]


def test_moves_may_have_comments(write):
    assert read_moves(write('// a swap\n{"goal": [0, 1], "moves": {"s": [1, 0]}}')) == ([0, 1], {"s": [1, 0]})
