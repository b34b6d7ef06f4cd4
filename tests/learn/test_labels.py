"""Finding values that a problem treats alike, and the layers that they share."""

import math

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.api.agent import model_of
from zdeep.nets.find_layout import general_layout
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem

BRIEF = {"steps": 6, "learn.envs": 16, "learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0}


class Shop(zdeep.Env):
    """Gives each job to one of four machines, and pays for even loads. The `rule` may tell the machines apart."""

    acyclic, n_actions = True, 4

    def __init__(self, rule="none", values=(1, 2, 3, 4), blank=0, jobs=12):
        self.rule, self.values, self.blank = rule, torch.tensor(values), blank
        self.hours = 0.5 + torch.rand(jobs, generator=torch.Generator().manual_seed(0))
        self.observation_space = spaces.MultiDiscrete([5] * jobs)

    def start(self, n, generator):
        return torch.full((n, len(self.hours)), self.blank)

    def step(self, state, action, generator):
        job = (state != self.blank).sum(1, keepdim=True) % len(self.hours)
        return state.scatter(1, job, self.values[action, None]), -0.1 * (action == 3) * (self.rule == "own price")

    def loads(self, state):
        return (state[:, None] == self.values[:, None]).float() @ self.hours

    def legal(self, state):
        if self.rule == "strict" and ((state[:, 0] != self.blank) & (state[:, 0] != self.values[0])).any():
            raise ValueError("the first job goes to the first machine")
        if self.rule in ("in order", "strict"):
            return torch.arange(4) <= state.amax(1, keepdim=True)
        return (self.loads(state) < 2) | (torch.arange(4) > 0) | (self.rule != "own limit")

    def terminal(self, state):
        return (state != self.blank).all(1)

    def final_reward(self, state):
        if self.rule == "rare prize":
            return 20.0 * (state == 2).all(1)
        return -(self.loads(state) * (1 + 0.1 * torch.arange(4) * (self.rule == "own speed"))).square().sum(1)


def layout_of(env):
    problem = as_problem(env)
    return general_layout(problem, probe(problem))


@pytest.mark.parametrize("env", [Shop(), Shop("in order"), Shop(values=(2, 0, 3, 1), blank=4)])
def test_labels_are_found_however_they_are_numbered(env):
    layout = layout_of(env)
    assert layout.labels.tolist() == env.values.tolist()
    assert layout.label_entries.tolist() == list(range(12))


@pytest.mark.parametrize("rule", ["own price", "own limit", "own speed", "rare prize", "strict"])
def test_values_are_no_labels_unless_they_are_seen_to_be_alike(rule):
    assert layout_of(Shop(rule)).labels is None


@pytest.mark.e2e
def test_what_is_learned_of_one_label_holds_for_the_others(fit, monkeypatch):
    def ess():
        keys = {"steps": 300, "learn.envs": 64, "learn.batch": 128, "net.width": 32, "grade.samples": 512}
        return fit(Shop(jobs=32), **BRIEF | keys).summary["estimate"]["ess"]

    monkeypatch.setattr("zdeep.protocol.preview.UNEXPLAINED", 0)  # which would hide some of the difference
    shared = ess()
    assert shared > 0.25
    monkeypatch.setattr("zdeep.protocol.labels.FEWEST_LABELS", math.inf)
    assert ess() < shared / 1.4


@pytest.mark.e2e
def test_labels_are_saved_and_exported(fit, tmp_path):
    agent = fit(Shop(), run_dir=tmp_path, **BRIEF)
    assert model_of(agent).head.trunk.items.last.weight.any()
    obs = agent.sample(1)[0].observations[:-1]
    assert np.array_equal(zdeep.load(tmp_path, Shop()).log_z_sa(obs), agent.log_z_sa(obs))
    agent.export(tmp_path / "agent.pt2")
    policy = torch.export.load(tmp_path / "agent.pt2").module()(torch.tensor(obs).long())[1]
    assert policy.detach().numpy() == pytest.approx(agent.policy(obs), abs=1e-5)
