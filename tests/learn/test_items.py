"""Finding a problem's items, and the layers that they share."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces
from small_problems import Chain, Line

import zdeep
from zdeep.api.agent import model_of
from zdeep.envs import Hanoi, Lattice
from zdeep.nets.find_layout import general_layout
from zdeep.protocol.items import find_items
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem

BRIEF = {"steps": 6, "learn.envs": 16, "learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0}


class Basket(zdeep.Env):
    """Picks three of n goods, and earns their prices. The start holds the prices, and then a flag for each good."""

    acyclic = True

    def __init__(self, n):
        self.n_actions, self.observation_space = n, spaces.MultiDiscrete([5] * n + [2] * n)

    def start(self, n, generator):
        price = torch.randint(5, (n, self.n_actions), generator=generator)
        return torch.cat([price, torch.zeros_like(price)], dim=1)

    def step(self, state, action, generator):
        price = state.gather(1, action[:, None])[:, 0]
        return state.scatter(1, action[:, None] + self.n_actions, 1), price.float()

    def legal(self, state):
        return state[:, self.n_actions :] == 0

    def terminal(self, state):
        return state[:, self.n_actions :].sum(1) == 3


class Painted(zdeep.Env):
    """Gives each of six sites one of three colours, in any order. Action a paints `site[a]`."""

    acyclic, n_actions, observation_space = True, 18, spaces.MultiDiscrete([4] * 6)

    def __init__(self, order):
        self.site, self.colour = order // 3, order % 3 + 1

    def start(self, n, generator):
        return torch.zeros(n, 6, dtype=torch.long)

    def step(self, state, action, generator):
        return state.scatter(1, self.site[action, None], self.colour[action, None]), torch.zeros(len(state))

    def legal(self, state):
        return state[:, self.site] == 0

    def terminal(self, state):
        return (state > 0).all(1)


def items_of(env):
    problem = as_problem(env)
    return find_items(problem, probe(problem))


def test_an_item_has_what_its_action_changes_and_what_the_start_says_of_it():
    items = items_of(Basket(6))
    assert items.actions.tolist() == [[good] for good in range(6)]
    assert items.entries.tolist() == [[6 + good, good] for good in range(6)]


@pytest.mark.parametrize("seed", range(3))
def test_an_items_actions_are_found_in_any_order(seed):
    env = Painted(torch.randperm(18, generator=torch.Generator().manual_seed(seed)))
    items = items_of(env)
    assert items.entries.tolist() == [[site] for site in range(6)]
    assert env.site[items.actions].tolist() == [[site] * 3 for site in range(6)]


@pytest.mark.parametrize("env", [Chain(8, words=6), Line(12, goal=5), Lattice(3, 4), Hanoi(4)])
def test_there_are_no_items_where_actions_share_their_entries_or_are_few(env):
    assert items_of(env) is None


class Picks(zdeep.Env):
    """Picks four of eight goods. The `rule` may tell them apart."""

    acyclic, n_actions, observation_space = True, 8, spaces.MultiDiscrete([2] * 8)

    def __init__(self, rule):
        self.rule, self.worth = rule, torch.randn(8, generator=torch.Generator().manual_seed(0))

    def start(self, n, generator):
        return torch.zeros(n, 8, dtype=torch.long)

    def step(self, state, action, generator):
        rewards = {"own price": self.worth[action], "pairs": state.float() @ self.worth}
        return state.scatter(1, action[:, None], 1), rewards.get(self.rule, torch.ones(len(state)))

    def legal(self, state):
        return (state == 0) & ((state.flip(1) == 0) | (self.rule != "rivals"))

    def terminal(self, state):
        return state.sum(1) == 4

    def final_reward(self, state):
        return state.float() @ self.worth * (self.rule == "paid late")


@pytest.mark.parametrize(
    ("env", "shared"),
    [(Basket(6), True), (Lattice(4, 20), True), (Picks("none"), True)]
    + [(Picks(rule), False) for rule in ("own price", "pairs", "rivals", "paid late")],
)
def test_items_share_layers_only_if_the_problem_treats_them_alike(env, shared):
    problem = as_problem(env)
    assert items_of(env) is not None
    assert (general_layout(problem, probe(problem)).item_entries is not None) == shared


@pytest.mark.e2e
def test_what_is_learned_of_one_item_holds_for_the_others(fit, monkeypatch):
    env, keys = Basket(40), BRIEF | {"steps": 100, "learn.envs": 64, "learn.batch": 128, "net.width": 32}
    start = env.start(64, torch.Generator().manual_seed(5)).numpy()

    def error_of_the_policy():
        """The chance that a good is taken first is e^price times a sum over the others, which hardly varies."""
        log_policy = np.log(fit(env, **keys).policy(start))
        return (log_policy - start[:, :40]).std(1).mean()

    assert error_of_the_policy() < 0.5
    monkeypatch.setattr("zdeep.protocol.items.FEWEST_ITEMS", math.inf)
    assert error_of_the_policy() > 1


@pytest.mark.e2e
def test_items_are_saved_and_exported(fit, tmp_path):
    agent = fit(Lattice(4, 20), run_dir=tmp_path, **BRIEF)
    assert model_of(agent).head.trunk.items.last.weight.any()
    obs = agent.sample(1)[0].observations[:-1]
    assert np.array_equal(zdeep.load(tmp_path).log_z_sa(obs), agent.log_z_sa(obs))
    agent.export(tmp_path / "agent.pt2")
    policy = torch.export.load(tmp_path / "agent.pt2").module()(torch.tensor(obs).long())[1]
    assert policy.detach().numpy() == pytest.approx(agent.policy(obs), abs=1e-5)


def test_a_large_batch_gets_the_answers_of_small_ones(fit):
    env = Basket(40)
    agent = fit(env, **BRIEF)
    start = env.start(1000, torch.Generator().manual_seed(0)).numpy()
    assert len(start) > model_of(agent).head.trunk.items.chunk
    assert agent.log_z_sa(start)[-5:] == pytest.approx(agent.log_z_sa(start[-5:]), abs=1e-4)
