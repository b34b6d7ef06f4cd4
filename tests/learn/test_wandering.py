"""Loops whose ends random play reaches only after much wandering, and starts that say where those are."""

import math

import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.api.agent import model_of
from zdeep.nets.find_layout import general_layout
from zdeep.nets.offsets import Offsets
from zdeep.protocol.approaches import find_approaches, wanders
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem

QUICK = {"learn.sweeps": 0, "grade.max_states": 0, "grade.samples": 0, "grade.episodes": 0}


class Corridor(zdeep.Env):
    """Walk from the left wall to a random door. A state is the place, the door, and a light that each step switches."""

    n_actions = 2

    def __init__(self, cells=60):
        self.cells, self.observation_space = cells, spaces.MultiDiscrete([cells, cells, 2])

    def start(self, n, generator):
        return torch.randint(1, self.cells, (n, 1), generator=generator) * torch.tensor([0, 1, 0])

    def step(self, state, action, generator):
        place = (state[:, 0] + 2 * action - 1).clamp(0, self.cells - 1)
        return torch.stack([place, state[:, 1], 1 - state[:, 2]], 1), torch.full((len(state),), -0.5)

    def terminal(self, state):
        return state[:, 0] == state[:, 1]

    def truth(self, door, mu):
        """The weight of first passing from each cell to the next, in turn."""
        w = math.exp(mu - 0.5)
        passage, log_z = 1.0, 0.0
        for _ in range(door):
            passage = w / (1 - w * passage)
            log_z += math.log(passage)
        return log_z


class Aging(Corridor):
    """The last entry is the episode's age, and it ends at the age that the second one gives."""

    def __init__(self):
        self.cells, self.observation_space = 200, spaces.MultiDiscrete([200] * 3)

    def step(self, state, action, generator):
        return state + torch.tensor([0, 0, 1]), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, 2] == state[:, 1]


def test_only_episodes_of_widely_varying_length_wander():
    assert wanders(probe(as_problem(Corridor())))
    assert not wanders(probe(as_problem(Corridor(5))))


def test_each_row_of_approaches_is_twice_as_far_from_the_end():
    found, steps = find_approaches(as_problem(Aging()), most_steps=200_000)
    assert 100_000 < steps <= 200_000
    for k, (_, end, age) in enumerate(found.transpose(1, 2)):
        assert ((end - age >= 2**k) | (age == 0)).all()
        assert (end - age <= 2 ** (k + 1)).all()
    assert len(found[0, :, 1].unique()) > 100


def test_there_are_no_approaches_if_the_budget_finds_no_end():
    class Locked(Corridor):
        def terminal(self, state):
            return state[:, 0] > self.cells

    assert find_approaches(as_problem(Locked()), most_steps=5120) == (None, 5120)


def test_no_step_is_taken_from_outside_the_observation_space():
    class Worn(Corridor):
        """The last entry counts the bumps into the wall, of which `max_steps` allows only so many."""

        max_steps = 100

        def __init__(self):
            self.cells, self.observation_space = 60, spaces.MultiDiscrete([60, 60, 101])

        def step(self, state, action, generator):
            assert (state[:, 2] <= 100).all()
            landed, reward = super().step(state, action, generator)
            landed[:, 2] = state[:, 2] + (landed[:, 0] == state[:, 0])
            return landed, reward

    found, _ = find_approaches(as_problem(Worn()), most_steps=10**6)
    assert 90 < found[..., 2].max() <= 100


def test_the_network_is_told_how_the_place_stands_to_the_door():
    problem = as_problem(Corridor())
    layout = general_layout(problem, probe(problem))
    assert layout.offsets.tolist() == [[0, 1]]
    sign, equal, far, *_ = Offsets(layout)(torch.tensor([[3, 33, 0], [7, 7, 1], [45, 30, 0]])).T
    assert (sign.tolist(), equal.tolist(), far.tolist()) == ([-1, 0, 1], [0, 2, 0], [1, -1, 0])


@pytest.mark.e2e
def test_a_door_that_random_play_seldom_finds_is_learned_for_every_start(fit):
    env, doors = Corridor(90), [10, 45, 85]
    agent = fit(env, mu=-1.0, steps=900, **QUICK | {"learn.envs": 16, "net.width": 48})
    assert agent.log_z([[0, door, 0] for door in doors]) == pytest.approx([env.truth(n, -1.0) for n in doors], abs=1.5)


@pytest.mark.e2e
def test_it_resumes_bit_for_bit_and_opens_and_exports(fit, tmp_path):
    env, obs = Corridor(40), torch.tensor([[0, 30, 0], [12, 14, 1]])
    keys = QUICK | {"steps": 16, "learn.updates": 2, "learn.envs": 8, "net.width": 16}
    whole = fit(env, **keys).log_z(obs.numpy())

    fit(env, run_dir=tmp_path, callback=lambda step, *_: step >= 10, **keys)
    fit(env, resume=tmp_path, **keys)
    agent = zdeep.load(tmp_path)
    assert model_of(agent).head.layout.offsets is not None
    assert agent.log_z(obs.numpy()).tolist() == whole.tolist()
    agent.export(tmp_path / "agent.pt2")
    exported = torch.export.load(tmp_path / "agent.pt2").module()(obs)[1]
    assert exported.detach().numpy() == pytest.approx(agent.policy(obs.numpy()), abs=1e-5)
