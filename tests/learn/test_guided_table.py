"""The table of the states that carry the weight: exact where it is given, and not given where it would lack some."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from small_problems import Chain, Line

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.learn.guided_table import GuidedSearch
from zdeep.nets.heads import ILLEGAL
from zdeep.protocol.problem import as_problem


def table_of(env, length, beta=1.0, mu=0.0, guess=None, states=20_000):
    """By default the network knows nothing."""
    problem = as_problem(env)

    def log_z_sa(state):
        return np.where(problem.legal(state), guess(state) if guess else 0.0, ILLEGAL)

    return GuidedSearch(problem, Ensemble(beta, mu), log_z_sa, length, sweeps=10_000).table(states)


def at_the_start(table, env):
    problem = as_problem(env)
    keys = problem.keys(problem.start(1, torch.Generator()))
    log_z, log_policy = table(keys, torch.zeros(1).double(), torch.zeros(1, env.n_actions))
    return float(log_z), log_policy[0].exp()


def test_it_is_exact_at_a_low_temperature_and_not_given_at_a_high_one():
    env = Chain(20, words=4)
    log_z, policy = at_the_start(table_of(env, 20, beta=30), env)
    assert log_z == pytest.approx(env.truth(30), abs=1e-3)
    assert policy.sum() == pytest.approx(1, abs=1e-4)
    assert table_of(env, 20, beta=1) is None


def test_it_sums_over_loops():
    env = Line(10**6, goal=30)
    assert at_the_start(table_of(env, 60, mu=-0.8), env)[0] == pytest.approx(env.truth(-0.8), abs=1e-6)


def test_it_is_not_given_for_one_of_many_starts():
    assert table_of(Line(40, 0, random_goal=True), 40, mu=-0.8) is None


class Fork(zdeep.Env):
    """The first bit ends the episode, with a weight of 1, or leads to 40 more, whose weights sum to `share`."""

    n_actions, acyclic, observation_space = 2, True, spaces.MultiDiscrete([3] * 41)

    def __init__(self, share):
        self.toll = math.log(share) - 40 * math.log(2)

    def start(self, n, generator):
        return torch.zeros(n, 41, dtype=torch.long)

    def step(self, state, action, generator):
        place = (state > 0).sum(1, keepdim=True).clamp(max=40)
        return state.scatter(1, place, action[:, None] + 1), self.toll * action * (place[:, 0] == 0)

    def terminal(self, state):
        return (state[:, 0] == 1) | (state[:, -1] > 0)

    def exact(self, state):
        written = (state > 0).sum(1, keepdim=True).numpy()
        return (40 - written) * math.log(2) + np.where(written, 0.0, [-40 * math.log(2), self.toll])


@pytest.mark.parametrize(("share", "given"), [(0.2, False), (1e-4, True)])
def test_it_is_not_given_if_the_network_knows_of_weight_that_is_spread_too_thin_for_any_search(share, given):
    env = Fork(share)
    assert (table_of(env, 41, guess=env.exact) is not None) == given


def test_it_allows_for_more_where_a_wider_search_still_finds_more():
    """A network that is sure of one path meets no weight outside the table."""
    env = Chain(12, words=3)
    table = table_of(env, 12, beta=2, guess=lambda _: np.array([0.0, -50.0, -50.0]), states=1000)
    lacking = env.truth(2) - at_the_start(table, env)[0]
    assert 0.02 < lacking < table.may_lack


def test_a_run_answers_from_it_and_saves_it(fit, monkeypatch, tmp_path):
    monkeypatch.setattr("zdeep.learn.tabular.MOST_STEPS", 200)
    env = Chain(16, words=4)
    agent = fit(env, beta=40, steps=40, run_dir=tmp_path, **{"grade.max_states": 0})
    assert 0 < agent.summary["table_states"] < 10**4
    assert agent.summary["log_z"] == pytest.approx(env.truth(40), abs=1e-3)
    assert agent.summary["estimate"]["ess"] > 0.99
    assert agent.summary["verdict"]["word"] == "close"
    assert agent.summary["verdict"]["high"] > agent.summary["log_z"] + 0.01  # for what the table may lack
    obs = agent.sample(1)[0].observations[:-1]
    assert np.array_equal(zdeep.load(tmp_path).log_z_sa(obs), agent.log_z_sa(obs))


class Detour(Fork):
    """Each 1 costs about 20. All strings are paid 600 at the end, and that of all ones 1,000 more."""

    def __init__(self):
        self.cost = torch.linspace(10, 30, 41)

    def step(self, state, action, generator):
        place = (state > 0).sum(1, keepdim=True).clamp(max=40)
        return state.scatter(1, place, action[:, None] + 1), -self.cost[place[:, 0]] * action

    def terminal(self, state):
        return state[:, -1] > 0

    def final_reward(self, state):
        return 600 + 1000.0 * (state == 2).all(1)


def test_it_allows_for_what_a_network_with_large_errors_may_hide():
    """Both searches find the same wrong episode, and the network's own episodes find nothing better."""
    env = Detour()
    table = table_of(env, 41, guess=lambda state: [600.0, 580.0] - 300 * (state.sum(1, keepdim=True) % 2).numpy())
    assert at_the_start(table, env)[0] == pytest.approx(600, abs=0.01)
    assert table.may_lack > 1600 - env.cost.sum() - 600


def test_a_network_that_is_right_hides_nothing():
    env = Fork(1e-4)
    assert table_of(env, 41, guess=env.exact).may_lack < 0.05
