"""Sampling and searching, with the oracle as the guide."""

import itertools
from collections import Counter

import numpy as np
import pytest
import torch
from scipy import stats

import zdeep
from zdeep.envs import Hanoi, Ising, Lattice, Maze, Tree
from zdeep.infer.sample import sample
from zdeep.infer.search import replay, search
from zdeep.protocol.table import Table


def stream(seed=0):
    return torch.Generator().manual_seed(seed)


def start_of(guide):
    return guide.problem.start(1, stream())[0]


def test_samples_follow_the_boltzmann_distribution(oracle_of):
    paths = sample(oracle_of(Ising(2), beta=0.3), 6000, 0.3, stream())
    counts = Counter(tuple(2 * path.actions - 1) for path in paths)
    weights = np.exp([0.3 * (a * b + c * d + a * c + b * d) for a, b, c, d in counts])
    assert len(counts) == 16
    assert stats.chisquare(list(counts.values()), 6000 * weights / weights.sum()).pvalue > 0.01


def test_a_trajectory_holds_its_own_steps(oracle_of):
    guide = oracle_of(Maze(size=7))
    for path in sample(guide, 10, 1, stream()):
        states = torch.from_numpy(path.observations).long()
        assert torch.equal(guide.problem.step(states[:-1], torch.from_numpy(path.actions), None)[0], states[1:])
        assert (path.total_reward, path.ended) == (-len(path.actions), True)


@pytest.mark.parametrize("env", [Maze(size=15, loops=0.4, moves=8), Hanoi(4), Ising(3), Lattice(2, 3)])
def test_a_wide_search_finds_the_best_plan(oracle_of, env):
    mu = 0 if env.acyclic else -3
    guide = oracle_of(env, beta=10, mu=mu)
    plan, mdp = search(guide, start_of(guide), 512, 10), guide.listing.mdp
    assert replay(env, start_of(guide), plan.actions) == pytest.approx(zdeep.exact.optimal(mdp).value @ mdp.start)
    assert plan.nodes < mdp.n_states


def test_search_looks_past_the_first_ending(oracle_of):
    mdp = zdeep.TabularMDP.from_transitions([0, 0, 1], [0, 1, 0], [2, 1, 2], 1.0, [-9.0, -1.0, -1.0], [2])
    assert search(oracle_of(Table(mdp)), torch.tensor([0]), 1, 1).actions == [1, 0]


def test_replay_refuses_a_wrong_plan():
    start = torch.tensor([0])
    assert [replay(Tree(), start, plan) for plan in ([0, 1], [0], [1, 1], [0, 1, 0])] == [1, None, None, None]


def test_search_counts_the_shortest_plans(oracle_of, tmp_path):
    """Across an open room of 4 x 5 cells there are 7 choose 3."""
    (tmp_path / "room.txt").write_text("S....\n.....\n.....\n....G\n")
    guide = oracle_of(Maze(file=tmp_path / "room.txt"))
    found = search(guide, start_of(guide), 64, 1.0, plans=35)
    assert found.equally_good == len({tuple(plan) for plan in found.plans if len(plan) == 7}) == 35


@pytest.mark.parametrize("seed", range(5))
def test_search_lists_the_best_plans_in_order(oracle_of, seed):
    """Three actions in each of four layers of three states, against all 81 plans."""
    rng, (state, action) = np.random.default_rng(seed), np.divmod(np.arange(36), 3)
    landed = 3 * (state // 3 + 1) + rng.integers(3, size=36)
    mdp = zdeep.TabularMDP.from_transitions(state, action, landed, 1.0, rng.normal(size=36), [12, 13, 14], start=0)
    guide, start = oracle_of(Table(mdp), mu=0), torch.tensor([0])
    plans = [list(plan) for plan in itertools.product(range(3), repeat=4)]
    best = sorted(plans, key=lambda plan: -replay(guide.problem, start, plan))[:10]
    assert search(guide, start, 16, 1.0, plans=10).plans == best
