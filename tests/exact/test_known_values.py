"""Closed forms, independently computed values and published answers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from zdeep.core.mdp import TabularMDP
from zdeep.exact import belief_log_z, evaluate, optimal, solve, sweep


@pytest.fixture
def tree(rows):
    """Fig. 1 of Rahme & Adams."""
    edges = [(0, 0, 1), (0, 1, 2), (0, 2, 3), (1, 0, 4), (1, 1, 5), (2, 0, 6), (3, 0, 7)]
    return rows([(*edge, 1, 0) for edge in edges], {4: 1.0, 5: 1.0, 6: 1.0, 7: 0.0})


def test_tree(tree):
    assert solve(tree, 1.3, -0.4).log_z[0] == approx(math.log(3 * math.exp(1.3 - 0.8) + math.exp(-0.8)))
    cold = solve(tree, 0.0)
    assert (cold.method, cold.ensemble.mu) == ("acyclic", 0.0)
    assert_allclose(cold.policy[0], [1 / 2, 1 / 4, 1 / 4])
    assert_allclose(solve(tree, 1e6).policy[0], [2 / 3, 1 / 3, 0])
    assert_allclose(optimal(tree).policy[0], [2 / 3, 1 / 3, 0])
    assert optimal(tree).log_count[0] == approx(math.log(3))


def test_sweep_of_the_tree(tree):
    beta = np.linspace(0, 4, 5)
    found, win = sweep(tree, beta), 3 * np.exp(beta) / (3 * np.exp(beta) + 1)
    assert_allclose(found.log_z, np.log(3 * np.exp(beta) + 1))
    assert_allclose([found.value, found.variance, found.length], [win, win * (1 - win), np.full(5, 2)])
    assert found.entropy[0] == approx(math.log(4))


def test_sweep_keeps_one_mu_that_suits_every_beta(rows):
    found = sweep(rows([(0, 0, 0, 1, 1), (0, 1, 1, 1, 0)], [1]), [0.0, 3.0])
    assert found.mu == approx(-math.log(2) - 0.1 - 3)
    assert_allclose(found.log_z, found.mu - np.log1p(-np.exp(found.beta + found.mu)))


def test_bet(rows):
    bet = rows([(0, 0, 1, 1, 0), (0, 1, 1, 0.01, 10), (0, 1, 1, 0.99, -10)], [1])
    assert solve(bet, 1, 0).policy[0, 1] == approx(5.54485e-5, rel=1e-5)
    assert solve(bet, 1, 0, "averaged").policy[0, 1] == approx(0.995481, abs=1e-6)


def test_two_doors(rows):
    coin = [(0, a, door, 0.5, 0) for a in (0, 1) for door in (1, 2)]
    doors = rows(coin + [(door, a, 3, 1, door == a + 1) for a in (0, 1) for door in (1, 2)], [3])
    assert belief_log_z(doors, [1, 0, 0, 0], 3.0, 0.0, None) == approx(math.log(4) + 1.5)
    assert solve(doors, 3.0, 0.0).log_z[0] == approx(math.log(2 * (math.exp(3) + 1)))


@pytest.mark.parametrize(
    ("name", "state", "beta", "backup", "log_z", "believed", "earned"),
    [
        ("CliffWalking-v1", 36, 1, "variational", -38.56440226, -13.68105, -13.68105),
        ("CliffWalkingSlippery-v1", 36, 1, "variational", -184.72057606, -69.90065, -69.90065),
        ("CliffWalkingSlippery-v1", 36, 1, "averaged", -38.56440226, -13.68105, -8395.404),
        ("FrozenLake-v1", 0, 50, "variational", -2.20089499, None, None),
        ("FrozenLake-v1", 0, 50, "averaged", 40.12235613, None, None),
        ("Taxi-v4", 1, 1, "variational", -5.50182502, 10.28753, 10.28753),
    ],
)
def test_gymnasium(gym, name, state, beta, backup, log_z, believed, earned):
    found = solve(gym(name), beta, -2.0, backup)
    assert found.log_z[state] == approx(log_z, abs=1e-8)
    assert found.residual <= 1e-9 and found.error <= 1e-9
    if believed is not None:
        assert found.value[state] == approx(believed, rel=1e-6)
        assert evaluate(gym(name), found.policy[:-1]).value[state] == approx(earned, rel=1e-6)


def test_frozen_lake_beliefs(gym):
    lake, point = gym("FrozenLake-v1"), np.eye(16)
    assert solve(lake, 5, -1.5, horizon=5).log_z[14] == approx(1.9551333, abs=1e-7)
    assert belief_log_z(lake, point[14], 5, -1.5, 5) == approx(1.90609684, abs=1e-8)
    assert belief_log_z(lake, (point[10] + point[13]) / 2, 5, -1.5, 5) == approx(0.34910903, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "best"),
    [("FrozenLake-v1", 14 / 17), ("CliffWalking-v1", -13), ("CliffWalkingSlippery-v1", -64.709176), ("Taxi-v4", 7.93)],
)
def test_optimal_returns_and_a_policy_that_earns_them(gym, name, best):
    mdp = gym(name)
    found = optimal(mdp)
    earned = evaluate(mdp, found.policy)
    assert mdp.start @ found.value == approx(best, abs=1e-6)
    assert mdp.start @ earned.value == approx(best, abs=1e-6)
    assert (earned.success == 1).all()


def test_shortest_paths_on_a_grid_are_binomial(grid):
    found = optimal(grid(40, 30))
    assert found.value[0] == -68
    assert found.log_count[0] == approx(math.log(math.comb(68, 29)))
    assert_allclose(found.policy[0], [0, 29 / 68, 39 / 68, 0])


@pytest.mark.parametrize("name", ["continuing-mdp-2-2", "continuing-mdp-10-5", "episodic-mdp-2-2", "episodic-mdp-10-5"])
def test_published_values_and_actions(data, name):
    lines = [line.split() for line in (data / "mdp" / f"{name}.txt").read_text().splitlines()]
    facts = {key: values for key, *values in lines}
    s, a, landing, reward, prob = np.array([line[1:] for line in lines if line[0] == "transition"], float).T
    mdp = TabularMDP.from_transitions(s, a, landing, prob, reward, [int(end) for end in facts["end"] if end != "-1"])
    value, action = np.loadtxt(data / "mdp" / f"sol-{name}.txt").T
    found = optimal(mdp, gamma=float(facts["discount"][0]))
    assert_allclose(found.value, value, atol=1e-6, rtol=0)
    assert (found.policy.argmax(axis=1) == action)[~mdp.terminal].all()
