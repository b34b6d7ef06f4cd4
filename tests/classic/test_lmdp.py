import itertools

import numpy as np
import pytest
from scipy import sparse
from scipy.special import rel_entr

from zdeep.classic import LMDP, backward_filter, compose, most_likely_trajectory, path_integral, power_iteration
from zdeep.core.errors import DivergenceError, InputError, ZDeepWarning

RNG = np.random.default_rng(0)
P = RNG.dirichlet(np.ones(6), 6) * (RNG.random((6, 6)) < 0.8)
P /= P.sum(axis=1, keepdims=True)
Q = RNG.random(6)


def line(n):
    walk = sparse.diags_array([np.full(n - 1, 0.5)] * 2, offsets=[-1, 1]).tolil()
    walk[0, 0] = walk[-1, -1] = 0.5
    return walk


def step_cost(solution):
    return Q + rel_entr(solution.control.toarray(), P).sum(axis=1)


def test_coin_toss():
    solution = LMDP([[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]], [0, 1, 0], [1, 2]).solve()
    assert solution.control[0, 1] == pytest.approx(0.26894, abs=1e-5)


def test_total_cost_solves_eq_8_and_its_control_earns_it():
    solution = LMDP(P, Q, [4, 5]).solve()
    z = np.linalg.solve(np.diag(np.exp(Q[:4])) - P[:4, :4], P[:4, 4:] @ np.exp(-Q[4:]))
    np.testing.assert_allclose(solution.cost_to_go, np.append(-np.log(z), Q[4:]), atol=1e-10)
    u = solution.control.toarray()
    earned = np.linalg.solve(np.eye(4) - u[:4, :4], step_cost(solution)[:4] + u[:4, 4:] @ Q[4:])
    np.testing.assert_allclose(earned, solution.cost_to_go[:4], atol=1e-10)


def test_discounted_control_earns_the_cost_to_go():
    solution = LMDP(P, Q).solve(discount=0.8)
    v = solution.cost_to_go
    np.testing.assert_allclose(v, Q - np.log(P @ np.exp(-0.8 * v)), atol=1e-10)
    np.testing.assert_allclose(np.linalg.solve(np.eye(6) - 0.8 * solution.control, step_cost(solution)), v, atol=1e-10)


def test_finite_horizon_is_a_matrix_power_and_tends_to_the_total_cost():
    solutions = LMDP(P, Q).solve_finite(4, final_cost=2 * Q)
    z = np.linalg.matrix_power(np.exp(-Q)[:, None] * P, 4) @ np.exp(-2 * Q)
    np.testing.assert_allclose(solutions[0].cost_to_go, -np.log(z))
    earned = 2 * Q
    for solution in reversed(solutions):
        earned = step_cost(solution) + solution.control @ earned
    np.testing.assert_allclose(earned, -np.log(z))
    ending = LMDP(P, Q, [5])
    np.testing.assert_allclose(ending.solve_finite(200)[0].cost_to_go, ending.solve().cost_to_go, atol=1e-9)


@pytest.mark.parametrize(
    ("passive", "cost"),
    [(P, Q), (np.eye(2)[::-1], np.array([1.0, 3.0])), (np.roll(np.eye(200), 1, 1), np.arange(200) % 7), ([[1]], [2])],
)
def test_average_cost_is_the_principal_eigenvalue(passive, cost):
    solution = LMDP(passive, cost).solve_average()
    root = np.linalg.eigvals(np.exp(-np.array(cost))[:, None] * passive).real.max()
    assert solution.average_cost == pytest.approx(-np.log(root), abs=1e-9)
    v = solution.cost_to_go
    np.testing.assert_allclose(v + solution.average_cost, cost - np.log(passive @ np.exp(-v)), atol=1e-9)


def test_every_criterion_holds_far_below_underflow():
    walk, cost = line(300), np.append(np.full(299, 900.0), 0.0)
    total, average = LMDP(walk, cost, [299]).solve(), LMDP(walk, cost).solve_average()
    expected = (900 + np.log(2)) * np.arange(300)[::-1]
    np.testing.assert_allclose(total.cost_to_go, expected)
    np.testing.assert_allclose(LMDP(walk, cost, [299]).solve_finite(400)[0].cost_to_go, expected)
    np.testing.assert_allclose(average.cost_to_go, 900.0 * np.arange(300)[::-1], atol=1e-6)
    np.testing.assert_allclose(-power_iteration(total.problem.mdp).log_z, expected)
    assert average.average_cost == pytest.approx(np.log(2))


def test_the_average_cost_of_a_cycle_is_its_mean_cost_however_large():
    cost = 1000 * np.random.default_rng(0).random(200)
    assert LMDP(np.roll(np.eye(200), 1, 1), cost).solve_average().average_cost == pytest.approx(cost.mean(), abs=1e-8)


def test_backward_filter_sums_over_hidden_paths():
    log_likelihood = np.log(np.random.default_rng(1).random((4, 6)))
    log_likelihood[2, 1] = -np.inf
    expected = np.zeros(6)
    for path in itertools.product(range(6), repeat=4):
        expected[path[0]] += P[path[:-1], path[1:]].prod() * np.exp(log_likelihood[range(4), path].sum())
    np.testing.assert_allclose(np.exp(backward_filter(P, log_likelihood)[0]), expected)


@pytest.mark.parametrize("weights", [[0.3, 2.0], [1.0, -0.01]])
@pytest.mark.parametrize("solve", [lambda lmdp: lmdp.solve(), lambda lmdp: lmdp.solve_finite(3, Q * lmdp.cost[4])[0]])
def test_composition_equals_solving_the_mixed_problem(weights, solve):
    finals = np.array([[0.5, 3.0], [2.0, 0.0]])
    parts = [solve(LMDP(P, np.append(Q[:4], final), [4, 5])) for final in finals]
    z = np.array(weights) @ np.exp(-np.array([part.next_cost_to_go for part in parts]))
    mixed = compose(parts, weights)
    np.testing.assert_allclose(mixed.cost_to_go[:4], (Q - np.log(P @ z))[:4], atol=1e-9)
    np.testing.assert_allclose(mixed.control.toarray()[:4], (P * z / (P @ z)[:, None])[:4], atol=1e-9)
    np.testing.assert_allclose(mixed.problem.cost[4:], -np.log(np.exp(-finals.T) @ weights))


def test_path_integral_is_within_its_error_bar():
    lmdp = LMDP(P, Q, [5])
    estimate = path_integral(lmdp, 0, n=20_000)
    assert abs(estimate.cost_to_go - lmdp.solve().cost_to_go[0]) < 3 * estimate.stderr < 0.05
    assert estimate.cut_off == 0
    with pytest.warns(ZDeepWarning, match="cut off"):
        assert path_integral(lmdp, 0, n=500, max_steps=3).cut_off > 0


@pytest.mark.parametrize("start", range(4))
@pytest.mark.parametrize("horizon", [None, 3])
def test_most_likely_trajectory_beats_every_other(start, horizon):
    lmdp = LMDP(P, Q, [4, 5])
    solutions = lmdp.solve_finite(horizon) if horizon else [lmdp.solve()] * 4
    controls = [solution.control.toarray() for solution in solutions]
    paths = [(start, *rest) for rest in itertools.product(range(6), repeat=len(controls))]
    paths = [path for path in paths if horizon or path[-1] >= 4]
    best = max(paths, key=lambda path: np.prod([u[path[t], path[t + 1]] for t, u in enumerate(controls)]))
    end = next((t for t, state in enumerate(best) if state >= 4), len(best))
    assert most_likely_trajectory(lmdp, start, horizon).tolist() == list(best[: end + 1])


TRAP = [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LMDP([[0.5, 0.5], [0.2, 0.7]], [0, 0]), "state 1 sum to 0.9"),
        (lambda: LMDP([[1.5, -0.5], [0, 1]], [0, 0]), "-0.5 in the row of state 0"),
        (lambda: LMDP([[1, 0]], [0]), "square"),
        (lambda: LMDP(P, [0, 0, np.nan, 0, 0, 0]), "state 2"),
        (lambda: LMDP(P, Q[:5]), "6 states"),
        (lambda: LMDP(P, Q, [6]), "state 6"),
        (lambda: LMDP(P, Q, Q > 0.5), "flatnonzero"),
        (lambda: LMDP(P, Q).solve(), "needs a terminal state"),
        (lambda: LMDP(P, Q).solve(discount=0), "discount"),
        (lambda: LMDP(P, Q).solve_finite(2.5), "horizon"),
        (lambda: LMDP(P, Q, [3]).solve_average(), "state 3 is terminal"),
        (lambda: LMDP(TRAP, [1, 1, 0], [2]).solve(), "state 1 cannot reach"),
        (lambda: LMDP(TRAP, [1, 1, 0]).solve_average(), "state 1 cannot reach state 2"),
        (lambda: path_integral(LMDP(line(50), np.ones(50), [49]), 0, n=5, max_steps=9), "from state 0"),
        (lambda: backward_filter(P, np.full((2, 6), np.nan)), "time 0, state 0"),
        (lambda: compose([LMDP(P, Q, [5]).solve(), LMDP(P, Q, [4, 5]).solve()], [1, 1]), "differ at state 4"),
        (lambda: compose([LMDP(P, Q, [5]).solve()], [-1]), "state 0"),
        (lambda: compose([LMDP(P, Q).solve(0.5)], [1]), "only total-cost"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_cycle_that_pays_diverges():
    with pytest.raises(DivergenceError, match=r"add over 0\.3068"):
        LMDP([[0.5, 0.5], [0, 1]], [-1, 0], [1]).solve()
