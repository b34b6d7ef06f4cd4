"""The chance recipe: when it is chosen, its draws, and what it learns, against the exact solver."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from simulators import Hidden, Listed

import zdeep
from zdeep.config.automatic import resolve
from zdeep.config.overrides import defaults, override
from zdeep.config.schema import TrainConfig, validate
from zdeep.envs import LostSales, Maze
from zdeep.learn.draws import drawn
from zdeep.protocol.problem import as_problem

QUICK = {"steps": 180, "learn.updates": 4, "learn.unroll": 4, "net.width": 32, "grade.samples": 0, "grade.episodes": 0}


def resolved(env, **keys):
    return resolve(validate(TrainConfig, override(defaults("custom", {}), {"gamma": 0.9} | keys)), as_problem(env))


@pytest.mark.parametrize(
    ("env", "keys", "recipe"),
    [
        (Hidden(ends=True), {"gamma": 1}, "chance"),
        (Hidden(outcomes=1), {}, "chance"),
        (Hidden(), {"head": "state"}, "chance"),
        (Hidden(), {"beta_range": [0, 1]}, "standard"),
        (Hidden(), {"env_steps": 10**5}, "standard"),
        (Listed(), {"head": "state", "learn.power": 0.5}, "standard"),
        (Maze(slip=0.1), {}, "standard"),
    ],
)
def test_it_is_the_default_for_a_users_problem_with_chance_or_a_discount(env, keys, recipe):
    assert resolved(env, **keys).recipe == recipe


def test_it_changes_no_z_and_refuses_what_it_cannot_learn():
    assert resolved(Hidden()).mu == resolved(Hidden(), recipe="standard").mu == -math.log(3)
    with pytest.raises(zdeep.InputError, match="recipe=chance needs"):
        resolved(Hidden(), recipe="chance", beta_range=[0, 1])


def test_all_actions_meet_the_same_luck_and_each_draw_its_own():
    state, action = torch.tensor([[6, 0], [6, 0]]), torch.tensor([[0, 0], [3, 3]])
    reward = drawn(LostSales(lead=2), state, action, 500, seed=0).reward
    assert torch.equal(reward[0], reward[1])
    assert not torch.equal(reward[0, 0], reward[0, 1])


@pytest.mark.parametrize(
    ("env", "keys", "extra"),
    [
        (Hidden(), {"gamma": 0.9999}, {}),
        (Hidden(scale=1000, masked=True), {"gamma": 0.9}, {"head": "state"}),
        (Hidden(scale=0.001), {"gamma": 0.99}, {}),
        (Hidden(actions=20, masked=True, ends=True), {"gamma": 0.95, "beta": 3}, {}),
        (Hidden(ends=True), {"gamma": 1}, {}),
        (Hidden(), {"gamma": 0.9, "backup": "averaged", "beta": 2}, {}),
        (Hidden(outcomes=1), {"gamma": 0.99}, {}),
        (Listed(ends=True), {"gamma": 0.9, "backup": "averaged"}, {"head": "state"}),
    ],
)
@pytest.mark.e2e
def test_it_learns_log_z_and_the_policy(fit, env, keys, extra):
    keys = {"mu": -math.log(env.n_actions)} | keys
    agent, exact = fit(env, **keys, **extra, **QUICK), zdeep.exact.solve(env.table(), **keys)
    assert agent.log_z([0, 1]) == pytest.approx(exact.log_z[:2], rel=0.02)
    assert agent.policy([0, 1]) == pytest.approx(exact.policy[:2], abs=0.05)
    assert (agent.summary["env_steps"] < 10**6) == (isinstance(env, Listed) or env.deterministic)


@pytest.mark.e2e
def test_a_horizon_and_a_prior_are_part_of_z(fit):
    env = Hidden()
    exact = zdeep.exact.solve(env.table(), mu=-math.log(3), horizon=12)
    agent = fit(env, horizon=12, prior="uniform", mu=0, **QUICK)
    assert agent.log_z([0, 1]) == pytest.approx(exact.log_z[:2], rel=0.02)


class Ledge(zdeep.Env):
    """Each step pays 0, or 1 at an even risk of a dead end."""

    observation_space, n_actions, deterministic = spaces.Discrete(2), 2, False

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step(self, state, action, generator):
        return (action * torch.randint(2, action.shape, generator=generator))[:, None], action.float()

    def terminal(self, state):
        return torch.zeros(len(state), dtype=torch.bool)

    def legal(self, state):
        return (state == 0).expand(-1, 2)


@pytest.mark.e2e
def test_a_risk_of_a_dead_end_is_avoided_and_reported(fit):
    with pytest.warns(zdeep.ZDeepWarning, match="a dead end counted as"):
        agent = fit(Ledge(), gamma=0.9, mu=-1, **QUICK | {"steps": 600})
    assert agent.policy(0)[1] < 1e-4
    assert agent.log_z(0) == pytest.approx(-10, abs=0.1)


@pytest.mark.e2e
def test_it_resumes_bit_for_bit_and_opens_again(fit, tmp_path):
    keys, states = QUICK | {"steps": 24, "gamma": 0.9}, np.arange(8)
    whole = fit(Hidden(actions=12), **keys)
    fit(Hidden(actions=12), run_dir=tmp_path, callback=lambda step, *_: step == 16, **keys)
    resumed = zdeep.fit(Hidden(actions=12), resume=tmp_path, verbose=False)
    assert np.array_equal(resumed.log_z_sa(states), whole.log_z_sa(states))
    assert np.array_equal(zdeep.load(tmp_path, env=Hidden(actions=12)).log_z_sa(states), whole.log_z_sa(states))
