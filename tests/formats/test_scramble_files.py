"""The starts of permutation puzzles."""

import numpy as np
import pytest

import zdeep
from zdeep.envs import Permutation
from zdeep.formats.scrambles import read_puzzle_starts

LETTERS = Permutation(goal=[0, 0, 1, 2], moves={"R": [1, 2, 3, 0], "U": [0, 2, 1, 3]})
DIGITS = Permutation(goal=[0, 1, 2, 3], moves={"2": [1, 0, 2, 3], "3": [2, 1, 0, 3], "4": [3, 2, 1, 0]})


@pytest.fixture
def read(tmp_path):
    def of(text, puzzle=LETTERS):
        (tmp_path / "starts.txt").write_text(text, encoding="utf-8")
        found = read_puzzle_starts(tmp_path / "starts.txt", puzzle.goal, puzzle.is_word)
        return [given.tolist() if isinstance(given, np.ndarray) else given for _, given in found]

    return of


@pytest.mark.parametrize(
    "text",
    [
        "R U' R2\nU\n",
        "optimal\tscramble\n3\tR U' R2\n1\tU\n",
        "My scrambles\nid,scramble_id,scramble\n1,2,R U' R2\n2,3,U\n",
        "Scrambles\n\n1. R U' R2   # hard\n2. U\n",
        "R,U',R2\nU,,\n",
        "optimal\tscramble\n#N/A\tR U' R2\n1\tU\n",
        'name,scramble,solution\nfirst,"R, U\', R2",R U\nsecond,U,U\n',
        "R U' R2;12,5\nU;1,0\n",
    ],
)
def test_scrambles_are_found_among_other_columns(read, text):
    assert read(text) == ["R U' R2", "U"]


def test_states_are_found_among_other_columns(read):
    assert read("optimal\tstate\n7\t1 0 0 2\n9\t2 1 0 0\n") == [[1, 0, 0, 2], [2, 1, 0, 0]]


def test_moves_may_have_numbers_for_names(read):
    assert read("2 4 3\n4\n", DIGITS) == ["2 4 3", "4"]
    assert read("length,scramble\n3,2 4 3\n2,4\n", DIGITS) == ["2 4 3", "4"]
    assert read("3 2 1 0\n", DIGITS) == [[3, 2, 1, 0]]
    with pytest.raises(zdeep.InputError, match=r"line 2.*1 is missing"):
        read("3 2 1 0\n3 2 2 0\n", DIGITS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("R U\tU R\n", "line 1: columns 1 and 2 both hold moves"),
        ("R U\n1 0 0 2\n", "line 1: this is a scramble, and line 2 a state"),
        ("1 0 0 2\nR U\n", "line 2: expected the goal's 4 values"),
        ("R U\n12\n", "line 2: no scramble"),
        ("1 1 0 2\n", "no state of its 4 values"),
        ("r u\n", "no scramble in this puzzle's moves"),
    ],
)
def test_what_is_unclear_is_refused(read, text, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        read(text)


def test_a_line_that_is_skipped_is_reported(read):
    with pytest.warns(zdeep.ZDeepWarning, match="line 1: this names no move"):
        assert read("r u\nR U\n") == ["R U"]


def test_the_heading_settles_what_could_be_a_state(read):
    puzzle = Permutation(goal=[0, 1, 2], moves={"0": [1, 0, 2], "1": [0, 2, 1], "2": [2, 1, 0]})
    assert read("scramble\n1 0 2\n2 0 1 1\n", puzzle) == ["1 0 2", "2 0 1 1"]
