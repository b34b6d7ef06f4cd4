"""Permutation puzzles and the cube, against published counts and brute force."""

import itertools
import json

import numpy as np
import pytest
import torch

import zdeep
from zdeep.envs import Cube, Permutation, Puzzle
from zdeep.protocol.check import check_env

SUPERFLIP = "U R2 F B R B2 R U2 L B2 R U' D' R2 F R' L B2 U2 F2"


def layers(env, deepest=None):
    """The states at each distance from the goal."""
    frontier, seen = torch.tensor([env.goal]), {tuple(env.goal)}
    while len(frontier) and deepest != 0:
        yield frontier
        near = set(map(tuple, env.outcomes(frontier).next_state.flatten(0, 2).tolist())) - seen
        frontier, seen, deepest = torch.tensor(sorted(near)), seen | near, deepest and deepest - 1


@pytest.mark.parametrize(("size", "counts"), [(3, [1, 12, 114, 1068]), (2, [1, 6, 27, 120, 534, 2256])])
def test_the_cube_has_the_published_number_of_states_at_each_distance(size, counts):
    """OEIS A080602 and A079762."""
    assert [len(layer) for layer in layers(Cube(size), len(counts))] == counts


def test_turns_are_those_of_a_real_cube():
    cube = Cube()
    assert " ".join(map(cube.action_name, range(12))) == "U U' D D' L L' R R' F F' B B'"
    assert "".join("URFDLB"[c] for c in cube.after("R")) == "UUFUUFUUFRRRRRRRRRFFDFFDFFDDDBDDBDDBLLLLLLLLLUBBUBBUBB"
    assert [n for n in range(1, 106) if cube.after("R U " * n).tolist() == cube.goal] == [105]
    moved = (cube.after(SUPERFLIP) != cube.goal).reshape(6, 9)
    assert (moved == [0, 1, 0, 1, 0, 1, 0, 1, 0]).all()


def test_a_cube_may_be_spelled_in_any_colours_and_held_any_way():
    cube = Cube()
    state = cube.after("B U' R2")
    for letters in ("URFDLB", "wrgyob"):
        assert cube.after("".join(letters[colour] for colour in state)).tolist() == state.tolist()
    assert cube.observe((state + 1) % 6)[0][0].tolist() == state.tolist()
    assert Cube(2).after("R L'").tolist() == Cube(2).goal


@pytest.mark.parametrize(
    ("cycles", "cause"),
    [
        ([[8, 9, 20]], "twisted"),
        ([[5, 10]], "flipped"),
        ([[5, 7], [10, 19]], "swapped"),
        ([[8, 9]], "no moves bring those values"),
    ],
)
def test_an_impossible_cube_is_refused(cycles, cause):
    state = np.array(Cube().goal)
    for cycle in cycles:
        state[cycle] = np.roll(state[cycle], 1)
    with pytest.raises(zdeep.InputError, match=f"impossible.*{cause}"):
        Cube(start=state.tolist())


def test_a_sticker_too_many_is_refused():
    with pytest.raises(zdeep.InputError, match="8 of the value 0, and the goal has 9"):
        Cube(start=[1, *Cube().goal[1:]])


@pytest.mark.parametrize("seed", range(12))
def test_exactly_the_arrangements_that_moves_reach_are_taken(seed):
    rng = np.random.default_rng(seed)
    moves = {}
    for name in "ab":
        places, move = rng.choice(5, rng.integers(2, 5), replace=False), np.arange(5)
        move[places] = np.roll(places, 1)
        moves[name] = move
    env, taken = Permutation(goal=list(range(5)), moves=moves), set()
    for state in itertools.permutations(range(5)):
        try:
            env.refuse_invalid(torch.tensor([state]))
            taken.add(state)
        except zdeep.InputError:
            pass
    assert taken == {tuple(row) for layer in layers(env) for row in layer.tolist()}


@pytest.mark.parametrize(
    "env", [Cube(2), Cube(3), Puzzle(5), Permutation(goal=[0, 0, 1, 2], moves={"a": [1, 2, 3, 0], "b": [0, 2, 1, 3]})]
)
def test_the_puzzles_keep_the_protocol_and_draw_themselves(env):
    check_env(env)
    start, goal = env.start(1, torch.Generator())[0], env.walk_start(1, torch.Generator())[0]
    assert env.render(start).shape == env.render(goal).shape
    assert (env.render(start) != env.render(goal)).any()


def test_a_move_gives_state_at_move():
    env = Permutation(goal=[5, 6, 7], moves={"a": [1, 2, 0], "a2": [1, 0, 2]})
    assert [env.after(word).tolist() for word in ("a", "a'", "a2", "a a2")] == [
        [6, 7, 5],
        [7, 5, 6],
        [6, 5, 7],
        [7, 6, 5],
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"goal": [0, 1],\n "moves": {"a": [1, 0],}}', "line 2: this is not JSON"),
        ("[0, 1]", "it should read"),
        ('{"goal": [0, 1], "moves": {"a": [1, 0], "a": [0, 1]}}', "'a' is given twice"),
        ({"goal": [0, 1, 2], "moves": {"a": [1, 1, 0]}}, "no permutation of 0 to 2: 2 is missing"),
        ({"goal": [0, 1, 2], "moves": {"a": [2, 3, 1]}}, "places count from 0"),
        ({"goal": [0, 1, 2], "moves": {"a": [1, 0]}}, "2 entries, and the goal has 3"),
        ({"goal": [0, 1.5], "moves": {"a": [1, 0]}}, "holds 1.5"),
        ({"goal": ["red", "blue"], "moves": {"a": [1, 0]}}, "holds 'red'"),
        ({"goal": [0, 1], "moves": {}}, "the moves should be"),
        ({"goal": [0, 1], "moves": [[1, 0]]}, "by name"),
        ({"goal": [0, 0, 1], "moves": {"a": [1, 0, 2]}}, "nothing to solve"),
    ],
)
def test_a_bad_file_names_its_fault(tmp_path, text, cause):
    (tmp_path / "moves.json").write_text(text if isinstance(text, str) else json.dumps(text))
    with pytest.raises(zdeep.InputError, match=f"moves.json.*{cause}"):
        Permutation(tmp_path / "moves.json")
