"""The table that is made one depth at a time, against the oracle."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.learn.layers import Layers
from zdeep.protocol.problem import as_problem


class Errands(zdeep.Env):
    """A state is (time, stock). Orders take one day or two, too little stock is a dead end, and the rest is sold."""

    acyclic, n_actions, days = True, 6, 14
    observation_space = spaces.MultiDiscrete([days + 2, 12])

    def start(self, n, generator):
        return torch.stack([torch.zeros(n, dtype=torch.long), torch.randint(3, 7, (n,), generator=generator)], dim=1)

    def legal(self, state):
        stock = state[:, 1:] + torch.arange(6) - 2 * (state[:, :1] % 5)
        return (stock >= 0) & (stock < 12)

    def step(self, state, action, generator):
        time, stock = state.T
        landed = torch.stack([(time + 1 + action % 2).clamp(max=15), (stock + action - 2 * (time % 5)).clamp(0, 11)], 1)
        return landed, -0.3 * action * time.cos()

    def terminal(self, state):
        return state[:, 0] >= self.days

    def final_reward(self, state):
        return 0.4 * state[:, 1]


@pytest.fixture
def few_steps(monkeypatch):
    monkeypatch.setattr("zdeep.learn.tabular.MOST_STEPS", 20)


@pytest.mark.parametrize("keys", [{}, {"beta": 300.0, "mu": -0.7}, {"prior": [1, 2, 5, 1, 3, 1]}, {"horizon": 9}])
def test_it_is_exact_where_the_steps_are_too_many_to_store(fit, few_steps, keys):
    summary = fit(Errands(), steps=2, **keys).summary
    assert summary["table_states"] > 50
    assert summary["oracle"]["rmse"] < 1e-3
    assert summary["estimate"]["ess"] > 0.999


def test_it_is_saved_and_exported(fit, few_steps, tmp_path):
    agent = fit(Errands(), steps=2, run_dir=tmp_path)
    obs = agent.sample(1)[0].observations[:-1]
    assert np.array_equal(zdeep.load(tmp_path, env=Errands()).log_z_sa(obs), agent.log_z_sa(obs))
    agent.export(tmp_path / "agent.pt2")
    policy = torch.export.load(tmp_path / "agent.pt2").module()(torch.from_numpy(obs))[1]
    assert policy.detach().numpy() == pytest.approx(agent.policy(obs), abs=1e-6)


def test_it_gives_up_early_where_the_states_multiply():
    class Digits(zdeep.Env):
        acyclic, n_actions, observation_space = True, 10, spaces.MultiDiscrete([11] * 100)

        def start(self, n, generator):
            return torch.zeros(n, 100, dtype=torch.long)

        def step(self, state, action, generator):
            return state.scatter(1, state.count_nonzero(1)[:, None], action[:, None] + 1), torch.zeros(len(state))

        def terminal(self, state):
            return state[:, -1] > 0

    layers = Layers(as_problem(Digits()), Ensemble(1.0, 0.0, 1.0), length=100)
    assert layers.table(Digits().start(1, None)) is None
    assert layers.steps_taken < 20_000
