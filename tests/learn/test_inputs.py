"""What the network is shown beside a state's entries: tallies of what is written, and tracks of what is to come."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.nets.coding import Coder
from zdeep.nets.find_layout import general_layout
from zdeep.nets.tracks import BEHIND, Tracks
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem


class Tagging(zdeep.Env):
    """A state is a text, drawn anew for each episode, and then its tags so far. A tag is paid for fitting its word."""

    acyclic, n_actions = True, 3

    def __init__(self, length=24, given=24):
        self.length, self.given = length, given
        self.observation_space = spaces.MultiDiscrete([5] * given + [4] * length)
        self.score = 2 * torch.randn(5, 3, generator=torch.Generator().manual_seed(0))

    def start(self, n, generator):
        text = torch.randint(5, (n, self.given), generator=generator)
        return torch.cat([text, torch.zeros(n, self.length, dtype=torch.long)], dim=1)

    def step(self, state, action, generator):
        place = state[:, self.given :].count_nonzero(1)[:, None] % self.length
        paid = self.score[state.gather(1, place % self.given)[:, 0], action]
        return state.scatter(1, self.given + place, action[:, None] + 1), paid

    def terminal(self, state):
        return state[:, -1] > 0

    def log_z(self, state):
        return (self.score.logsumexp(1)[state[:, : self.given]] * (state[:, self.given :] == 0)).sum(1).numpy()


def laid_out(env):
    played = probe(problem := as_problem(env))
    return general_layout(problem, played), played


def test_the_instance_does_not_move_the_step_counter():
    layout, played = laid_out(Tagging())
    assert torch.equal(layout.counter(played.state), played.age)
    assert layout.written_at[24:-1].tolist() == list(range(1, 24))


def test_tracks_are_read_both_ways_and_only_if_they_match_the_steps():
    one_after_another, in_turns = torch.arange(48).view(2, 24), torch.arange(48).view(24, 2).T
    assert sorted(laid_out(Tagging(given=48))[0].tracks.tolist()) == sorted(
        one_after_another.tolist() + in_turns.tolist()
    )
    assert laid_out(Tagging(given=17))[0].tracks is None


def test_the_window_holds_the_present_word():
    layout, played = laid_out(Tagging())
    tracks = Tracks(layout)
    shown = tracks(played.state, played.age).unfold(1, len(tracks.value), len(tracks.value))[:, BEHIND]
    assert torch.equal(shown[:, tracks.value >= 0].argmax(1), played.state.gather(1, played.age[:, None])[:, 0])


def test_tallies_count_old_entries_as_they_do_new_ones():
    layout, played = laid_out(env := Tagging(length=120, given=1))
    coder, state = Coder(layout), played.state[played.age == 110]
    tallies = coder(as_problem(env), state)[:, -4:].detach()
    excess = torch.stack([(state[:, 1:] == tag).sum(1) - 110 / 3 for tag in (1, 2, 3)], dim=1)
    assert tallies[:, 1:] / tallies[:, 1:].std() == pytest.approx(excess / excess.std(), abs=1e-4)


@pytest.mark.e2e
def test_a_new_text_is_tagged_and_the_run_exports(fit, tmp_path):
    env = Tagging()
    agent = fit(env, steps=600, **{"grade.max_states": 0, "learn.envs": 96})
    state = probe(as_problem(env)).state[::5]
    assert np.sqrt(np.mean((agent.log_z(state.numpy()) - env.log_z(state)) ** 2)) < 0.3
    assert agent.summary["estimate"]["ess"] > 0.9
    agent.export(tmp_path / "agent.pt2")
    exported = torch.export.load(tmp_path / "agent.pt2").module()(state)[0]
    assert exported.detach().numpy() == pytest.approx(agent.log_z(state.numpy()), abs=1e-4)


def test_a_probe_of_long_and_wide_episodes_keeps_few_of_them_and_shows_the_same(monkeypatch):
    whole, played = laid_out(env := Tagging(length=120, given=1))
    monkeypatch.setattr("zdeep.protocol.probe.MOST_KEPT", 2**15)
    thinned, few = laid_out(env)
    assert len(few.state) < len(played.state) / 10
    assert (few.length, few.mean_length, few.cut_off) == (120, 120, False)
    assert thinned.clock == whole.clock
    assert torch.equal(thinned.written_at, whole.written_at)


@pytest.mark.parametrize("dtype", [torch.long, torch.float32])
def test_keys_do_not_depend_on_how_many_states_are_hashed_at_once(monkeypatch, dtype):
    problem = as_problem(Tagging())
    state = probe(problem).state.to(dtype)
    at_once = problem.keys(state)
    monkeypatch.setattr("zdeep.protocol.problem.HASHED_AT_ONCE", 1000)
    assert torch.equal(problem.keys(state), at_once)
