"""Beams that all die begin again along a few finished episodes."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.learn.backplay import Backplay
from zdeep.learn.beam_source import Beams
from zdeep.protocol.endings import find_endings
from zdeep.protocol.problem import as_problem
from zdeep.record.folder import read_checkpoint

BRIEF = {"learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0, "net.width": 32, "learn.batch": 128}
TINY_ROUNDS = BRIEF | {"steps": 30, "learn.updates": 1, "learn.envs": 4}


class Hires(zdeep.Env):
    """Each week hires 0 to 3 and is paid for each. Only the last week shows whether they come to the total."""

    acyclic, n_actions = True, 4

    def __init__(self, weeks, total, pay=1.0):
        self.weeks, self.total, self.pay = weeks, total, pay
        self.observation_space = spaces.MultiDiscrete([5] * weeks)

    def start(self, n, generator):
        return torch.zeros(n, self.weeks, dtype=torch.long)

    def legal(self, state):
        total = (state - 1).clamp(min=0).sum(1, keepdim=True) + torch.arange(4)
        return (state[:, -2:-1] == 0) | (total == self.total)

    def step(self, state, action, generator):
        return state.scatter(1, state.count_nonzero(1)[:, None] % self.weeks, action[:, None] + 1), self.pay * action

    def terminal(self, state):
        return state[:, -1] > 0


class Stairs(zdeep.Env):
    """Climb 20 stairs or more in at most 9 strides of 1 to 3. A state is the height and the strides."""

    acyclic, n_actions, observation_space = True, 3, spaces.MultiDiscrete([30, 10])

    def start(self, n, generator):
        return torch.randint(3, (n, 1), generator=generator) * torch.tensor([1, 0])

    def legal(self, state):
        return (state[:, 1:] < 9).expand(-1, 3)

    def step(self, state, action, generator):
        return state + torch.stack([action + 1, torch.ones_like(action)], 1), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, 0] >= 20


@pytest.fixture
def samples(monkeypatch):
    seen, draw = [], Beams.draw
    monkeypatch.setattr(Beams, "draw", lambda *arguments: seen.append(draw(*arguments)) or seen[-1])
    return seen


def seeded():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("env", [Hires(30, 4), Hires(30, 87), Stairs()], ids=["few", "many", "stairs"])
def test_the_episodes_that_are_found_are_legal_and_end(env):
    """Uniform play would meet either total less than once in 10^12 episodes."""
    endings, _ = find_endings(as_problem(env), 30, seeded())
    for state, actions in zip(endings.start[:8, None], endings.action, strict=False):
        for action in actions[actions >= 0]:
            assert env.legal(state)[0, action]
            assert not env.terminal(state)
            state = env.step(state, action[None], None)[0]
        assert env.terminal(state)


def test_a_state_is_found_so_many_steps_before_the_end():
    problem = as_problem(Hires(30, 4))
    endings, _ = find_endings(problem, 30, seeded())
    state, steps = endings.before_the_end(problem, torch.tensor([0, 1, 0]), torch.tensor([1, 12, 99]), seeded())
    assert state.count_nonzero(1).tolist() == [29, 18, 0]
    assert steps == 29 + 18
    assert problem.legal(state).any(1).all()


def test_the_search_is_given_up_where_no_episode_can_end():
    backplay = Backplay(as_problem(Hires(6, 19)), 6, 100, seeded())
    assert [backplay.begin() for _ in range(9) if backplay.may_begin] == [False] * 3


def test_the_beams_go_back_to_the_start_only_as_they_succeed():
    backplay = Backplay(as_problem(Hires(30, 4)), 30, 100, seeded())
    assert backplay.begin()
    for _ in range(20):
        backplay.adapt(np.zeros(8, bool))
    assert backplay.starts(100, 100).count_nonzero(1).min() >= 22
    while backplay.active:
        last = backplay.starts(100, 100)
        backplay.adapt(np.ones(8, bool))
    assert (last.count_nonzero(1) == 0).any()


@pytest.mark.parametrize(
    ("env", "steps", "wanted"), [(Hires(20, 8), 30, True), (Hires(20, 8), 8, False), (Hires(20, 30, 0.0), 30, False)]
)
def test_it_is_for_runs_that_have_no_other_hope_and_enough_rounds(fit, samples, env, steps, wanted):
    fit(env, **TINY_ROUNDS | {"steps": steps, "learn.envs": 32})
    assert samples[0].played_back == wanted


def test_a_run_resumes_bit_for_bit_while_it_plays_back(fit, samples, tmp_path):
    def stop(*_):
        if len(samples) == 2:
            raise KeyboardInterrupt

    fit(Hires(20, 8), run_dir=tmp_path / "whole", **TINY_ROUNDS)
    assert samples[2].played_back
    samples.clear()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Beams, "before_round", stop)
        fit(Hires(20, 8), run_dir=tmp_path / "broken", checkpoint_every=1, **TINY_ROUNDS)
    fit(Hires(20, 8), resume=tmp_path / "broken")
    whole, broken = (read_checkpoint(tmp_path / name)["weights"] for name in ("whole", "broken"))
    assert all(torch.equal(whole[name], broken[name]) for name in whole)


@pytest.mark.e2e
def test_rewards_that_lead_away_from_a_late_constraint_are_learned(fit, samples):
    """Greedy beams hire over 130."""
    ways = np.polynomial.polynomial.polypow(np.ones(4), 60)[85]
    agent = fit(Hires(60, 85), **BRIEF | {"steps": 600, "learn.updates": 15, "net.width": 64})
    assert samples[0].played_back
    assert not samples[-1].played_back
    assert agent.summary["log_z"] == pytest.approx(85 + np.log(ways), abs=0.5)
