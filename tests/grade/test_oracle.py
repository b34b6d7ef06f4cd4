"""Each number of the oracle's grade, against a value worked out by hand."""

import math

import numpy as np
import pytest

import zdeep
from zdeep.envs import Hanoi, Lattice, Maze
from zdeep.grade.oracle import TabularOracle
from zdeep.gym.make import from_id
from zdeep.protocol.listing import list_states


def graded(guide):
    oracle = TabularOracle(list_states(guide.problem), guide.ensemble)
    grade, comparison = oracle.grade(guide)
    return grade, oracle.greedy_return(comparison)


def test_a_known_fault_is_measured(guess):
    """From 0, action 0 ends and action 1 goes to 1; from 1, action 0 ends and action 1 goes back. State 3 is apart."""
    steps = [(0, 0, 2), (0, 1, 1), (1, 0, 2), (1, 1, 0), (3, 0, 2)]
    guide, truth = guess(zdeep.TabularMDP.from_transitions(*zip(*steps, strict=True), 1.0, -math.log(4), [2]), mu=0)
    assert truth == pytest.approx(math.log(1 / 3))
    guide.f = np.log([1 / 3, 9, 1, 1000])  # so 0 goes on with probability 9/10, not 1/4
    grade = graded(guide)[0]
    assert (grade.states, grade.rmse, grade.max_error) == pytest.approx((2, math.log(27) / math.sqrt(2), math.log(27)))
    assert (grade.policy_tv, grade.greedy_success) == pytest.approx((0.65 / 2, 1))
    guide.f = np.log([3, 3, 1, 1])
    assert graded(guide)[0].greedy_success == 0


@pytest.mark.parametrize(("belief", "earns"), [(0.0, 1.0), (100.0, 0.25 * (2 + 8) + 0.75 * -4)])
def test_the_greedy_return_is_exact_and_stands_beside_the_best(guess, belief, earns):
    steps = [(0, 0, 2, 1, 1), (0, 1, 1, 0.25, 2), (0, 1, 2, 0.75, -4), (1, 0, 2, 1, 8)]
    guide = guess(zdeep.TabularMDP.from_transitions(*zip(*steps, strict=True), [2]))[0]
    guide.f = np.array([0, belief, 0])
    grade, (greedy_return, cut_off) = graded(guide)
    assert (greedy_return, cut_off, grade.optimal_return) == pytest.approx((earns, 0, 1))


@pytest.mark.parametrize(
    ("make", "aims"),
    [
        (lambda: Maze(size=7, moves=8, loops=1), True),
        (lambda: Hanoi(2), True),
        (lambda: from_id("Taxi-v4"), True),
        (lambda: from_id("CliffWalkingSlippery-v1"), True),
        (lambda: Lattice(2, 2), False),
        (lambda: Maze(size=7, exits=[(5, 1, 0), (1, 5, -30)]), False),
        (lambda: from_id("FrozenLake-v1"), False),
        (lambda: from_id("FrozenLake-v1", {"reward_schedule": (1, -1, -0.01)}), False),
    ],
)
def test_solved_is_said_only_where_ending_is_the_aim(oracle_of, make, aims):
    assert graded(oracle_of(make()))[0].greedy_success == (1 if aims else None)


def test_falling_into_a_hole_is_not_solving(command):
    out = command("train", "env=frozenlake", "steps=1").out
    assert "solved" not in out
    assert "0.74419 at best" in out  # within the 100 steps that Gymnasium allows


def test_a_large_table_is_read_in_chunks_and_sampled_for_a_glance(oracle_of):
    guide = oracle_of(Lattice(4, 14), mu=0)
    oracle = TabularOracle(guide.listing, guide.ensemble)
    whole, quick = oracle.grade(guide)[0], oracle.grade(guide, quick=True)[0]
    assert (whole.states, whole.rmse, whole.policy_tv) == pytest.approx((15**4 - 1, 0, 0), abs=1e-9)
    assert (quick.rmse, quick.policy_tv) == (0, None)


@pytest.mark.parametrize(("last", "aims"), [((-1, -2), True), ((-1, -9), False), ((-1, 9), False), ((9, 9), True)])
def test_endings_are_alike_if_they_differ_as_steps_do(guess, last, aims):
    steps = [(0, 0, 1, -1), (1, 0, 0, -3), (0, 1, 2, last[0]), (1, 1, 2, last[1])]
    state, action, landed, reward = zip(*steps, strict=True)
    grade = graded(guess(zdeep.TabularMDP.from_transitions(state, action, landed, 1.0, reward, [2]))[0])[0]
    assert (grade.greedy_success is not None, grade.optimal_return) == (aims, max(last[0], last[1] - 1))
