from dataclasses import replace

import numpy as np
import pytest
import torch

from zdeep import exact
from zdeep.classic import path_gradient, path_programming
from zdeep.core.errors import DivergenceError, InputError
from zdeep.core.mdp import TabularMDP
from zdeep.envs.maze import Maze
from zdeep.envs.tree import Tree
from zdeep.papers import problems
from zdeep.protocol.listing import list_states

RNG = np.random.default_rng(0)
P, R = RNG.dirichlet(np.ones(5), (3, 5)), RNG.normal(size=(3, 5, 5))
RANDOM = TabularMDP.from_arrays(P, R, terminal={4: 2.0})
POLICY = RNG.dirichlet(np.ones(3), 4)


def objective(free, tau, foresight):
    policy = torch.cat([free.exp(), 1 - free.exp().sum(1, keepdim=True)], 1)
    chain = foresight * torch.einsum("sa,ast->st", policy, torch.tensor(P[:, :4]))
    gain = torch.tensor((P * R).sum(2).T[:4]) - tau * (3 * policy).log()
    return torch.linalg.solve(torch.eye(4) - chain[:, :4], (policy * gain).sum(1) + 2 * chain[:, 4])[0]


@pytest.mark.parametrize("foresight", [0.5, 0.99, 1.0])
def test_the_path_gradient_equals_autograd(foresight):
    free = torch.tensor(np.log(POLICY[:, :2]), requires_grad=True)
    objective(free, 0.7, foresight).backward()
    found = path_gradient(RANDOM, POLICY.ravel(), 0.7, foresight)
    np.testing.assert_allclose(found.gradient, free.grad.ravel(), atol=1e-13, rtol=0)


def test_counter_correlations_on_a_geometric_count():
    loop = TabularMDP.from_transitions(0, [0, 1], [0, 1], 1.0, 0.0, [1])
    found = path_gradient(loop, [0.75, 0.25], foresight=1.0)
    np.testing.assert_allclose(found.correlations, [[12 + 3**2, 3], [3, 1]])  # mean 3, variance 12


def test_a_step_is_the_dense_natural_gradient():
    dense = path_gradient(RANDOM, np.full(12, 1 / 3), 0.7, 0.9)
    np.testing.assert_allclose(dense.fisher * (dense.free[:, None] // 3 != dense.free // 3), 0, atol=1e-13)
    moved = np.log(3 * path_programming(RANDOM, 0.7, 0.9, alpha=1e-6, steps=1).choice_policy) / 1e-6
    np.testing.assert_allclose(moved[dense.free], np.linalg.solve(dense.fisher, dense.gradient), atol=1e-5)


@pytest.mark.parametrize("foresight", [0.9, 1.0])
@pytest.mark.parametrize("prior", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda: replace(RANDOM, reward=RANDOM.reward - 1),
        lambda: list_states(Tree()).mdp,
        lambda: list_states(Maze(size=61, slip=0.1)).mdp,
        lambda: TabularMDP.from_transitions([0, 0, 0, 1], [0, 1, 2, 0], [1, 2, 3, 1], 1.0, -1.0, [3]),
    ],
)
def test_it_converges_to_the_oracle(make, prior, foresight):
    mdp = make()
    degree = np.diff(mdp.state_ptr)
    log_prior = -np.log(np.repeat(degree, degree)) - prior * np.random.default_rng(1).random(len(mdp.action))
    oracle = exact.solve(replace(mdp, log_prior=log_prior), beta=2.0, mu=0.0, gamma=foresight)
    found = path_programming(replace(mdp, log_prior=log_prior) if prior else mdp, tau=0.5, foresight=foresight)
    np.testing.assert_allclose(found.choice_policy, oracle.choice_policy, atol=1e-8)
    np.testing.assert_allclose(found.value, oracle.log_z / 2, atol=1e-8)
    assert found.residual < 1e-8
    assert found.steps < 30


def test_the_measures_follow_their_definitions():
    found = path_programming(RANDOM, alpha=0.1, steps=7, record=True)
    policy = found.choice_policy.reshape(4, 3)

    def visits(policy):
        return np.linalg.inv(np.eye(5) - 0.99 * np.pad(np.einsum("sa,ast->st", policy, P[:, :4]), ((0, 1), (0, 0))))[0]

    measures = found.measures
    np.testing.assert_allclose(measures.policy_divergence[7, :4], (policy * np.log(3 * policy)).sum(axis=1))
    np.testing.assert_allclose(measures.counter_difference[7], visits(policy) - visits(np.full((4, 3), 1 / 3)))
    np.testing.assert_allclose(measures.normalized.policy_divergence.max(axis=0), [1, 1, 1, 1, 0])
    assert (np.diff(measures.value) > 0).all()
    assert measures.value[-1] == found.value[0]


def measure(task, steps):
    return path_programming(task.mdp, alpha=0.001, steps=steps, record=True).measures


def test_the_tree_is_planned_from_the_deepest_state_up():
    assert measure(problems.decision_tree(), 400).peak_step[[3, 1, 0]] == pytest.approx([149, 236, 331], abs=1)


def test_hanoi_is_planned_from_the_goal_through_the_bottleneck_to_the_start():
    peak = measure(problems.hanoi(), 300).peak_step
    assert peak[[26, 12, 0]].tolist() == [108, 119, 211]
    assert np.unique(peak)[:2].tolist() == [108, 119]


def test_the_wormhole_exit_leads_in_occupancy_gain():
    task = problems.four_rooms(wormhole=True)
    assert task.marks[measure(task, 100).counter_difference[-1].argmax()] == "wormhole exit"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: path_programming(RANDOM, tau=0), "tau"),
        (lambda: path_programming(RANDOM, foresight=1.5), "foresight"),
        (lambda: path_programming(RANDOM, tau=2, alpha=1), "alpha"),
        (lambda: path_programming(RANDOM, steps=0), "steps"),
        (lambda: path_programming(problems.decision_tree().mdp, foresight=1), "no terminal state"),
        (lambda: path_gradient(RANDOM, np.append(POLICY[:3], [0.5] * 3)), "state 3"),
        (lambda: path_gradient(list_states(Maze(size=61)).mdp, []), "dense"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_loop_that_pays_diverges_without_a_discount():
    with pytest.raises(DivergenceError, match="lower foresight"):
        path_programming(TabularMDP.from_transitions(0, [0, 1], [0, 1], 1.0, [2.0, 0.0], [1]), foresight=1)
