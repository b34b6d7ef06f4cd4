"""The bounds under chance or a discount, against the exact solver."""

import math

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.grade.earned import earned_by_playing
from zdeep.grade.estimate import estimate

KINDS = [
    (3, {"mu": -1.0}),
    (3, {"mu": -0.5, "gamma": 0.8}),
    (1, {"mu": -0.5, "gamma": 0.8}),
    (2, {"mu": -0.5, "gamma": 0.8, "backup": "averaged"}),
    (2, {"mu": -1.0, "backup": "averaged"}),
]


def stream(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize(("outcomes", "ensemble"), KINDS, ids=str)
def test_both_ends_are_exact_when_the_network_is(guess, random_world, outcomes, ensemble):
    guide, truth = guess(random_world(0, outcomes), beta=1.5, **ensemble)
    found = estimate(guide, 128, 1.5, stream())
    assert (found.lower_bound, found.upper_bound) == pytest.approx((truth, truth), abs=0.002)


@pytest.mark.parametrize(("outcomes", "ensemble"), KINDS, ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_the_bracket_holds_on_random_tables(guess, random_world, outcomes, ensemble, seed):
    start = np.bincount([0, 3, 3, 13], minlength=14) / 4
    guide, truth = guess(random_world(seed, outcomes, start=start), 0.3, 0.4 * (seed - 1.5), seed, **ensemble)
    found = estimate(guide, 2048, 1.0, stream(seed))
    assert truth - 0.3 < found.lower_bound < truth < found.upper_bound < truth + 0.3


def test_the_ends_are_what_the_policy_earns_and_the_averaged_backup(guess):
    """A coin leads to 1 or 2, where the network is wrong by +1 and -1. The upper end pays for that by Jensen."""
    mdp = zdeep.TabularMDP.from_transitions([0, 0, 1, 2], 0, [1, 2, 3, 3], [0.5, 0.5, 1, 1], [3, -3, 0, 0], [3])
    guide = guess(mdp)[0]
    guide.f = np.array([7.0, 1.0, -1.0, 0.0])
    found = estimate(guide, 10_000, 1.0, stream())
    assert (found.log_z, found.stderr, found.ess) == (None, None, None)
    assert (found.earned.log_z, found.upper_bound) == pytest.approx((0, math.log(math.cosh(1))), abs=0.03)
    assert found.earned.stderr == pytest.approx(0.01, rel=0.01)
    assert found.lower_bound == pytest.approx(found.earned.log_z - 1.96 * 0.01, abs=1e-4)


def test_a_wrong_level_does_not_loosen_a_discounted_bracket(guess):
    mdp = zdeep.TabularMDP.from_transitions(0, [0, 1], 0, 1.0, [1.0, 0.0], start=0)
    guide, truth = guess(mdp, level=-3, gamma=0.9, mu=0)
    assert truth == pytest.approx(10 * math.log(1 + math.e))
    assert estimate(guide, 4096, 1.0, stream()).upper_bound == pytest.approx(truth, abs=0.02)


def test_an_action_that_risks_a_dead_end_is_left_out(guess):
    mdp = zdeep.TabularMDP.from_transitions(0, [0, 1, 1], [1, 1, 2], [1, 0.999, 0.001], [-2, 0, 0], [1])
    found = estimate(guess(mdp)[0], 64, 1.0, stream())
    assert (found.lower_bound, found.upper_bound) == pytest.approx((-2, -2), abs=0.002)


def test_playing_earns_the_variational_log_z(guess, random_world):
    guide, truth = guess(random_world(1, outcomes=3), beta=2.0, mu=-0.5, gamma=0.8)
    assert earned_by_playing(guide, 20_000, 2.0, stream()).log_z == pytest.approx(truth, abs=0.03)


class Meter(gymnasium.Env):
    """Each step pays `pay`. One episode in `1 / ends` ends at its first step, and the others never do."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(1)

    def __init__(self, pay, ends=0.0):
        self.pay, self.ends = pay, ends

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.ending = self.np_random.random() < self.ends
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.ones(1, np.float32), self.pay, self.ending, False, {}


@pytest.mark.parametrize(("pay", "low"), [(1.0, (1 - 0.9**5) / 0.1), (-1.0, -10)])
def test_what_lies_past_the_time_limit_is_not_earned(fit, pay, low):
    summary = fit(gymnasium.wrappers.TimeLimit(Meter(pay), 5), gamma=0.9, beta=1, steps=8).summary
    assert summary["earned"] == pytest.approx({"log_z": pay * (1 - 0.9**5) / 0.1, "stderr": 0, "network_share": 0.9**5})
    assert (summary["verdict"]["low"], summary["verdict"]["high"]) == (pytest.approx(low), None)


def test_a_few_cut_off_episodes_do_not_remove_the_bound(fit):
    def agent(ends):
        return fit(gymnasium.wrappers.TimeLimit(Meter(-1.0, ends), 5), gamma=1, mu=0, beta=1, steps=1)

    found = agent(0.9).estimate(1000)
    share = found.cut_off / 1000
    assert share == found.earned.network_share == pytest.approx(0.1, abs=0.03)
    # A cut-off episode has paid 5, and is charged 1 more: the worst that a whole one cost.
    assert found.lower_bound == pytest.approx(
        -1 - 5 * share - 1.962 * 5 * math.sqrt(share * (1 - share) / 999), abs=1e-3
    )
    with pytest.warns(zdeep.ZDeepWarning, match="cut off"):
        assert agent(0.2).estimate(100).lower_bound is None


def test_the_rest_of_an_episode_may_hold_the_worst_ending_seen(guess):
    guide = guess(zdeep.TabularMDP.from_transitions(0, 0, [0, 1], 0.5, -1.0, {1: -8.0}), mu=0, gamma=0.5)[0]
    guide.problem.max_steps = 1
    found = earned_by_playing(guide, 1000, 1.0, stream())
    share = found.cut_off / 1000  # those are charged 0.5 (-1 / 0.5 - 8) after their step, and the others 0.5 x -8
    assert found.low == pytest.approx(-5 - share - 1.962 * math.sqrt(share * (1 - share) / 999), abs=1e-3)


def test_an_illegal_action_adds_nothing_to_either_end(guess):
    mdp = zdeep.TabularMDP.from_transitions([0, 0, 1, 1], [0, 1, 0, 0], [1, 2, 2, 0], [1, 1, 0.5, 0.5], -1.0, [2])
    guide, truth = guess(mdp, mu=0)
    found = estimate(guide, 64, 1.0, stream())
    assert (found.lower_bound, found.upper_bound) == pytest.approx((truth, truth), abs=0.002)
