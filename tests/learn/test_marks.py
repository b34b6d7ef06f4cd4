"""Entries that are set at no fixed step, the front up to which they are set, and the tracks that follow it."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.nets.find_layout import general_layout
from zdeep.nets.marks import NEAR, Marks
from zdeep.nets.tracks import Tracks
from zdeep.protocol.probe import probe
from zdeep.protocol.problem import as_problem

N = 40
BRIEF = {"learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0, "steps": 8, "learn.updates": 4, "net.width": 16}


class Pairs(zdeep.Env):
    """The first single point stays alone, or pairs with one of the next three. A state is each one's partner plus 1."""

    acyclic, n_actions, observation_space = True, 4, spaces.MultiDiscrete([N + 1] * N)

    def start(self, n, generator):
        return torch.zeros(n, N, dtype=torch.long)

    def legal(self, state):
        other = state.argmin(1, keepdim=True) + torch.arange(4)
        return (other < N) & (state.gather(1, other.clamp(max=N - 1)) == 0)

    def step(self, state, action, generator):
        point = state.argmin(1, keepdim=True)
        other = (point + action[:, None]).clamp(max=N - 1)
        return state.scatter(1, point, other + 1).scatter(1, other, point + 1), torch.zeros(state.shape[0])

    def terminal(self, state):
        return (state > 0).all(1)


class Cuts(zdeep.Env):
    """Cut a random row of prices into pieces of 1 to 3, and pay the price at each cut. The prices come first."""

    acyclic, n_actions, observation_space = True, 3, spaces.MultiDiscrete([5] * N + [2] * N)

    def start(self, n, generator):
        return torch.cat([torch.randint(5, (n, N), generator=generator), torch.zeros(n, N, dtype=torch.long)], 1)

    def step(self, state, action, generator):
        cut = (cut_so_far(state) + action).clamp(max=N - 1)[:, None]
        return state.scatter(1, N + cut, 1), -state.gather(1, cut)[:, 0].float()

    def terminal(self, state):
        return state[:, -1] == 1


class AnyOrder(Pairs):
    n_actions = N

    def legal(self, state):
        return state == 0

    def step(self, state, action, generator):
        return state.scatter(1, action[:, None], state.count_nonzero(1)[:, None] % N + 1), torch.zeros(len(state))


def cut_so_far(state):
    return (state[:, N:] * torch.arange(1, N + 1)).amax(1)


def laid_out(env):
    played = probe(problem := as_problem(env))
    return general_layout(problem, played), played.state


@pytest.mark.parametrize(("env", "front"), [(Pairs(), lambda state: state.argmin(1)), (Cuts(), cut_so_far)])
def test_the_front_is_found(env, front):
    layout, state = laid_out(env)
    assert torch.equal(layout.place(state), front(state))


def test_it_serves_as_the_counter_only_if_nothing_counts_the_steps():
    layout, state = laid_out(Pairs())
    assert torch.equal(layout.counter(state), state.argmin(1))
    layout, state = laid_out(Cuts())
    assert torch.equal(layout.counter(state), state[:, N:].sum(1))


def test_there_is_no_front_where_the_order_is_free():
    assert laid_out(AnyOrder())[0].front is None


def test_the_marks_beside_the_front_look_alike_wherever_it_is():
    layout, _ = laid_out(Pairs())
    state = torch.zeros(2, N, dtype=torch.long)
    state[0, :4], state[0, 6], state[1, :20], state[1, 22] = 1, 4, 1, 20
    shown = Marks(layout)(state, layout.place(state))
    assert torch.equal(shown[:, :N], (state > 0).float())
    assert shown[:, N : N + NEAR].nonzero().tolist() == [[0, 1], [1, 1]]


def test_tracks_are_the_same_when_neighbouring_states_share_their_start():
    layout, state = laid_out(Cuts())
    state, tracks = state[state[:, :N].unique(dim=0, return_inverse=True)[1].argsort()][:200], Tracks(layout)
    each_alone = tracks(state, layout.place(state))
    with torch.no_grad():
        torch.testing.assert_close(tracks(state, layout.place(state)), each_alone)


@pytest.mark.parametrize("env", [Pairs(), Cuts()], ids=["pairs", "cuts"])
def test_a_run_opens_alike(fit, tmp_path, env):
    agent, state = fit(env, run_dir=tmp_path, **BRIEF), laid_out(env)[1][::97].numpy()
    np.testing.assert_allclose(zdeep.load(tmp_path, env=env).log_z(state), agent.log_z(state))


@pytest.mark.e2e
def test_a_run_exports_alike(fit, tmp_path):
    agent, state = fit(Cuts(), **BRIEF), laid_out(Cuts())[1][::97]
    agent.export(tmp_path / "cuts.pt2")
    exported = torch.export.load(tmp_path / "cuts.pt2").module()(state)[0]
    assert exported.detach().numpy() == pytest.approx(agent.log_z(state.numpy()), abs=1e-4)
