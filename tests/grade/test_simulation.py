"""The bounds from `step` alone, against the exact solver."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from gymnasium import spaces
from simulators import Hidden

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.grade import redraws
from zdeep.grade.estimate import estimate
from zdeep.grade.relaxation import _resampled
from zdeep.grade.simulation import greedy_return
from zdeep.protocol.problem import Problem, as_problem


@dataclass
class Claim:
    """A guide that gives these tables."""

    problem: Problem
    ensemble: Ensemble
    of_states: np.ndarray
    of_actions: np.ndarray

    def log_z(self, state, beta):
        return torch.from_numpy(self.of_states)[state[:, 0]]

    def log_z_sa(self, state, beta):
        return torch.from_numpy(self.of_actions).clamp(min=-1e30)[state[:, 0]]


def claim(env, noise=0.0, level=0.0, **keys):
    """The exact answer with errors, and the true log Z at the start."""
    exact, rng = zdeep.exact.solve(env.table(), **keys), np.random.default_rng(0)
    tables = (table + level + noise * rng.normal(size=table.shape) for table in (exact.log_z, exact.log_z_sa))
    return Claim(as_problem(env), exact.ensemble, *tables), exact.log_z[:2].mean()


def stream():
    return torch.Generator().manual_seed(0)


@pytest.fixture(autouse=True)
def short_episodes(monkeypatch):
    monkeypatch.setattr(redraws, "CHECKED_AT", (256,))


@pytest.mark.parametrize(
    ("env", "keys"),
    [
        (Hidden(), {"gamma": 0.9999, "mu": -1.0}),
        (Hidden(ends=True, masked=True), {"gamma": 0.9, "mu": -1.0, "beta": 20.0}),
        (Hidden(ends=True), {"mu": -1.2}),
    ],
)
@pytest.mark.e2e
def test_a_right_network_gets_a_narrow_interval_around_the_truth(env, keys):
    guide, truth = claim(env, **keys)
    found = estimate(guide, 128, guide.ensemble.beta, stream())
    assert truth - 0.02 * abs(truth) < found.lower_bound < truth < found.upper_bound < truth + 0.05 * abs(truth)


def test_a_wrong_network_moves_neither_end_past_the_truth():
    guide, truth = claim(env := Hidden(), noise=0.7, level=50.0, gamma=0.8, mu=-1.0, beta=2.0)
    policy = torch.from_numpy(guide.of_actions).softmax(1).numpy()
    gain = (policy * (2 * (env.odds * env.pay).sum(2).numpy() - 1 - np.log(policy))).sum(1)
    moves = np.zeros((8, 8))
    np.add.at(moves, (np.arange(8)[:, None, None], env.lands.numpy()), policy[..., None] * env.odds.numpy())
    earns = np.linalg.solve(np.eye(8) - 0.8 * moves, gain)[:2].mean()
    found = estimate(guide, 512, 2.0, stream())
    assert earns < truth - 0.3
    assert found.earned.log_z == pytest.approx(earns, abs=3 * found.earned.stderr)
    assert found.lower_bound < truth < found.upper_bound


class Ageing(zdeep.Env):
    """Each step costs 1, until a windfall after 5,000 of them."""

    observation_space, n_actions, deterministic, max_steps = spaces.Discrete(5001), 1, False, 100

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step(self, state, action, generator):
        return (state + 1).clamp(max=5000), torch.where(state[:, 0] == 5000, 100.0, -1.0)

    def terminal(self, state):
        return torch.zeros(len(state), dtype=torch.bool)


def test_a_tail_that_has_not_settled_gets_no_upper_end_and_owes_nothing_to_the_network():
    guide = Claim(as_problem(Ageing()), Ensemble(1.0, 0.0, 0.9999), np.full(5001, 1e6), np.zeros((5001, 1)))
    found = estimate(guide, 64, 1.0, stream())
    assert (found.lower_bound, found.upper_bound) == (pytest.approx(-10_000), None)
    assert "still drifting" in found.doubts[0]


def test_the_averaged_backup_gets_no_upper_end_from_draws():
    guide, truth = claim(Hidden(), gamma=0.8, mu=-1.0, backup="averaged")
    found = estimate(guide, 64, 1.0, stream())
    assert (found.lower_bound < truth, found.upper_bound) == (True, None)
    assert "rare outcome" in found.doubts[0]


def test_resampling_keeps_every_weight_on_average_and_the_far_behind_if_there_is_room():
    score = torch.tensor([0.0, -1.0, -2.0, -2.5, -math.inf], dtype=torch.float64).expand(20_000, 5)
    choice, log_chance = _resampled(score, 2, stream())
    means = torch.bincount(choice.flatten(), (-log_chance).exp().flatten(), minlength=5) / len(score)
    assert means.tolist() == pytest.approx([1, 1, 1, 1, 0], abs=0.05)
    choice, log_chance = _resampled(torch.tensor([[-9000.0, 0.0, -math.inf]], dtype=torch.float64), 8, stream())
    assert (choice.tolist(), log_chance.tolist()) == ([[1, 0]], [[0, 0]])


@pytest.mark.parametrize("beta", [0.0, 1.0, 50.0])
def test_the_greedy_return_and_the_best_possible_are_in_the_users_units(beta):
    guide, truth = claim(env := Hidden(), gamma=0.9, mu=-1.0, beta=beta)
    best = zdeep.exact.optimal(env.table(), gamma=0.9).value[:2].mean()
    earns = zdeep.exact.evaluate(env.table(), np.eye(3)[guide.of_actions.argmax(1)], gamma=0.9).value[:2].mean()
    found = greedy_return(guide, guide.problem.start_distribution(), 64, stream(), truth, entropy=1.0)
    assert found.value == pytest.approx(earns, abs=3 * found.stderr)
    assert found.low < found.value < found.high < found.low + 0.3
    if beta:
        assert best < found.best_possible < best + 10 * math.log(3) / beta
    assert [word in (found.note or "") for word in ("beta above 0", "too low")] == [beta == 0, beta == 1]


@pytest.mark.e2e
def test_a_run_on_a_simulator_ends_close_and_says_what_its_policy_earns(capsys):
    env, keys = Hidden(), {"gamma": 0.8, "beta": 30.0, "mu": 0.0}
    summary = zdeep.fit(env, steps=600, learn={"unroll": 4, "updates": 6}, grade={"samples": 512}, **keys).summary
    truth, best = claim(env, **keys)[1], zdeep.exact.optimal(env.table(), gamma=0.8).value[:2].mean()
    assert summary["verdict"]["word"] == "close"
    assert summary["verdict"]["low"] < truth < summary["verdict"]["high"]
    greedy = summary["greedy"]
    assert abs(greedy["value"] - best) < 4 * greedy["stderr"] < 0.01
    assert best < greedy["best_possible"] < best + 0.06
    assert "for any policy" in capsys.readouterr().out
