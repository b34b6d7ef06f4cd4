"""What serves an episode of hundreds of steps: the quadratic, the timetable and the period."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.api.agent import model_of
from zdeep.learn.beam_trace import beam_trace
from zdeep.learn.beams import BeamRun
from zdeep.learn.blend import FITTED_TRACE
from zdeep.nets.find_layout import general_layout
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem

BRIEF = {"steps": 1, "learn.envs": 16, "learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0}


class Stocks(zdeep.Env):
    """Stocks take turns to fall or rise by 1, at the step's `price`. Each step also pays `rent` for all of them."""

    acyclic, n_actions = True, 2

    def __init__(self, length, n=1, rent=0.0, spread=0.0):
        self.max_steps, self.n, self.rent = length, n, rent
        self.price = spread * torch.randn(length + 1, generator=torch.Generator().manual_seed(0))
        self.observation_space = spaces.Box(-length, length, (1 + n,))

    def start(self, n, generator):
        return torch.zeros(n, 1 + self.n)

    def step(self, state, action, generator):
        time = state[:, :1].long()
        landed = state.scatter_add(1, 1 + time % self.n, 2.0 * action[:, None] - 1)
        landed[:, 0] += 1
        return landed, self.rent * landed[:, 1:].sum(1) - self.price[time[:, 0]] * action

    def terminal(self, state):
        return state[:, 0] == self.max_steps


def layout_of(env):
    problem = as_problem(env)
    return general_layout(problem, probe(problem))


@pytest.mark.parametrize("n", [1, 5, 7])
def test_taking_turns_is_a_period(n):
    assert layout_of(Stocks(100, n)).period == n


@pytest.mark.parametrize(("length", "entries"), [(100, None), (300, [1, 2])])
def test_only_a_long_episode_has_a_quadratic(length, entries):
    found = layout_of(Stocks(length, 2)).quadratic_in
    assert (found if found is None else found.tolist()) == entries


def test_one_round_carries_most_of_the_worth_of_a_stock_back_to_the_start(fit, monkeypatch):
    """A unit more earns the rent in each step that is left. The network is 0, and a trace reaches 50 steps at most."""
    monkeypatch.setattr("zdeep.learn.quadratic.FADING", 0.0)
    head = model_of(fit(Stocks(300, rent=0.001), **BRIEF)).head
    with torch.no_grad():
        for tensor in (head.trunk.last.weight, head.trunk.last.bias, head.level, head.slope):
            tensor.zero_()
        graph = BeamRun(head, head.problem.start(1, torch.Generator()), 16, 0.05, torch.Generator()).graph()
        change = beam_trace(head, graph, FITTED_TRACE, power=0.0, with_quadratic=True)
    for depth in (20, 150):
        rows = slice(*graph.first_at_depth[depth : depth + 2])
        worth = np.polyfit(graph.held.state[rows, 1], change[rows], 1)[0]
        assert 0.6 < worth / (0.001 * (300 - depth)) < 1.1


@pytest.mark.e2e
def test_each_of_many_steps_gets_its_own_price(fit, tmp_path):
    env = Stocks(600, spread=1.0)
    agent = fit(env, run_dir=tmp_path, **BRIEF | {"steps": 300, "learn.envs": 4, "learn.updates": 100, "net.width": 16})
    obs = agent.sample(1, seed=0)[0].observations[:-1]
    policy = agent.policy(obs)
    assert np.abs(policy[:, 1] - (-env.price[:-1]).sigmoid().numpy()).mean() < 0.05
    assert np.array_equal(zdeep.load(tmp_path, env).policy(obs), policy)
