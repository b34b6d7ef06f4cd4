"""The oracle against enumeration and plain iteration, on seeded random problems."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from zdeep.core.errors import DivergenceError
from zdeep.exact import belief_log_z, evaluate, optimal, solve
from zdeep.exact.structure import viable_choices

SEEDS = range(20)
BACKUPS = ["variational", "averaged"]


def lse(values):
    return np.logaddexp.reduce(list(values), initial=-np.inf)


def trajectories(problem, s, steps):
    """(log of probability times prior, return, states) of each way to end."""
    if s in problem.final or steps == 0:
        yield 0.0, problem.final.get(s, 0.0), [s]
        return
    for a, outcomes in problem.moves[s].items():
        for p, t, r in outcomes:
            for log_p, total, states in trajectories(problem, t, steps - 1):
                yield math.log(p) + problem.prior[s, a] + log_p, r + total, [s, *states]


def backed_up(problem, log_z, beta, mu, gamma, backup):
    table = np.full((len(log_z), 3), -np.inf)
    for s, actions in problem.moves.items():
        for a, outcomes in actions.items():
            x = [(p, beta * r + mu + gamma * log_z[t]) for p, t, r in outcomes]
            mean = sum(p * y for p, y in x) if backup == "variational" else lse(math.log(p) + y for p, y in x)
            table[s, a] = mean + problem.prior[s, a]
    new = np.logaddexp.reduce(table, axis=1)
    new[list(problem.final)] = beta * np.array(list(problem.final.values()))
    return new, table


def dense(problem, policy):
    matrix, paid = np.zeros((len(policy),) * 2), np.zeros(len(policy))
    for s, actions in problem.moves.items():
        for a, outcomes in actions.items():
            for p, t, r in outcomes:
                matrix[s, t] += policy[s, a] * p
                paid[s] += policy[s, a] * p * r
    paid[list(problem.final)] = list(problem.final.values())
    return matrix, paid


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize(("backup", "outcomes"), [("variational", 1), ("averaged", 2)])
def test_every_quantity_equals_the_sum_over_trajectories(small, backup, outcomes, horizon):
    beta, mu = 0.7, -0.3
    for seed in SEEDS:
        problem = small(seed, acyclic=horizon is None, outcomes=outcomes, prior=seed % 2)
        found = solve(problem.mdp, beta, mu, backup, horizon=horizon)
        for s in problem.moves:
            if not (listed := list(trajectories(problem, s, horizon or 99))):
                assert found.log_z[s] == -np.inf and np.isnan(found.value[s]) and not found.policy[s].any()
                continue
            base, returns, lengths = np.array([(p, total, len(states) - 1) for p, total, states in listed]).T
            log_w = base + beta * returns + mu * lengths
            share = np.exp(log_w - lse(log_w))
            value = share @ returns
            expected = [
                lse(log_w),
                value,
                share @ (returns - value) ** 2,
                share @ lengths,
                share @ (base - np.log(share)),
            ]
            quantities = [found.log_z, found.value, found.variance, found.length, found.entropy]
            assert_allclose([quantity[s] for quantity in quantities], expected, atol=1e-10)
            if s == 0:
                assert_allclose(found.visits, share @ [np.bincount(t[2], minlength=7) for t in listed], atol=1e-10)


@pytest.mark.parametrize("backup", BACKUPS)
@pytest.mark.parametrize("gamma", [1.0, 0.8])
def test_every_method_equals_plain_iteration(small, backup, gamma):
    for seed in SEEDS:
        problem = small(seed, prior=seed % 2)
        log_z = np.zeros(7)
        for step in range(600):
            before = log_z
            log_z, table = backed_up(problem, log_z, 0.5, -2.0, gamma, backup)
            if step == 300:  # what is still falling falls for ever
                log_z[log_z < before - 1e-3] = -np.inf
        for method in ("auto", "sweeps", "newton", "krylov"):
            found = solve(problem.mdp, 0.5, -2.0, backup, gamma, method=method)
            assert_allclose(found.log_z, log_z, atol=1e-8, rtol=0)
            assert_allclose(found.log_z_sa, table, atol=1e-8, rtol=0)
        assert (viable_choices(problem.mdp, backup, gamma) == (found.choice_log_z > -np.inf)).all()


@pytest.mark.parametrize("backup", BACKUPS)
@pytest.mark.parametrize(("gamma", "horizon"), [(1.0, None), (0.9, None), (0.9, 6)])
def test_quantities_are_the_derivatives_of_log_z(small, backup, gamma, horizon):
    for seed in range(6):
        mdp, h = small(seed, dead_ends=False, prior=True).mdp, 1e-3
        found = solve(mdp, 0.6, -2.0, backup, gamma, horizon, tol=1e-13)
        live = np.isfinite(found.log_z)
        steps = [(h, 0), (-h, 0), (0, h), (0, -h)]
        up, down, more, less = (
            solve(mdp, 0.6 + b, m - 2, backup, gamma, horizon, tol=1e-13).log_z[live] for b, m in steps
        )
        assert_allclose(found.value[live], (up - down) / (2 * h), rtol=1e-4, atol=1e-4)
        assert_allclose(found.length[live], (more - less) / (2 * h), rtol=1e-4, atol=1e-4)
        assert_allclose(found.variance[live], (up - 2 * found.log_z[live] + down) / h**2, rtol=1e-3, atol=1e-4)
        assert_allclose(found.entropy[live], (found.log_z - 0.6 * found.value + 2 * found.length)[live], atol=1e-9)


def test_critical_mu_is_minus_the_log_of_the_spectral_radius(small):
    checked = 0
    for seed in SEEDS:
        problem = small(seed)
        weights = np.zeros((7, 7))
        for s, actions in problem.moves.items():
            for p, t, r in itertools.chain(*actions.values()):
                weights[s, t] += p * math.exp(r)
        live = np.linalg.matrix_power(np.eye(7) + weights, 7)[:, -2:].any(axis=1)
        if (radius := np.abs(np.linalg.eigvals(weights[live][:, live])).max()) < 1e-9:
            continue
        critical, checked = -math.log(radius), checked + 1
        for above in (0.0, 1e-4, 3.0):
            with pytest.raises(DivergenceError) as caught:
                solve(problem.mdp, 1.0, critical + above, "averaged")
            assert caught.value.critical_mu == pytest.approx(critical, abs=1e-6)
        ending = np.append(np.zeros(5), np.exp([problem.final[5], problem.final[6]]))[live]
        z = np.linalg.solve(np.eye(live.sum()) - math.exp(critical - 1e-5) * weights[live][:, live], ending)
        assert_allclose(solve(problem.mdp, 1.0, critical - 1e-5, "averaged").log_z[live], np.log(z), atol=1e-8)
    assert checked > 15


@pytest.mark.parametrize("gamma", [1.0, 0.9])
@pytest.mark.parametrize("outcomes", [1, 2])
def test_optimal_is_the_best_of_all_deterministic_policies(small, gamma, outcomes):
    for seed in SEEDS:
        problem = small(seed, outcomes=outcomes, dead_ends=False)
        best, pays_for_ever = np.full(7, -np.inf), False
        for actions in itertools.product(*(problem.moves[s] for s in range(5))):
            matrix, paid = dense(problem, np.eye(3)[[*actions, 0, 0]])
            far = np.linalg.matrix_power(gamma * matrix, 2**20)
            ends = far.sum(axis=1) < 1e-12
            pays_for_ever |= (far @ paid > 1e-9).any()
            value = np.linalg.solve(np.eye(ends.sum()) - gamma * matrix[ends][:, ends], paid[ends])
            best[ends] = np.maximum(best[ends], value)
        try:
            found = optimal(problem.mdp, gamma)
        except DivergenceError:
            assert pays_for_ever
            continue
        assert_allclose(found.value, best, atol=1e-10)
        assert_allclose(evaluate(problem.mdp, found.policy, gamma).value, best, atol=1e-10)


@pytest.mark.parametrize("horizon", [None, 3])
def test_log_count_counts_the_best_trajectories(small, rows, horizon):
    for seed in SEEDS:
        problem = small(seed, acyclic=True, outcomes=1)
        problem.final = dict.fromkeys(problem.final, 0.0)
        for actions in problem.moves.values():  # coarse rewards make ties
            actions.update({a: [(1.0, t, float(r > -1))] for a, [(_, t, r)] in actions.items()})
        table = [(s, a, t, p, r) for s in problem.moves for a, [(p, t, r)] in problem.moves[s].items()]
        found = optimal(rows(table, problem.final), horizon=horizon)
        for s in problem.moves:
            returns = [total for _, total, _ in trajectories(problem, s, horizon or 99)]
            assert found.value[s] == max(returns, default=-np.inf)
            assert np.exp(found.log_count[s]) == pytest.approx(returns.count(found.value[s]))


@pytest.mark.parametrize(("gamma", "horizon"), [(1.0, None), (0.9, None), (0.9, 5)])
def test_evaluation_equals_the_sum_over_time(small, gamma, horizon):
    for seed in SEEDS:
        problem = small(seed, dead_ends=False)
        legal = np.array([[a in problem.moves[s] or s in problem.final for a in range(3)] for s in range(7)])
        policy = legal * np.random.default_rng(seed).uniform(0.5, 1, (7, 3))
        policy /= policy.sum(axis=1, keepdims=True)
        matrix, paid = dense(problem, policy)
        block = np.block([[gamma * matrix, np.eye(7)], [np.zeros((7, 7)), np.eye(7)]])
        power = np.linalg.matrix_power(block, horizon or 2**24)
        last, before, ends = power[:7, :7], power[:7, 7:], np.arange(7) >= 5
        found, finite = evaluate(problem.mdp, policy, gamma, horizon), before.sum(axis=1) < 1e5
        assert_allclose(found.value[finite], (before @ paid + last @ (paid * ends))[finite], atol=1e-9)
        assert (found.value[~finite] == np.inf * np.sign(last @ paid)[~finite]).all()
        assert_allclose(found.length, np.where(finite, before @ ~ends, np.inf), atol=1e-9)
        assert_allclose(found.visits, np.where(before[0] < 1e5, (before + last)[0], np.inf), atol=1e-9)
        assert_allclose(
            found.success, np.linalg.matrix_power(matrix + np.diag(ends), horizon or 2**24) @ ends, atol=1e-9
        )


def blind(problem, belief, steps, beta, mu, gamma):
    ended = sum(w * beta * problem.final[s] for s, w in belief.items() if s in problem.final)
    live = {s: w for s, w in belief.items() if s not in problem.final}
    if not live or not steps:
        return ended
    mass, options = sum(live.values()), []
    for a in set.intersection(*(set(problem.moves[s]) for s in live)):
        after, gain = {}, mu
        for s, w in live.items():
            for p, t, r in problem.moves[s][a]:
                after[t] = after.get(t, 0.0) + w * p / mass
                gain += w * p / mass * (beta * r + problem.prior[s, a])
        options.append(gain + gamma * blind(problem, after, steps - 1, beta, mu, gamma))
    return ended + mass * lse(options)


@pytest.mark.parametrize(("gamma", "horizon"), [(1.0, None), (1.0, 1), (0.9, 4)])
def test_belief_log_z_equals_the_recursion_and_is_below_the_variational_one(small, gamma, horizon):
    beliefs = [{0: 1.0}, {1: 0.3, 2: 0.7}, {0: 0.5, 6: 0.5}, {5: 1.0}, {0: 1.0}]
    table = np.array([[belief.get(s, 0.0) for s in range(7)] for belief in beliefs])
    for seed in SEEDS:
        problem = small(seed, acyclic=horizon is None, prior=seed % 2)
        found = belief_log_z(problem.mdp, table, 0.8, -0.5, horizon, gamma)
        assert_allclose(found, [blind(problem, b, horizon or 99, 0.8, -0.5, gamma) for b in beliefs], atol=1e-10)
        assert found[0] <= solve(problem.mdp, 0.8, -0.5, gamma=gamma, horizon=horizon).log_z[0] + 1e-10
