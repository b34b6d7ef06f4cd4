"""The exact answers of the benchmarks' generated and named problems."""

import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import zdeep

sys.path.append(str(Path(__file__).parent.parent / "benchmarks"))
from ablation_problems import Climb, Machines, Portfolio, Potts, Protein
from far_problems import Pancakes, PlacedTiles, Rearranging, Sliders, Tiles
from generated import HELD_OUT, KINDS, TUNING, make, visited_states
from long_problems import Batteries, Pursuit, Switches
from own_counting import Dominoes, Flips, Partitions
from own_problems import HiddenStrings, Knapsack, Permanent, Queens, spin_glass
from restated_problems import AsFloats, WithCounter
from sequence_problems import EndGlass, Margins, Signal, Trading, Words
from textbook_problems import Dimers, Drains, HardSquares, PlanePartitions, Segments, Smirnov, hires, inversions

every_kind = pytest.mark.parametrize("kind", KINDS)


def tiny(kind):
    return KINDS[kind](*KINDS[kind].TINY)


def brute_force(env):
    """Every state that two starts lead to, and its log Z from one dense linear system."""
    generator = torch.Generator().manual_seed(0)
    frontier = env.start(2, generator).unique(dim=0)
    index, edges, layers = {tuple(row): i for i, row in enumerate(frontier.tolist())}, [], [frontier]
    while len(frontier):
        row, action = (env.legal(frontier) & ~env.terminal(frontier)[:, None]).nonzero(as_tuple=True)
        after, reward = env.step(frontier[row], action, generator)
        new = []
        for i, (source, target) in enumerate(zip(frontier[row].tolist(), map(tuple, after.tolist()), strict=True)):
            if target not in index:
                index[target] = len(index)
                new.append(i)
            edges.append((index[tuple(source)], index[target], float(reward[i])))
        frontier = after[new]
        layers.append(frontier)
    states, matrix = torch.cat(layers), np.eye(len(index))
    for source, target, reward in edges:
        matrix[source, target] -= np.exp(reward + env.mu)
    ends = env.final_reward(states).double().exp() * env.terminal(states)
    return states, torch.from_numpy(np.linalg.solve(matrix, ends.numpy())).log()


def assert_bellman(env, state):
    backed_up = env.exact_action_values(state).logsumexp(1)
    expected = torch.where(env.terminal(state), env.final_reward(state).double(), backed_up)
    torch.testing.assert_close(env.exact_log_z(state), expected, rtol=1e-7, atol=2e-4)


def random_play(env, steps):
    generator = torch.Generator().manual_seed(0)
    state = env.start(4, generator)
    states = [state]
    for _ in range(steps):
        state = state[~env.terminal(state) & env.legal(state).any(1)]
        if not len(state):
            break
        action = torch.multinomial(env.legal(state).float(), 1, generator=generator)[:, 0]
        state = env.step(state, action, generator)[0]
        states.append(state)
    return torch.cat(states)


@every_kind
def test_exact_log_z_agrees_with_brute_force(kind):
    env = tiny(kind)
    states, log_z = brute_force(env)
    assert log_z[0].isfinite()
    torch.testing.assert_close(env.exact_log_z(states), log_z, rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "env",
    [
        Queens(6),
        Permanent(5),
        Knapsack(8),
        spin_glass(3),
        HiddenStrings(6, 3),
        Dominoes(6),
        Partitions(20, 7),
        Flips(9),
        Protein(4, 3),
        Portfolio(7, 3),
        Climb(5),
        EndGlass(3),
        Words(5),
    ],
    ids=lambda env: type(env).__name__,
)
def test_a_named_problem_agrees_with_brute_force(env):
    states, log_z = brute_force(env)
    torch.testing.assert_close(env.exact_log_z(states), log_z, rtol=0, atol=1e-5)
    assert env.truth() == pytest.approx(float(log_z[0]))


@pytest.mark.parametrize(
    "env",
    [Potts(4), Machines(6, 3), Pancakes(5, 1), Tiles(2, 3), PlacedTiles(2, 3), Batteries(7, 2, 4), Pursuit(4)],
    ids=lambda env: type(env).__name__,
)
def test_a_start_agrees_with_brute_force(env):
    getattr(env, "puzzle", env).spare_moves = 20
    assert env.truth() == pytest.approx(float(brute_force(env)[1][0]), abs=1e-5)


@pytest.mark.parametrize(
    "env", [PlanePartitions(2), Smirnov((3, 2, 2)), HardSquares(3), Dimers(4, 3)], ids=lambda env: type(env).__name__
)
def test_a_textbook_formula_agrees_with_brute_force(env):
    assert env.truth() == pytest.approx(float(brute_force(env)[1][0]))


def test_matrices_are_counted_as_published():
    """OEIS A001501."""
    assert Margins(6).truth() == pytest.approx(math.log(297_200))
    assert float(brute_force(Margins(5))[1][0]) == pytest.approx(math.log(2040))


@pytest.mark.parametrize(
    "env",
    [
        Rearranging(5),
        Sliders(2, 5),
        Signal(3),
        Trading(5),
        Segments(14),
        Switches(5, 3),
        inversions(5, 4),
        hires(4, 5),
        Drains((30, 4)),
        AsFloats(Words(4)),
        WithCounter(EndGlass(2)),
    ],
    ids=lambda env: type(env).__name__,
)
def test_a_problem_with_no_named_start_agrees_with_brute_force(env):
    states, log_z = brute_force(env)
    torch.testing.assert_close(env.exact_log_z(states), log_z, rtol=0, atol=1e-5)


@every_kind
def test_the_exact_policy_visits_states_that_can_finish(kind):
    env = tiny(kind)
    states = visited_states(env, 8, 0)
    assert env.exact_log_z(states).isfinite().all()
    assert not env.terminal(states).any()
    torch.testing.assert_close(env.exact_policy(states), env.exact_action_values(states).softmax(1))


@every_kind
def test_a_drawn_problem_meets_the_bellman_equation(kind):
    env = min((make(kind, seed) for seed in range(6)), key=lambda env: next(iter(vars(env).values())))
    states = random_play(env, 400)
    assert_bellman(env, states[torch.linspace(0, len(states) - 1, 16).long()])


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize("seed", range(6))
def test_every_size_keeps_the_protocol_and_meets_the_bellman_equation(kind, seed):
    env = make(kind, seed)
    zdeep.check_env(env)
    assert_bellman(env, torch.cat([visited_states(env, 2, 0)[:16], random_play(env, env.max_steps)[-8:]]))


def test_a_seed_fixes_a_problem_and_the_halves_are_apart():
    assert not set(TUNING) & set(HELD_OUT)
    for kind in KINDS:
        assert repr(make(kind, 1)) == repr(make(kind, 1)) != repr(make(kind, 2))


@pytest.mark.e2e
def test_the_noise_of_a_few_episodes_from_one_start_does_not_spoil_a_right_slope(fit):
    """There are far more inputs than episodes. A slope that is fitted to that noise puts states 4 nats off."""
    env = Protein(60, 20)
    agent = fit(env, steps=1, **{"learn.sweeps": 0, "grade.samples": 0, "grade.max_states": 0})
    state = torch.randint(1, 21, (64, 60), generator=torch.Generator().manual_seed(1)) * (torch.arange(60) < 50)
    assert (agent.log_z(state.numpy()) - env.exact_log_z(state).numpy()).std() < 0.5
