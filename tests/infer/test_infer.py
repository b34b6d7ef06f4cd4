"""Sampling, estimating, searching and grading, with the oracle as the guide."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.envs import Hanoi, Hypergrid, Ising, Lattice, Maze, Tree
from zdeep.grade.estimate import estimate
from zdeep.grade.oracle import TabularOracle
from zdeep.gym.make import from_id
from zdeep.infer.sample import sample
from zdeep.infer.search import replay, search
from zdeep.protocol.table import Table


def stream(seed=0):
    return torch.Generator().manual_seed(seed)


def start_of(guide):
    return guide.problem.start(1, stream())[0]


def log_z_of(guide):
    return float(guide.log_z(start_of(guide)[None], None))


@pytest.mark.parametrize("env", [Tree(), Maze(size=7), Hypergrid(2, 6), Ising(3)])
def test_the_exact_policy_gives_every_episode_the_weight_z(oracle_of, env):
    guide = oracle_of(env, beta=0.8)
    found = estimate(guide, 64, 0.8, stream())
    assert (found.log_z, found.lower_bound, found.ess) == pytest.approx((log_z_of(guide),) * 2 + (1,))


def test_the_interval_covers_the_truth_95_times_in_100(oracle_of):
    wrong, truth = oracle_of(Ising(3), beta=0.25), Ising(3).closed_form(Ensemble(0.4))
    found = [estimate(wrong, 500, 0.4, stream(seed)) for seed in range(200)]
    assert 180 <= sum(abs(one.log_z - truth) < 1.96 * one.stderr for one in found) <= 198
    assert np.mean([one.lower_bound for one in found]) < truth


def test_a_poor_policy_is_doubted(oracle_of):
    assert "too low" in estimate(oracle_of(Ising(4), beta=0), 200, 3.0, stream()).doubt


def test_episodes_that_are_cut_off_weigh_nothing_and_are_counted(oracle_of):
    maze = Maze(size=5, loops=1)
    guide = oracle_of(maze, beta=1, mu=-1)
    maze.max_steps = 4  # only the two shortest paths fit
    found = estimate(guide, 4000, 1, stream())
    assert found.log_z == pytest.approx(math.log(2 * math.exp(-8)), abs=4 * found.stderr)
    assert found.cut_off > 0
    assert "cut off" in found.doubt


def test_under_chance_only_the_bound_holds(oracle_of):
    guide = oracle_of(Maze(size=5, slip=0.3))
    found = estimate(guide, 8000, 1, stream())
    assert (found.log_z, found.stderr, found.ess) == (None, None, None)
    assert found.lower_bound == pytest.approx(log_z_of(guide), abs=0.15)


def test_random_starts_estimate_the_mean_of_log_z(oracle_of):
    guide = oracle_of(from_id("Taxi-v4"), mu=-2)
    found = estimate(guide, 1024, 1, stream())
    assert found.log_z == pytest.approx(guide.listing.mdp.start @ guide.solution.log_z, abs=3 * found.stderr)


def test_a_discount_has_no_estimate(oracle_of):
    with pytest.raises(zdeep.InputError, match="gamma=1"):
        estimate(oracle_of(Tree(), gamma=0.9), 10, 1, stream())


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


def test_the_grade_measures_a_known_fault(oracle_of):
    guide = oracle_of(Maze(size=5, loops=0))
    oracle = TabularOracle(guide.listing, guide.ensemble)
    perfect = oracle.grade(guide)[0]
    assert [getattr(perfect, key) for key in ("rmse", "policy_tv", "greedy_success")] == pytest.approx([0, 0, 1])
    log_z = guide.solution.log_z.copy()
    log_z[oracle.graded[0]] += 600  # a false summit at the start, which draws its neighbours
    found = oracle.grade(replace(guide, solution=replace(guide.solution, log_z=log_z)))[0]
    assert (found.rmse, found.max_error) == pytest.approx((600 / math.sqrt(6), 600))
    assert found.greedy_success < 1
