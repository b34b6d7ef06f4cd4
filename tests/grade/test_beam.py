"""The beam, against brute force and the exact solver."""

import itertools
import math
from dataclasses import replace
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy.special import logsumexp

import zdeep
from zdeep.api.agent import model_of
from zdeep.core.beam_kernels import keep_at_random
from zdeep.core.ensemble import Ensemble
from zdeep.envs import Hanoi, Hypergrid, Ising, Lattice, Maze, Puzzle, Tree
from zdeep.grade import clock, witness
from zdeep.grade.beam import run_beams
from zdeep.grade.estimate import estimate
from zdeep.grade.paths import Trajectories
from zdeep.gym.make import from_id
from zdeep.protocol.listing import list_states


def stream(seed=0):
    return torch.Generator().manual_seed(seed)


def layered(seed, depth=5, width=4):
    """A random acyclic table with merging paths, early ends and a dead end; and log Z by listing every plan."""
    rng = np.random.default_rng(seed)
    end, dead = depth * width, depth * width + 1
    landed = (np.arange(end) // width * width + width)[:, None] + rng.integers(width, size=(end, 3))
    landed = landed.clip(max=end)
    landed[:, 2] = np.where(rng.random(end) < 0.3, rng.choice([end, dead], end), landed[:, 2])
    reward, weights = rng.normal(size=(end, 3)), {}
    for plan in itertools.product(range(3), repeat=depth):
        state, total, taken = 0, 0.0, ()
        for action in plan:
            if state < end:
                state, total, taken = landed[state, action], total + reward[state, action] - 0.2, (*taken, action)
        if state == end:
            weights[taken] = total + 0.7
    state, action = np.divmod(np.arange(3 * end), 3)
    mdp = zdeep.TabularMDP.from_transitions(
        state, action, landed.ravel(), 1.0, reward.ravel(), {end: 0.7}, n_states=end + 2
    )
    return mdp, logsumexp(list(weights.values()))


def beams(guide, n, width, guided=True):
    starts = guide.problem.start(n, stream())
    return run_beams(Trajectories(guide, guide.ensemble.beta, guided), starts, width, np.random.default_rng(0))


@pytest.mark.parametrize("seed", range(5))
def test_a_wide_beam_is_exact_whatever_the_network(guess, seed):
    mdp, truth = layered(seed)
    sums = beams(guess(mdp, noise=50, mu=-0.2)[0], 2, width=4)
    assert sums.exact.all()
    assert [*sums.log_z, *sums.certain] == pytest.approx([truth] * 4, abs=1e-9)


@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_beam_is_unbiased(guess, seed, guided):
    mdp, truth = layered(seed)
    sums = beams(guess(mdp, noise=0.7, mu=-0.2)[0], 40_000, width=2, guided=guided)
    assert not sums.exact.any()
    assert np.exp(sums.log_z - truth).mean() == pytest.approx(1, abs=0.02)
    assert sums.certain.max() <= truth + 1e-9


@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_beam_that_tries_only_some_actions_is_unbiased_and_never_sure(guess, monkeypatch, seed, guided):
    monkeypatch.setattr("zdeep.grade.paths.MOST_LANDED", 1)
    monkeypatch.setattr("zdeep.grade.paths.FEWEST_TRIED", 1)
    mdp, truth = layered(seed, depth=3)
    sums = beams(guess(mdp, noise=0.3, mu=-0.2)[0], 100_000, width=4, guided=guided)
    assert not sums.exact.any()
    assert np.exp(sums.log_z - truth).mean() == pytest.approx(1, abs=0.05)
    assert sums.certain.max() == -math.inf


@pytest.mark.parametrize("seed", range(3))
def test_cycles_are_summed_to_the_end(guess, random_world, seed):
    guide, truth = guess(random_world(seed, outcomes=1), noise=0.5, beta=0.7, mu=-0.6)
    assert beams(guide, 1, width=12).log_z == pytest.approx(truth, abs=1e-6)
    assert np.exp(beams(guide, 10_000, width=3).log_z - truth).mean() == pytest.approx(1, abs=0.02)


def test_a_prize_at_the_end_of_a_long_corridor_is_counted(guess):
    n = 80
    steps = [(s, 0, s + 1) for s in range(n)] + [(0, 1, n + 1), (1, 1, 0)]  # a quick way out, and a way back
    mdp = zdeep.TabularMDP.from_transitions(*zip(*steps, strict=True), 1.0, -1.0, {n: 200.0, n + 1: 0.0})
    guide, truth = guess(mdp, mu=0)
    guide.f = np.zeros(n + 2)
    assert estimate(guide, 512, 1.0, stream()).log_z == pytest.approx(truth, abs=1e-5)
    assert estimate(guide, 64, 1.0, stream()).log_z == pytest.approx(truth, abs=0.5)


def test_thinning_keeps_just_so_many_each_with_its_probability():
    score, count, room = np.array([8.0, 1, 1, 2, 0, 5, 5]), np.array([5, 2]), np.array([2, 2])
    kept = np.array([keep_at_random(score, count, room, np.array([u, 0.0])) for u in np.arange(0.005, 1, 0.01)])
    assert ((kept > 0).sum(1) == 4).all()
    assert (kept > 0).mean(0) == pytest.approx([1, 0.25, 0.25, 0.5, 0, 1, 1])
    assert kept.max(0) == pytest.approx([1, 0.25, 0.25, 0.5, 0, 1, 1])


@pytest.mark.parametrize("env", [Tree(), Maze(size=7), Hypergrid(2, 6), Ising(3), Hanoi(3), Puzzle(2)])
def test_the_exact_guide_gives_z_and_an_ess_of_1(oracle_of, env):
    guide = oracle_of(env, beta=0.8)
    found, truth = estimate(guide, 512, 0.8, stream()), guide.listing.mdp.start @ guide.solution.log_z.clip(min=-1e9)
    assert (found.log_z, found.lower_bound, found.upper_bound, found.ess) == pytest.approx([truth] * 3 + [1], abs=1e-3)
    assert (found.exact, found.doubts, found.cut_off) == (True, (), 0)


def test_the_ess_is_the_plain_policys(guess):
    """Two arms, with weights 1 and 9, are taken equally often: (1 + 9)^2 / (2 (1 + 81))."""
    mdp = zdeep.TabularMDP.from_transitions([0, 0, 1, 2], [0, 1, 0, 0], [1, 2, 3, 3], 1.0, [0, 0, 0, math.log(9)], [3])
    guide = guess(mdp)[0]
    guide.f = np.zeros(4)
    found = estimate(guide, 20_000, 1.0, stream())
    assert (found.log_z, found.ess) == pytest.approx((math.log(10), 100 / 164), abs=0.01)


@pytest.mark.e2e
def test_the_interval_covers_the_truth_and_the_standard_error_is_the_spread(oracle_of):
    wrong, truth = oracle_of(Ising(5), beta=0.25), Ising(5).closed_form(Ensemble(0.4))
    found = [estimate(wrong, 64, 0.4, stream(seed)) for seed in range(50)]
    assert sum(one.lower_bound < truth < one.upper_bound for one in found) >= 45
    assert max(one.upper_bound - one.lower_bound for one in found) < 1
    spread = np.std([one.log_z for one in found])
    assert np.mean([one.stderr for one in found]) == pytest.approx(spread, rel=0.3)


def test_a_misleading_network_does_no_harm_and_is_doubted(guess):
    env = Ising(6)
    guide, truth = guess(list_states(env).mdp, noise=30, beta=0.3, mu=0)
    found = estimate(guide, 448, 0.3, stream())
    assert found.log_z == pytest.approx(truth, abs=0.03)
    assert "too low" in found.policy_doubts[0]


def test_the_step_limit_cuts_off_episodes_but_not_z(oracle_of):
    maze = Maze(size=5, loops=1)
    guide = oracle_of(maze, beta=1, mu=-1)
    maze.max_steps = 2  # the beams take twice as many, and only the two shortest paths fit
    found = estimate(guide, 400, 1, stream())
    assert (found.log_z, found.upper_bound, found.cut_off) == (pytest.approx(math.log(2) - 8), None, 400)
    assert "cut off" in found.doubts[0]


def test_a_few_starts_are_all_measured_even_one_that_has_ended(guess, random_world):
    start = np.bincount([0, 0, 0, 5, 12], minlength=14) / 5
    guide, truth = guess(random_world(0, outcomes=1, start=start), noise=2, mu=-1)
    found = estimate(guide, 512, 1, stream())
    assert (found.log_z, found.stderr) == pytest.approx((truth, 0), abs=1e-6)


def test_many_starts_are_sampled_with_the_network_as_a_control(guess):
    mdp = from_id("Taxi-v4").mdp
    guide, truth = guess(mdp, noise=0.4, mu=-2)
    found = estimate(guide, 256, 1, stream())
    assert found.log_z == pytest.approx(truth, abs=0.25)
    assert found.stderr == pytest.approx(0.4 / math.sqrt(32), rel=0.4)


class Coins(zdeep.Env):
    """Flip the coins that are left, 58 or 60 at first. Heads pays 1."""

    n_actions, acyclic, observation_space = 2, True, spaces.Discrete(61)

    def start(self, n, generator):
        return 58 + 2 * torch.randint(2, (n, 1), generator=generator)

    def terminal(self, state):
        return state[:, 0] == 0

    def step(self, state, action, generator):
        return (state - 1).clamp(min=0), action.float()


@pytest.mark.parametrize("max_states", [0, 100])
def test_the_shares_of_sampled_starts_widen_the_interval(fit, max_states):
    summary, each = fit(Coins(), beta=2, steps=1, **{"grade.max_states": max_states}).summary, math.log(1 + math.e**2)
    verdict = summary["verdict"]
    assert verdict["low"] < 59 * each < verdict["high"] < verdict["low"] + 0.05
    assert summary["estimate"]["stderr"] == pytest.approx(each / 256, rel=0.01)


def test_a_sum_over_every_state_has_only_the_error_of_the_starts_shares(fit):
    head = model_of(fit(Coins(), beta=2, steps=1, **{"grade.samples": 0})).head
    found = estimate(head, 16, 2, stream(), trained_seconds=600)
    assert found.upper_bound - found.lower_bound < 5 * found.stderr


class Magnet(zdeep.Env):
    """48 mean-field spins. The field is -0.3 on the first half and 0.4 on the rest, so the better mode starts worse."""

    n_actions, acyclic, observation_space = 2, True, spaces.MultiDiscrete([3] * 48)

    def start(self, n, generator):
        return torch.zeros(n, 48, dtype=torch.long)

    def terminal(self, state):
        return state[:, -1] > 0

    def step(self, state, action, generator):
        turn, total = (state > 0).sum(1), (state == 2).sum(1) - (state == 1).sum(1)
        reward = (2 * action - 1) * (total / 12 + torch.where(turn < 24, -0.3, 0.4))
        return torch.where(torch.arange(48) == turn[:, None], action[:, None] + 1, state), reward


@pytest.mark.e2e
def test_scouts_find_the_mode_that_both_guesses_drop(fit):
    """Two binomial sums give log Z = 96.43, of which the other mode has 91.63. One bound in 40 may be too high."""
    agent = fit(Magnet(), steps=1, **{"grade.max_states": 0, "grade.samples": 0})
    bounds = [agent.estimate(2048, seed=seed).lower_bound for seed in range(5)]
    assert min(bounds) > 96.3
    assert np.median(bounds) == pytest.approx(96.43, abs=0.1)


@pytest.mark.parametrize(("outcomes", "backup"), [(1, "variational"), (2, "averaged")])
@pytest.mark.e2e
def test_a_right_guess_makes_a_narrow_beam_precise(guess, random_world, outcomes, backup):
    guide, truth = guess(random_world(2, outcomes, size=40), beta=1.0, mu=0, backup=backup)
    errors = [beams(guide, 200, width=2, guided=guided).log_z - truth for guided in (True, False)]
    assert np.std(errors[0]) < np.std(errors[1]) / 1.5


def test_on_long_episodes_a_good_policy_is_the_best_witness(oracle_of):
    found = estimate(oracle_of(Lattice(2, 100), mu=0), 64, 1.0, stream())
    assert (found.log_z, found.stderr) == pytest.approx((math.log(math.comb(200, 100)), 0), abs=1e-6)


def test_compiling_is_not_charged_to_the_grade(monkeypatch):
    """On a new installation it would use up the time for wider beams."""
    ticks = itertools.count()
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=ticks.__next__, process_time=lambda: 0.0))
    before = clock.now() - next(ticks)
    numba.njit(lambda: 1)()
    assert clock.now() - next(ticks) < before - 0.5


def test_an_episode_that_outlasts_all_the_beams_is_not_cut_off(guess, monkeypatch):
    """Episodes take 1 to 12 steps. The beams are made to say that they took one."""
    state = np.arange(12).repeat(2)
    mdp = zdeep.TabularMDP.from_transitions(
        state, [0, 1] * 12, np.where(np.arange(24) % 2, state + 1, 12), 1.0, 0.0, [12]
    )
    monkeypatch.setattr("zdeep.grade.estimate.testify", lambda *given: replace(witness.testify(*given), steps=1))
    found = estimate(guess(mdp, mu=0.0)[0], 256, 1.0, stream())
    assert (found.cut_off, found.ess) == (0, pytest.approx(1))
