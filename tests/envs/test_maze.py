import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import zdeep
from zdeep.envs import Maze
from zdeep.protocol.listing import list_states


def maze_from(tmp_path, text, **arguments):
    (path := tmp_path / "maze.txt").write_text(text)
    return Maze(file=path, **arguments)


def move(maze, cell, action):
    state, reward = maze.step(torch.tensor([cell]), torch.tensor([action]), torch.Generator())
    return state[0].tolist(), float(reward)


@pytest.mark.parametrize(("size", "seed"), [(5, 0), (8, 1), (21, 2), (41, 3)])
def test_a_maze_without_loops_is_a_spanning_tree(size, seed):
    free = Maze(size=size, seed=seed, loops=0).terrain > 0
    edges = (free[1:] & free[:-1]).sum() + (free[:, 1:] & free[:, :-1]).sum()
    assert ndimage.label(free)[1] == 1
    assert edges == free.sum() - 1 == 2 * ((size - 1) // 2) ** 2 - 2


def test_the_seed_chooses_the_maze():
    assert np.array_equal(Maze(seed=1).terrain, Maze(seed=1).terrain)
    assert not np.array_equal(Maze(seed=1).terrain, Maze(seed=2).terrain)


def test_moves_pay_their_length_and_never_cut_corners(tmp_path):
    maze = maze_from(tmp_path, "S..\n..#\n..G\n", moves=8)
    assert [move(maze, [1, 1], a)[0] for a in range(4)] == [[0, 1], [1, 1], [2, 1], [1, 0]]
    assert [move(maze, [1, 1], a)[0] for a in range(4, 8)] == [[1, 1], [1, 1], [2, 0], [0, 0]]
    assert [move(maze, [1, 1], a)[1] for a in (1, 4, 7)] == [-1, -math.sqrt(2), -math.sqrt(2)]


def test_water_is_left_but_not_entered(tmp_path):
    maze = maze_from(tmp_path, "type octile\nheight 1\nwidth 4\nmap\nWW..\n")
    assert [move(maze, [0, col], a)[0][1] for col, a in [(0, 1), (1, 1), (2, 3)]] == [1, 2, 2]


def test_slip_is_sampled_as_the_model_says():
    maze, n = Maze(size=5, loops=1, slip=0.4), 20_000
    state = torch.tensor([[1, 1]]).repeat(n, 1)
    landed = maze.step(state, torch.ones(n, dtype=torch.long), torch.Generator().manual_seed(0))[0]
    shares = [(landed == torch.tensor(cell)).all(1).double().mean() for cell in ([1, 2], [2, 1], [1, 1])]
    assert shares == pytest.approx([0.7, 0.1, 0.2], abs=0.01)
    assert maze.outcomes(state[:1]).prob[0, 1].tolist() == pytest.approx([0.1, 0.7, 0.1, 0.1])


def test_a_corridor_has_its_closed_form(tmp_path):
    w = math.exp(-3)  # Z = w (3 Z + 1): three moves are blocked, and one reaches the goal
    solution = zdeep.exact.solve(list_states(maze_from(tmp_path, "SG\n")).mdp, beta=1, mu=-2)
    assert solution.log_z[0] == pytest.approx(math.log(w / (1 - 3 * w)))


def test_cut_off_cells_are_reported_and_left_out(tmp_path):
    with pytest.warns(zdeep.ZDeepWarning, match="2 cell"):
        maze = maze_from(tmp_path, "..#...\n###...\n")
    assert (maze.start_cell, maze.exits, maze.n_states) == ((0, 3), [(1, 5, 0.0)], 6)


@pytest.mark.parametrize(
    ("text", "arguments", "cause"),
    [
        ("S..\n", {}, "no goal"),
        ("S#G\n", {}, "cannot be reached"),
        ("S.G\n", {"goal": (0, 0)}, "is the goal"),
        (".#.\n...\n", {"goal": (0, 1)}, "in a wall"),
        (".#.\n...\n", {"start": (0, 1)}, "in a wall"),
        ("...\n", {"start": (-1, 0)}, "outside"),
        ("...\n", {"moves": 5}, "env.moves=5"),
        ("...\n", {"slip": 1.5}, "env.slip=1.5"),
        ("...\n", {"colour": 1}, "env.colour: no such setting"),
    ],
)
def test_bad_mazes_are_refused(tmp_path, text, arguments, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        maze_from(tmp_path, text, **arguments)
