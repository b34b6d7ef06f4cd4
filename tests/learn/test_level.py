"""The measured level and the trunk stay in bounds where the beams do badly."""

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.api.agent import model_of
from zdeep.learn.beam_source import BeamSample
from zdeep.learn.beams import BeamRun
from zdeep.learn.last_measure import Errors, clear_trend, errors_by_flow
from zdeep.learn.measured_level import MeasuredLevel
from zdeep.learn.parts import Network

BRIEF = {"learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0, "net.width": 32, "learn.batch": 128}


class Written(zdeep.Env):
    acyclic = True

    def __init__(self, length, n_actions):
        self.length, self.n_actions = length, n_actions
        self.observation_space = spaces.MultiDiscrete([n_actions + 1] * length)

    def start(self, n, generator):
        return torch.zeros(n, self.length, dtype=torch.long)

    def step(self, state, action, generator):
        place = state.count_nonzero(1)[:, None] % self.length
        return state.scatter(1, place, action[:, None] + 1), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, -1] > 0


class Checksum(Written):
    """The last letter can be written only if the others have the right checksum, which no network learns."""

    def legal(self, state):
        checksum = (state * torch.arange(3, 3 + self.length) ** 3).sum(1) % 211
        return ((state[:, -2] == 0) | (checksum == 0))[:, None].expand(-1, self.n_actions)


class Clusters(Written):
    """Puts 30 points on a plane into six clusters, and pays at the end for how tight those are."""

    def __init__(self):
        super().__init__(30, 6)
        generator = torch.Generator().manual_seed(0)
        centres = 2.5 * torch.randn(5, 2, generator=generator)
        self.points = centres.repeat(6, 1) + torch.randn(30, 2, generator=generator)

    def final_reward(self, state):
        member = (state[:, None] == torch.arange(1, 7)[:, None]).float()
        explained = (member @ self.points).square().sum(2) / (member.sum(2) + 0.1)
        return (explained.sum(1) - self.points.square().sum()) / 2


@pytest.fixture
def rounds(monkeypatch):
    """Of each round: its sample; how the level moved; and the targets, their counts and their error scale."""
    seen, follow = [], MeasuredLevel.follow

    def watched(self, sample, residuals, targets):
        head = self.head
        before, scale = head.level.clone(), float(head.error_scale)
        targets = follow(self, sample, residuals, targets)
        seen.append((sample, head.level - before, (targets.log_z[:, 0], head.counter(targets.state), scale)))
        return targets

    monkeypatch.setattr(MeasuredLevel, "follow", watched)
    return seen


def test_beams_that_all_die_leave_a_measured_level_alone(fit, rounds):
    fit(Checksum(12, 3), **BRIEF | {"steps": 60, "learn.updates": 2, "learn.envs": 8})
    ended = np.array([sample.graph.episodes_ended for sample, *_ in rounds])
    died_later = np.flatnonzero((ended == 0) & (ended.cumsum() > 0))
    assert len(died_later) > 3
    assert all(rounds[i][1].abs().max() < 1e-9 for i in died_later if rounds[i][0].examples is None)


def test_targets_from_the_local_search_stay_within_reach_of_the_level(fit, rounds):
    """Its episodes are far better than the first beams'. Else the trunk would rise to them, and the level fall."""
    fit(Clusters(), **BRIEF | {"steps": 40, "learn.updates": 10, "learn.envs": 64})
    assert sum(sample.examples is not None for sample, *_ in rounds) > 1
    for sample, _, (targets, count, scale) in rounds:
        if examples := sample.examples:
            change = targets - torch.cat([torch.from_numpy(sample.predicted), examples.predicted])
            late, of_beams = count == 25, torch.arange(len(count)) < len(sample.predicted)
            assert (change[late & ~of_beams] - change[late & of_beams].mean()).abs().max() < 5 * scale


def test_with_no_counter_the_last_measure_is_a_line_in_log_z():
    predicted = np.linspace(-60, -5, 200)
    flow = np.where(np.arange(200) % 2, 0.0, -30.0)
    error = np.where(flow < 0, 9.0, 0.2 - 0.05 * predicted)
    errors = Errors(predicted, error, flow, np.zeros(200, int), variance=0.0)
    assert clear_trend(errors) == pytest.approx((0.2, -0.05), abs=0.01)
    assert clear_trend(errors._replace(variance=100.0)) == (0.0, 0.0)
    assert clear_trend(errors._replace(error=error / 20)) == (0.0, 0.0)


def test_in_the_last_measure_no_depth_outweighs_its_beam(fit):
    """However overrated some of its states are."""
    head = model_of(fit(Written(6, 3), steps=1, **BRIEF)).head
    with torch.no_grad():
        head.slope.copy_(10 * torch.randn(len(head.slope), generator=torch.Generator().manual_seed(0)))
        graph = BeamRun(
            head, head.problem.start(3, torch.Generator()), 2, 0.5, torch.Generator().manual_seed(0)
        ).graph()
        errors = errors_by_flow(Network(head), BeamSample(graph, graph.held.log_z, None, 1.0, 1), power=0.0)
    assert np.bincount(3 * graph.depth + graph.held.beam, np.exp(errors.flow)) == pytest.approx(np.ones(18))
