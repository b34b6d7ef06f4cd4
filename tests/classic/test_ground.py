from dataclasses import replace

import numpy as np
import pytest

from zdeep import exact
from zdeep.classic import ground_state, ground_state_policy
from zdeep.core.errors import InputError
from zdeep.core.mdp import TabularMDP
from zdeep.envs.maze import Maze
from zdeep.envs.terrain import carve
from zdeep.envs.tree import Tree
from zdeep.formats.maze import WALL
from zdeep.papers.ground import final_states, random_walk_value
from zdeep.papers.problems import corner_gridworld, grid_graph
from zdeep.protocol.listing import list_states


@pytest.mark.parametrize(
    ("potential", "expected"),
    [(2, [-0.805, -3.764, -5.729, -6.616, -7.388, -8.409]), (1, [-0.924, -3.235, -4.655, -5.326, -5.721, -6.394])],
)
def test_the_log_densities_of_fig_5(potential, expected):
    found = ground_state(*corner_gridworld(4, potential))
    np.testing.assert_allclose(np.unique(found.log_density.round(3))[::-1], expected)
    assert found.energy == 0


def test_the_policy_is_that_of_fig_4():
    graph, potential = corner_gridworld(4)
    value, found = random_walk_value(4), ground_state(graph, potential)
    np.testing.assert_allclose(value[:8], [0, -14, -20, -22, -14, -18, -20, -20], atol=1e-9)
    best = np.where(graph.toarray() > 0, value, -np.inf).max(axis=1)
    np.testing.assert_allclose(value[found.next_state][1:-1], best[1:-1], atol=1e-9)
    assert found.next_state[[0, 15]].tolist() == [0, 15]


@pytest.mark.parametrize("seed", range(8))
def test_directed_weighted_graphs_against_a_dense_eigensolver(seed):
    rng = np.random.default_rng(seed)
    graph, potential = rng.random((12, 12)) * (rng.random((12, 12)) < 0.5), rng.normal(size=12)
    if seed % 2:  # a terminal state, which is the lowest or not
        graph[0], potential[0] = 0, rng.choice([-0.9, 2.0])
    energies, vectors = np.linalg.eig(np.diag(graph.sum(axis=1) + potential) - graph)
    found = ground_state(graph, potential)
    assert found.energy == pytest.approx(energies.real.min(), abs=1e-9)
    np.testing.assert_allclose(np.exp(found.log_density), np.abs(vectors[:, energies.real.argmin()]) ** 2, atol=1e-9)


def test_two_equal_wells_far_apart_share_the_density():
    found = ground_state(grid_graph(np.ones((1, 2001), bool)), np.pad(np.zeros(1999), 1, constant_values=-1))
    np.testing.assert_allclose(found.log_density, found.log_density[::-1], atol=1e-3)
    assert found.log_density.min() < -1000


@pytest.mark.parametrize(("size", "depth", "reached"), [(401, -0.1, True), (21, 0.1, False)])
def test_a_well_at_the_exit_draws_every_cell(size, depth, reached):
    graph = grid_graph(carve(size, 0.0, 0) != WALL)
    end = graph.shape[0] - 1
    next_state = ground_state(graph, depth * (np.arange(end + 1) == end)).next_state
    assert (final_states(next_state, end) == end).all() == reached


def test_the_policy_ends_from_every_cell_of_the_default_maze():
    mdp = list_states(Maze(size=401)).mdp
    found = ground_state_policy(mdp)
    assert mdp.terminal[final_states(found.next_state, mdp.terminal.argmax())].all()
    assert exact.evaluate(mdp, found.choice_policy).success.min() == 1


def test_the_best_terminal_states_attract_and_dead_ends_do_not():
    tree = list_states(Tree()).mdp
    policy = ground_state_policy(tree).choice_policy
    assert exact.evaluate(tree, policy, 1.0).value[0] == pytest.approx(1)
    fork = TabularMDP.from_transitions(0, [0, 1], [1, 2], 1.0, -1.0, [2])
    assert ground_state_policy(fork).choice_policy.tolist() == [0, 1]


LOOP = TabularMDP.from_transitions([0, 0, 1, 1], [0, 1, 0, 1], [0, 1, 0, 2], 1.0, 1.0, [2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ground_state_policy(list_states(Maze(size=7, moves=8)).mdp), "depend on the action.*state 0"),
        (lambda: ground_state_policy(list_states(Maze(size=7, slip=0.1)).mdp), "deterministic.*state 0"),
        (lambda: ground_state_policy(replace(LOOP, log_prior=-np.ones(4))), "prior"),
        (lambda: ground_state_policy(LOOP), "sits at state 0"),
        (lambda: ground_state([[0, 1, 0], [1, 0, 0], [0, 0, 0]], [1, 1, 0]), "no edge leads to state 2"),
        (lambda: ground_state([[0, 1], [-1, 0]], [0, 0]), "state 1"),
        (lambda: ground_state([[0, 1], [1, 0]], [0, np.inf]), "state 1"),
    ],
)
def test_what_does_not_suit(call, message):
    with pytest.raises(InputError, match=message):
        call()
