"""The sum over every state, one depth at a time."""

import math

import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.api.agent import model_of
from zdeep.grade.estimate import estimate
from zdeep.grade.exhaustive import exhaust
from zdeep.grade.paths import Trajectories
from zdeep.grade.starts import Panel

UNTRAINED = {"steps": 1, "learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0}


class Dice(zdeep.Env):
    """Counts the ways in which 20 dice reach a total. A state is the dice left, and what they must add up to."""

    n_actions, acyclic, observation_space = 6, True, spaces.MultiDiscrete([21, 121])

    def __init__(self, totals):
        self.totals = torch.tensor(totals)

    def start(self, n, generator):
        total = self.totals[torch.randint(len(self.totals), (n,), generator=generator)]
        return torch.stack([torch.full((n,), 20), total], 1)

    def legal(self, state):
        return (state[:, :1] > 0) & (state[:, 1:] > torch.arange(6))

    def step(self, state, action, generator):
        return (state - torch.stack([torch.ones_like(action), action + 1], 1)).clamp(min=0), torch.zeros(len(state))

    def terminal(self, state):
        return (state == 0).all(1)


def log_ways(total):
    """By de Moivre's formula."""
    terms = range((total - 20) // 6 + 1)
    return math.log(sum((-1) ** k * math.comb(20, k) * math.comb(total - 6 * k - 1, 19) for k in terms))


@pytest.mark.parametrize("totals", [[70], list(range(40, 100))])
def test_a_run_with_time_to_spare_gets_the_exact_sum_from_every_start(fit, totals):
    head = model_of(fit(Dice(totals), **UNTRAINED)).head
    starts = head.problem.start_distribution()
    truth = sum(float(p) * log_ways(int(total)) for p, total in zip(starts.prob, starts.states[:, 1], strict=True))
    found = estimate(head, 32, 1.0, torch.Generator().manual_seed(0), trained_seconds=1000.0)
    assert found.log_z == pytest.approx(truth, abs=1e-6)
    assert found.exact == (len(totals) == 1)


def test_it_gives_up_without_the_time(fit):
    head = model_of(fit(Dice([70]), **UNTRAINED)).head
    panel = Panel.of(head.problem.start_distribution(), torch.zeros(1), torch.Generator())
    assert exhaust(Trajectories(head, 1.0, guided=False), panel, 20, seconds=0.0) is None
