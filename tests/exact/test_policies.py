"""Evaluating and sampling policies, above all those that do not end."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from zdeep.core.errors import InputError, ZDeepWarning
from zdeep.exact import evaluate, optimal, solve
from zdeep.exact.paths import sample_paths


@pytest.mark.parametrize(
    ("out", "back", "value"),
    [(0, 0, 1.75), (-1, 0, -np.inf), (1, 0, np.inf), (3, -2, np.inf), (2, -3, -np.inf), (1, -1, np.nan)],
)
def test_an_endless_loop_is_worth_the_sign_of_its_mean_reward(rows, out, back, value):
    mdp = rows([(0, 0, 1, 0.75, 1), (0, 0, 3, 0.25, 1), (1, 0, 2, 1, out), (2, 0, 1, 1, back)], {3: 3.0})
    found = evaluate(mdp, np.ones((4, 1)))
    assert_array_equal(found.value[[0, 3]], [value, 3])
    assert_allclose(found.success, [0.25, 0, 0, 1])
    assert_allclose(found.length, [np.inf, np.inf, np.inf, 0])
    assert_allclose(found.visits, [1, np.inf, np.inf, 0.25])


@pytest.mark.parametrize("settings", [{}, {"gamma": 0.5}, {"horizon": 3}], ids=str)
def test_a_dead_end_is_a_failure(rows, settings):
    found = evaluate(rows([(0, 0, 1, 0.4, 0), (0, 0, 2, 0.6, 0)], [2]), [1.0], **settings)
    assert_allclose([found.value, found.success, found.length], [[-np.inf, -np.inf, 0], [0.6, 0, 1], [1, 0, 0]])


def test_a_policy_too_slow_for_float64_warns_and_still_counts_as_ending(rows):
    uphill = [(s, 0, t, p, -1) for s in range(30) for t, p in ((max(s - 1, 0), 0.99), (s + 1, 0.01))]
    found = evaluate(rows(uphill, [30]), np.ones(30))
    assert (found.success == 1).all()
    with pytest.warns(ZDeepWarning, match="too long"):
        assert found.value[0] < -1e9


@pytest.mark.parametrize(
    ("first_row", "cause"),
    [([0.5, 0.4, 0], "sum to 1"), ([0.5, 0, 0.5], "illegal"), ([2, -1, 0], "negative"), ([np.nan, 1, 0], "NaN")],
)
def test_bad_policies_are_refused(rows, first_row, cause):
    mdp = rows([(0, 0, 1, 1, 0), (0, 1, 1, 1, 0)], [1], n_actions=3)
    with pytest.raises(InputError, match=f"state 0 .*{cause}"):
        evaluate(mdp, [first_row, [0, 0, 0]])
    with pytest.raises(InputError, match="shape"):
        evaluate(mdp, first_row)


def test_sampled_paths_have_the_exact_statistics(small):
    problem = small(2, dead_ends=False)
    found = solve(problem.mdp)
    paths = sample_paths(problem.mdp, found.choice_policy, 4000, seed=0, max_steps=1000)
    returns = np.array([path.total_reward for path in paths])
    assert all(path.ended for path in paths)
    assert abs(returns.mean() - found.value[0]) < 4 * returns.std() / 4000**0.5
    assert_allclose(np.bincount(np.concatenate([p.states for p in paths]), minlength=7) / 4000, found.visits, atol=0.08)
    for path in paths[:100]:
        for s, a, t in zip(path.states[:-1], path.actions, path.states[1:], strict=True):
            assert t in [landing for _, landing, _ in problem.moves[s][a]]


def test_greedy_paths_are_shortest_and_long_ones_are_cut_off(grid):
    mdp = grid(4, 5)
    policy = optimal(mdp).choice_policy
    one, other = sample_paths(mdp, policy, 2, seed=0, max_steps=100, greedy=True)
    assert (one.total_reward, one.ended, one.states.tolist()) == (-7, True, other.states.tolist())
    (short,) = sample_paths(mdp, policy, 1, seed=0, max_steps=3)
    assert (short.total_reward, short.ended, len(short.states)) == (-3, False, 4)
    first, again = (sample_paths(mdp, policy, 5, seed=1, max_steps=9) for _ in range(2))
    assert [p.actions.tolist() for p in first] == [p.actions.tolist() for p in again]
