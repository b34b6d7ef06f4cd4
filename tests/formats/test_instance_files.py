import itertools

import numpy as np
import pytest
from scipy.special import logsumexp

from zdeep.core.ensemble import Ensemble
from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.envs import Ising
from zdeep.formats.couplings import read_couplings
from zdeep.formats.starts import read_starts

BONDS = "0 1 1.5\n3 2 -1\n0 2 0.25\n1 3 2\n"
TORUS = "".join(f"{s} {s // 4 * 4 + (s + 1) % 4} 1\n{s} {(s + 4) % 16} 1\n" for s in range(16))
STARTS = "1 0 2 3\n2 1 0 3\n"


@pytest.mark.parametrize(
    "text",
    [
        BONDS,
        "1 2 1.5\n4 3 -1\n1 3 0.25\n2 4 2\n",
        "i;j;J\n" + BONDS.replace(" ", ";").replace(".", ","),
        "J,j,i\n1.5,1,0\n-1,2,3\n0.25,2,0\n2,3,1\n",
        "I,J,Coupling\n" + BONDS.replace(" ", ","),
        "i j j\n" + BONDS,
        "I J j\n" + BONDS,
        BONDS + "1 0 1.5\n",
        BONDS.replace("3 2", "3.0e+00 2.0e+00"),
    ],
)
def test_couplings(saved, text):
    for size in (2, None):
        right, down = read_couplings(saved(text), size)
        assert (right.tolist(), down.tolist()) == ([[1.5], [-1]], [[0.25, 2]])


def test_a_count_line_is_skipped_and_absent_bonds_are_zero(write):
    right, down = read_couplings(write("9 2\n0 1 5\n5 8 7\n"), None)
    assert (right.tolist(), down.tolist()) == ([[5, 0], [0, 0], [0, 0]], [[0, 0, 0], [0, 0, 7]])


@pytest.mark.parametrize(
    ("text", "size", "cause"),
    [
        (BONDS + "1 2 1\n", 2, "line 5: sites 1 and 2 are not neighbours"),
        (BONDS + "3 6 1\n", 2, "line 5: sites 3 and 6.*another graph.*examples/spin_glass.py"),
        (TORUS, None, "it is a torus"),
        ("5 4\n" + BONDS, None, "5 sites, which fill no lattice 2 wide"),
        (BONDS + "1 0 9\n", 2, "line 5: .*another value on line 1"),
        (BONDS + "1.5 0 9\n", 2, "line 5: i is '1.5'"),
        (BONDS.replace("1.5", "nan"), 2, "line 1: J is 'nan'"),
        (BONDS, 3, "not neighbours on a lattice 3 wide"),
        ("0 1 1\n", None, "give the size"),
        ("0 999999999 1\n", None, "sites wide"),
    ],
)
def test_bad_couplings_are_refused(write, text, size, cause):
    with pytest.raises(InputError, match=cause):
        read_couplings(write(text), size)


@pytest.mark.parametrize("permutation", [False, True])
@pytest.mark.parametrize(
    "text",
    [STARTS, "[1, 0, 2, 3]\n[2, 1, 0, 3]\n", "1,0;0,0;2,0;3,0\n2;1;0;3\n", "t3,t2,t1,t0,note\n3,2,0,1,a\n3,0,1,2,b\n"],
)
def test_starts(saved, text, permutation):
    assert read_starts(saved(text), 4, permutation)[0].tolist() == [[1, 0, 2, 3], [2, 1, 0, 3]]


def test_other_columns_may_surround_a_permutation(write):
    starts, lines = read_starts(write("# id tiles moves\n3 1 0 2 3 1 easy\n\n4 2 1 0 3 1.5 hard\n"), 4, True)
    assert (starts.tolist(), lines) == ([[1, 0, 2, 3], [2, 1, 0, 3]], [2, 4])


@pytest.mark.parametrize(
    ("text", "permutation", "cause"),
    [
        (STARTS + "1 2 3\n", False, "line 3: expected 4 numbers"),
        ("1 x 2 3\n" + STARTS, False, "line 1: 'x' is not a whole number"),
        ("1 1 2 3\n" + STARTS, True, "line 1: .*0 is missing"),
        (STARTS + "9 1 0 2 3\n", True, "line 3: .*same columns"),
        ("3 1 0 2 3\n", True, "line 1: .*column 1 or 2"),
        ("0 1 2 3 4 5 6 7 8\n", True, "line 1: .*9 cells"),
        ("tiles\n", True, "no line of 4"),
    ],
)
def test_bad_starts_are_refused(write, text, permutation, cause):
    with pytest.raises(InputError, match=cause):
        read_starts(write(text), 4, permutation)


def test_korf(data):
    starts, lines = read_starts(data / "puzzles" / "korf100.txt", 16, permutation=True)
    assert starts.shape == (100, 16) and lines[0] == 5
    assert starts[0].tolist() == [14, 13, 15, 7, 11, 12, 9, 5, 6, 0, 2, 1, 4, 8, 10, 3]


@pytest.mark.parametrize(("height", "width"), [(2, 3), (4, 2), (2, 5)])
@pytest.mark.e2e
def test_a_rectangular_lattice_has_the_log_z_of_brute_force(write, oracle_of, fit, height, width):
    rng, sites = np.random.default_rng(0), np.arange(height * width).reshape(height, width)
    i, j = np.append(sites[:, :-1], sites[:-1]), np.append(sites[:, 1:], sites[1:])
    coupling, spins = rng.normal(size=len(i)), np.array(list(itertools.product([-1, 1], repeat=sites.size)))
    log_z = logsumexp(spins[:, i] * spins[:, j] @ coupling)
    env = Ising(file=write("".join(f"{a + 1} {b + 1} {x}\n" for a, b, x in zip(i, j, coupling, strict=True))))
    assert env.closed_form(Ensemble(1.0, 0.0)) == pytest.approx(log_z)
    assert env.n_states == oracle_of(env, mu=0).listing.mdp.n_states
    summary = fit(env, beta=1.0, steps=320, net="tiny", learn={"envs": 32}, **{"grade.samples": 1024}).summary
    assert summary["oracle"]["log_z"] == pytest.approx(log_z)
    assert summary["estimate"]["log_z"] == pytest.approx(log_z, abs=1e-4)
    assert summary["verdict"]["word"] == "close"


def test_sites_without_bonds_are_pointed_out(write):
    with pytest.warns(ZDeepWarning, match="read as 3 x 3 .* 3 sites without a bond"):
        read_couplings(write("0 1 1\n1 2 1\n3 4 1\n4 5 1\n0 3 1\n"), 3)


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("col,row\n1,5\n", {}, [[5, 1]]),
        ("name;Start column;Start row\nfar away;1;5\n", {}, [[5, 1]]),
        ("x y\n1 5\n", {"on_map": True}, [[5, 1]]),
        ("name,t0,t1,length\nan easy one,1,0,1\n", {"permutation": True}, [[1, 0]]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_header_gives_the_columns_of_starts(write, text, options, expected):
    assert read_starts(write(text), 2, **options)[0].tolist() == expected


def test_an_unknown_header_of_starts_is_pointed_out(write):
    with pytest.warns(ZDeepWarning, match="line 1: 'x,y' was skipped .* by position"):
        assert read_starts(write("x,y\n1,5\n"), 2)[0].tolist() == [[1, 5]]


def test_couplings_that_fit_both_numberings_are_pointed_out(write):
    with pytest.warns(ZDeepWarning, match="from 0 or from 1, and are read from 0"):
        assert read_couplings(write("9 2\n1 2 5\n1 4 7\n"))[0][0].tolist() == [0, 5]
