"""Residuals, traces, sweeps and pooled targets, against values worked out by hand."""

import math
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from zdeep.core.ensemble import Ensemble
from zdeep.learn.backups import expected_residual, sampled_residual
from zdeep.learn.collect import Rollout
from zdeep.learn.interpolate import Pooling
from zdeep.learn.multistep import Retrace, Sweeps, action_trace, next_action_trace, tilted_trace
from zdeep.learn.schedules import harmonic_step

# The network believes Z(s, a) in states 0 to 2, and log Z(s) as given. State 3 is terminal, with final reward 2.
Z_SA = torch.tensor([[1.0, 3.0], [1.0, 1.0], [6.0, 2.0]])
LOG_Z = torch.tensor([1.0, 0.5, 3.0, math.nan])
LOG_2, LOG_3, LOG_4, LOG_6, LOG_8 = (math.log(n) for n in (2, 3, 4, 6, 8))


def network(gamma=1.0, mu=0.0, prior=None):
    problem = SimpleNamespace(
        n_actions=2,
        factors=(),
        keys=lambda state: state[..., 0],
        final_reward=lambda state: torch.full((len(state),), 2.0),
        log_prior=lambda state: None if prior is None else torch.tensor(prior).expand(len(state), -1),
    )
    return SimpleNamespace(problem=problem, ensemble=Ensemble(1, mu, gamma), log_z=lambda s, _: LOG_Z[s[:, 0]])


def rollout(*episodes, beta=1.0):
    """Columns of steps (state, action, reward, next state, probability of the action), and log Z(s, a) along them."""
    state, action, reward, landed, behaviour = torch.tensor(episodes).permute(2, 1, 0)
    state, landed, done = state.long()[..., None], landed.long()[..., None], landed == 3
    steps = Rollout(state, landed, action.long(), reward, torch.full_like(reward, beta), behaviour, done, done.clone())
    return steps, Z_SA.log()[state[..., 0]]


def retrace(head, backup="variational", **changes):
    averaged = backup == "averaged"
    if head == "state_action":
        return replace(Retrace(next_action_trace, 1.0, float(averaged)), **changes)
    return replace(Retrace(tilted_trace if averaged else action_trace, 1.0, 0.0, of_actions=False), **changes)


def corrected(multistep, network, steps, progress=0.0):
    residuals = (sampled_residual if multistep.of_actions else expected_residual)(network, *steps)
    return multistep(network, SimpleNamespace(rollout=steps[0]), residuals, progress).T.flatten().tolist()


WALK = [(0, 0, -1.0, 1, 0.5), (1, 1, -3.0, 2, 0.8), (2, 0, 1.0, 3, 0.25)]


def test_the_sampled_residual_has_every_term():
    steps = rollout(WALK, beta=3.0)
    found = sampled_residual(network(0.5, -1.0, [0.25, -2.0]), *steps)
    expected = [-3 - 1 + LOG_2 / 2 + 0.25, -9 - 1 + LOG_8 / 2 - 2, 3 - 1 + 3 * 2 / 2 + 0.25 - LOG_6]
    assert found.delta.flatten().tolist() == pytest.approx(expected)


def test_a_cut_episode_bootstraps_from_where_it_landed():
    steps, log_z_sa = rollout([(0, 0, 0.0, 2, 1.0), (1, 0, 0.0, 0, 1.0)])
    steps.cut[0] = True
    assert corrected(retrace("state_action"), network(), (steps, log_z_sa)) == [3.0, 1.0]


def test_retrace_on_state_actions_weighs_by_the_next_action():
    last = 1 + 0.9 * 2 - LOG_6
    middle = -3 + 0.9 * LOG_8 + 0.9 * 0.5 * 1.0 * last  # 0.75 / 0.25 is cut to 1
    first = -1 + 0.9 * LOG_2 + 0.9 * 0.5 * (0.5 / 0.8) * middle
    found = corrected(retrace("state_action", decay=0.5), network(0.9), rollout(WALK))
    assert found == pytest.approx([first, middle, last])


def test_the_averaged_trace_from_samples_adds_up_z():
    last = math.exp(3) / 6
    middle = math.exp(-3) * 8 * last
    first = math.exp(-1) * 2 * (1 + 0.625 * (middle - 1))
    found = corrected(retrace("state_action", "averaged"), network(), rollout(WALK))
    assert found == pytest.approx([math.log(first), math.log(middle), math.log(last)], abs=1e-6)


@pytest.mark.parametrize(("backup", "tilts"), [("variational", (1, 1)), ("averaged", (2 / math.e, 8 / math.e**3))])
def test_the_trace_of_a_state_head_is_tilted_by_the_landing_states_z(backup, tilts):
    last = LOG_8 - 3
    middle = LOG_2 - 0.5 + 0.625 * tilts[1] * last
    first = LOG_4 - 1 + 0.5 * tilts[0] * middle
    assert corrected(retrace("state", backup), network(), rollout(WALK)) == pytest.approx([first, middle, last])


def test_a_lucky_landing_is_not_tilted_above_1():
    steps = rollout([(1, 0, 5.0, 2, 0.5), (2, 0, 0.0, 3, 0.75)])
    assert corrected(retrace("state", "averaged"), network(), steps)[0] == pytest.approx(LOG_2 - 0.5 + LOG_8 - 3)


# Two episodes meet in state 1, and end from there by different actions.
MEETING = ([(0, 0, 0.0, 1, 1.0), (1, 0, 1.0, 3, 1.0)], [(2, 1, 0.0, 1, 1.0), (1, 1, -1.0, 3, 1.0)])


def test_sweeps_share_what_either_episode_found():
    swept = retrace("state_action", sweeps=Sweeps(3, 1.0, 0.0, until=0.3))
    after_1 = math.log(math.exp(1 + 1) + math.exp(-1 + 1))
    found = corrected(swept, network(0.5), rollout(*MEETING), progress=0.3)
    assert found == pytest.approx([after_1 / 2, 2, after_1 / 2 - LOG_2, 0], abs=1e-6)
    traced = corrected(retrace("state_action"), network(0.5), rollout(*MEETING))
    assert corrected(swept, network(0.5), rollout(*MEETING), progress=0.31) == traced


@pytest.mark.parametrize(("power", "z"), [(0.0, math.e**2), (1.0, (math.e**3 + math.e) / 2)])
def test_sweeps_of_a_state_head_average_the_landings_of_one_action(power, z):
    steps = rollout([(0, 0, 0.0, 1, 1.0), (1, 0, 1.0, 3, 1.0)], [(0, 0, 0.0, 1, 1.0), (1, 0, -1.0, 3, 1.0)])
    found = corrected(retrace("state", sweeps=Sweeps(3, 0.5, power, until=1.0)), network(), steps)
    from_0 = math.log(3 + 2 * ((z + 1) / 2) ** 0.5)  # half of the change in log Z(1) is carried back
    assert found[:2] == pytest.approx([from_0 - 1, math.log(z + 1) - 0.5])


@pytest.mark.parametrize(("backup", "z"), [("variational", 6 * 4**0.25), ("averaged", 6 * (0.75 + 0.25 * 5))])
@pytest.mark.parametrize(("count_visits", "weights"), [(False, [1, 1]), (True, [2 / 3, 4 / 3])])
def test_pooling_takes_one_step_of_z_learning_towards_the_mean(backup, z, count_visits, weights):
    steps = rollout([(2, 0, 0.0, 3, 1.0)], [(0, 1, 0.0, 3, 1.0)], [(2, 0, 0.0, 3, 1.0)])
    slow = Pooling(float(backup == "averaged"), partial(harmonic_step, final=0.25), count_visits=count_visits)
    correction = torch.tensor([[LOG_2, 0.0, LOG_8]])
    found = slow(network(), SimpleNamespace(rollout=steps[0]), sampled_residual(network(), *steps), correction, 1.0)
    assert found.state.tolist() == [[0], [2]]
    assert [found.log_z[0, 1], found.log_z[1, 0]] == pytest.approx([LOG_3, math.log(z)])
    assert found.weight.flatten().tolist() == pytest.approx([0, *weights, 0])


def test_the_step_size_falls_as_one_over_time():
    assert [harmonic_step(progress, 0.2) for progress in (0, 0.3, 0.65, 1)] == pytest.approx([1, 1, 1 / 3, 0.2])
