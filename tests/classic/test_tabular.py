from dataclasses import replace

import numpy as np
import pytest
from scipy.special import softmax

from zdeep import exact
from zdeep.classic import Schedule, boltzmann_policy, power_iteration, q_learning, z_learning
from zdeep.core.errors import DivergenceError, InputError
from zdeep.core.mdp import TabularMDP
from zdeep.envs.maze import Maze
from zdeep.envs.tree import Tree
from zdeep.papers.todorov import learning_experiment
from zdeep.protocol.listing import list_states

TREE = list_states(Tree()).mdp
BET = TabularMDP.from_transitions(0, [0, 1, 1], [1, 2, 3], [1, 0.25, 0.75], [0, 2, -1], [1, 2, 3])
TRAP = TabularMDP.from_transitions([0, 0, 0, 1], [0, 1, 2, 0], [1, 2, 3, 1], 1.0, -1.0, [3])  # 2 is a dead end


def test_power_iteration_on_the_tree_takes_a_step_for_each_level():
    assert power_iteration(TREE, 2.0, -0.5, steps=2).log_z[0] == pytest.approx(np.log(3 * np.e + np.exp(-1)))
    assert power_iteration(TREE, 2.0, -0.5, steps=1).log_z[0] == pytest.approx(np.log(3) - 0.5)


@pytest.mark.parametrize(("slip", "beta"), [(0.0, 1.0), (0.0, 30.0), (0.2, 1.0)])
def test_power_iteration_counts_parallel_actions_at_any_depth(slip, beta):
    mdp = list_states(Maze(size=21, slip=slip)).mdp
    mdp = replace(mdp, log_prior=-np.random.default_rng(0).random(len(mdp.action)))
    expected = exact.solve(mdp, beta, -1.0, "averaged").log_z
    np.testing.assert_allclose(power_iteration(mdp, beta, -1.0).log_z, expected, atol=1e-7)


def test_power_iteration_marks_dead_states_and_divergence():
    assert power_iteration(TRAP).log_z.tolist() == pytest.approx([-1, -np.inf, -np.inf, 0])
    with pytest.raises(DivergenceError, match="lower mu"):
        power_iteration(TabularMDP.from_transitions(0, [0, 1], [0, 1], 1.0, 0.0, [1]), mu=0.1)


def test_the_boltzmann_policy_ignores_how_many_ways_there_are():
    np.testing.assert_allclose(boltzmann_policy(TREE, beta=0).choice_policy[:3], [1 / 3] * 3)
    np.testing.assert_allclose(boltzmann_policy(TREE, beta=50).choice_policy[:3], [0.5, 0.5, 0], atol=1e-9)
    assert boltzmann_policy(TRAP).choice_policy[:3].tolist() == [0, 0, 1]


def test_the_boltzmann_policy_earns_its_value():
    mdp = list_states(Maze(size=7, slip=0.1)).mdp
    found = boltzmann_policy(mdp, beta=2, gamma=0.9)
    np.testing.assert_allclose(exact.evaluate(mdp, found.choice_policy, 0.9).value, found.value, atol=1e-7)
    q = np.add.reduceat(mdp.prob * (mdp.reward + 0.9 * found.value[mdp.next_state]), mdp.choice_ptr[:-1])
    np.testing.assert_allclose(softmax(2 * q.reshape(-1, 4), axis=1).ravel(), found.choice_policy, atol=1e-7)


@pytest.mark.parametrize("exploration", ["boltzmann", "epsilon_greedy"])
def test_z_learning_reaches_the_oracle(exploration):
    mdp = list_states(Maze(size=7, loops=0.5)).mdp
    mdp = replace(
        mdp, log_prior=-np.random.default_rng(0).random(len(mdp.action)), start=~mdp.terminal / (mdp.n_states - 1)
    )
    learned = z_learning(mdp, Schedule(100_000, decay=np.inf), 0.5, -1.0, 0.95, exploration, epsilon=0.3)
    np.testing.assert_allclose(learned.by_choice[-1], exact.solve(mdp, 0.5, -1.0, gamma=0.95).choice_log_z, atol=1e-6)


@pytest.mark.parametrize(
    ("backup", "expected"), [("variational", -0.25), ("averaged", np.log(0.25 * np.exp(2) + 0.75 * np.exp(-1)))]
)
def test_each_rule_reaches_its_own_backup(backup, expected):
    assert z_learning(BET, Schedule(decay=5), backup=backup).by_choice[-1] == pytest.approx([0, expected], abs=0.04)


def test_q_learning_reaches_the_optimum_and_repeats_by_seed():
    mdp = list_states(Maze(size=7)).mdp
    mdp = replace(mdp, start=~mdp.terminal / 16)
    learned = q_learning(mdp, Schedule(decay=np.inf, snapshots=4), gamma=0.9, epsilon=1.0)
    np.testing.assert_allclose(learned.by_state[-1], exact.optimal(mdp, 0.9).value, atol=1e-6)
    assert learned.steps.tolist() == [25_000, 50_000, 75_000, 100_000]
    runs = [q_learning(BET, Schedule(99, seed=seed), epsilon=1.0).by_choice.tolist() for seed in (1, 1, 2)]
    assert runs[0] == runs[1] != runs[2]


def test_learners_survive_traps_and_dead_ends():
    learned = z_learning(TRAP, Schedule(1000, episode_steps=5), exploration="epsilon_greedy", epsilon=0.5)
    assert learned.by_state[-1, 0] == pytest.approx(-1)
    assert learned.by_choice[-1, 1] == -np.inf


def test_z_learning_beats_q_learning_at_equal_steps():
    error = {name: curves[0, -1] for name, curves in learning_experiment(10_000, 1, 10).items()}
    assert error["Z, greedy"] < 0.002 < error["Z, random"] < 0.2
    assert error["Z, random"] < error["Q, random"] / 3
    assert error["Z, greedy"] < error["Q, greedy"] / 50 < error["Q, random"] / 100


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Schedule(steps=1e4), "steps"),
        (lambda: Schedule(alpha=2), "alpha"),
        (lambda: z_learning(TREE, exploration="soft"), "exploration"),
        (lambda: q_learning(TREE, epsilon=-1), "epsilon"),
        (lambda: power_iteration(replace(TRAP, start=np.eye(4)[1])), "state 1"),
        (lambda: boltzmann_policy(replace(TRAP, start=np.eye(4)[1])), "state 1"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
