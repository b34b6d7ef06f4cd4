"""Hard cases, edge cases and refusals."""

import math
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

from zdeep.core.errors import DivergenceError, InputError, ZDeepError
from zdeep.core.mdp import TabularMDP
from zdeep.exact import belief, belief_log_z, iteration, optimal, solve, solver
from zdeep.exact.structure import is_acyclic, resolve_mu, viable_choices

LOOP = [(0, 0, 0, 1, 0), (0, 1, 1, 1, 0)]


def corridor_log_z(n, w):
    """Z(s) = w (Z(s - 1) + 2 Z(s) + Z(s + 1)) with a wall before 0, by its continued fraction."""
    ratios = [w / (1 - 3 * w)]
    for _ in range(n - 2):
        ratios.append(w / (1 - 2 * w - w * ratios[-1]))
    return np.append(np.cumsum(np.log(ratios[::-1]), dtype=np.longdouble)[::-1], 0.0)


@pytest.mark.parametrize("method", ["auto", "sweeps", "newton", "krylov"])
def test_far_below_underflow_the_error_is_within_its_bound(grid, method):
    found = solve(grid(1, 5000), 1.0, -1.5, method=method)
    assert found.log_z[0] < -10_000
    assert np.abs(found.log_z - corridor_log_z(5000, math.exp(-2.5))).max() <= found.error <= 1e-9


@pytest.mark.parametrize("tol", [1e-3, 1e-9])
def test_near_the_critical_mu_the_error_is_bounded_and_not_only_the_change(grid, tol):
    mu = -math.log(4) - 1e-4
    found = solve(grid(1, 1500), 0.0, mu, tol=tol)
    assert found.method == "newton" and found.length[0] > 1e5
    assert np.abs(found.log_z - corridor_log_z(1500, math.exp(mu))).max() <= found.error + 1e-10 <= 2 * tol


def test_a_wide_random_problem_goes_to_krylov():
    rng, n = np.random.default_rng(0), 3000
    landing, reward = rng.integers(n, size=(n, 2, 2)), -rng.random((n, 2, 2))
    choice = np.arange(4 * n) // 2
    mdp = TabularMDP.from_transitions(choice // 2, choice % 2, landing.ravel(), 0.5, reward.ravel(), [n - 1, n - 2])
    found = solve(mdp)
    backed_up = np.logaddexp.reduce((reward + found.ensemble.mu + found.log_z[landing]).mean(axis=2), axis=1)
    assert found.method == "krylov"
    assert_allclose(found.log_z[:-2], backed_up[:-2], atol=1e-10, rtol=0)
    assert found.visits[:-2].sum() == approx(found.length[0]) and found.visits[-2:].sum() == approx(1)
    with pytest.raises(DivergenceError) as caught:
        solve(mdp, 0.0, 0.0)
    assert caught.value.critical_mu == approx(-math.log(2), abs=0.01)


def test_visits_on_a_deep_problem_add_up_to_the_length(grid):
    found = solve(grid(40, 40))
    assert found.visits[:-1].sum() == approx(found.length[0], rel=1e-10)
    assert_allclose(found.visits.reshape(40, 40), found.visits.reshape(40, 40).T, atol=1e-12)


def test_an_unconverged_answer_is_never_returned(gym, monkeypatch):
    monkeypatch.setattr(iteration, "NEWTON_STEPS", 1)
    with pytest.raises(ZDeepError, match="did not converge"):
        solve(gym("CliffWalkingSlippery-v1"), method="newton")


def test_divergence_names_a_mu_that_works(grid):
    """A linear solve would return a finite negative Z here, with no warning."""
    mdp = grid(6, 6)
    with pytest.raises(DivergenceError) as caught:
        solve(mdp, 0.0, -1.0)
    assert -math.log(4) < caught.value.critical_mu < -1.37
    assert np.isfinite(solve(mdp, 0.0, float(re.search(r"use mu=([-\d.]+)", str(caught.value))[1])).log_z).all()
    assert np.isfinite(solve(mdp, 0.0, caught.value.critical_mu - 1e-5).log_z).all()


@pytest.mark.parametrize("n", [1, 2, 200])
def test_critical_mu_of_a_plain_cycle(rows, n):
    """Sparse eigensolvers fail on these."""
    mdp = rows([(s, 0, (s + 1) % n, 1, s % 2) for s in range(n)] + [(0, 1, n, 1, 0)], [n])
    with pytest.raises(DivergenceError) as caught:
        solve(mdp, 1.0, 0.5)
    assert caught.value.critical_mu == approx(-(n // 2) / n, abs=1e-6)


def test_a_loop_that_chance_breaks_converges_at_any_mu_under_the_variational_backup(rows):
    mdp = rows([(0, 0, 0, 0.9, 0), (0, 0, 1, 0.1, 0)], [1])
    assert solve(mdp, 1.0, 5.0).log_z[0] == approx(50)
    with pytest.raises(DivergenceError) as caught:
        solve(mdp, 1.0, 5.0, "averaged")
    assert caught.value.critical_mu == approx(-math.log(0.9))


def test_zero_rewards_and_zero_beta(rows):
    assert solve(rows(LOOP, [1]), 3.0, -1.0).log_z[0] == approx(-math.log(math.e - 1))
    assert solve(rows([(0, 0, 0, 1, 9), (0, 1, 1, 1, -9)], {1: 5.0}), 0.0, -1.0).log_z[0] == approx(
        -math.log(math.e - 1)
    )
    found = optimal(rows(LOOP, [1]))
    assert (found.value[0], found.log_count[0]) == (0, np.inf) and found.policy[0, 1] > 0


@pytest.mark.parametrize("name", ["Taxi-v4", "CliffWalkingSlippery-v1", "FrozenLake-v1"])
def test_huge_beta_gives_the_optimal_value(gym, name):
    found = solve(gym(name), 1e6, -2.0)
    assert_allclose(found.value, optimal(gym(name)).value, atol=1e-6)
    assert_allclose(found.policy[:-1].sum(axis=1), 1)
    assert (found.entropy >= -1e-9).all() and (found.variance >= -1e-9).all()


@pytest.mark.parametrize("backup", ["variational", "averaged"])
def test_beta_scales_rewards_and_not_the_prior(small, backup):
    mdp = small(3, dead_ends=False, prior=True).mdp
    scaled = replace(mdp, reward=2.5 * mdp.reward, final_reward=2.5 * mdp.final_reward)
    assert_allclose(solve(mdp, 2.5, backup=backup).log_z, solve(scaled, 1.0, backup=backup).log_z, atol=1e-9)


def test_a_prior_of_zero_forbids_an_action(rows):
    mdp = rows([(0, 0, 1, 1, 5), (0, 1, 1, 1, -1)], [1], log_prior=[-np.inf, 0.0])
    assert (solve(mdp).log_z[0], solve(mdp).entropy[0], optimal(mdp).value[0]) == (-1, 0, -1)


def test_parallel_actions_both_count_and_their_costs_do_not_add(rows):
    mdp = rows([(0, 0, 1, 1, -2), (0, 1, 1, 1, -2), (0, 2, 1, 1, -3)], [1])
    assert solve(mdp, 0.0).log_z[0] == approx(math.log(3))
    assert (optimal(mdp).value[0], optimal(mdp).log_count[0]) == (-2, approx(math.log(2)))


@pytest.mark.parametrize("trap", [[], [(1, 0, 1, 1, 7)]], ids=["dead end", "loop with no exit"])
def test_states_that_cannot_end(rows, trap):
    mdp = rows([(0, 0, 1, 0.5, 0), (0, 0, 3, 0.5, 0), (0, 1, 2, 1, -1), (2, 0, 3, 1, 0), *trap], [3])
    careful, bold = solve(mdp, 1.0, 0.0), solve(mdp, 1.0, 0.0, "averaged")
    assert careful.log_z.tolist() == optimal(mdp).value.tolist() == [-1, -np.inf, 0, 0]
    assert careful.policy.tolist() == [[0, 1], [0, 0], [1, 0], [0, 0]]
    assert bold.log_z[0] == approx(math.log(0.5 + math.exp(-1)))
    assert viable_choices(mdp, "variational", 1.0)[:2].tolist() == [False, True]
    assert viable_choices(mdp, "averaged", 1.0)[:2].tolist() == [True, True]


def test_pruning_goes_on_until_ending_is_certain(rows):
    risky = rows([(0, 0, 0, 1, 0), (0, 1, 1, 0.5, 0), (0, 1, 2, 0.5, 0), (1, 0, 1, 1, 0)], [2])
    assert solve(risky).log_z.tolist() == [-np.inf, -np.inf, 0]
    assert np.isfinite(solve(risky, gamma=0.5).log_z).all()


@pytest.mark.parametrize("horizon", [None, 3])
def test_a_terminal_start(rows, horizon):
    for mdp in (rows(LOOP, {1: 2.0}, start=1), TabularMDP.from_transitions([], [], [], [], [], {1: 2.0})):
        found = solve(mdp, 3.0, horizon=horizon)
        assert (found.log_z[1], found.value[1], found.length[1], found.visits.tolist()) == (6, 2, 0, [0, 1])
        assert optimal(mdp, horizon=horizon).value[1] == 2


def test_no_terminal_state_needs_a_discount_or_a_horizon(rows):
    mdp = rows([(0, 0, 0, 1, 1), (0, 1, 0, 1, 1)])
    for method in (solve, optimal):
        with pytest.raises(InputError, match="no terminal state.*gamma"):
            method(mdp)
    assert solve(mdp, gamma=0.99).log_z[0] == approx(100)
    assert solve(mdp, horizon=7).log_z[0] == approx(7 + 7 * math.log(2))
    assert optimal(mdp, gamma=0.99).value[0] == approx(100)


def test_a_loop_that_pays_has_no_optimum(rows):
    with pytest.raises(DivergenceError, match="loop pays"):
        optimal(rows([(0, 0, 1, 1, 3), (1, 0, 0, 1, -2), (0, 1, 2, 1, 0)], [2]))


def test_auto_mu(rows):
    paying = rows([(0, 0, 1, 1, 3), (1, 0, 0, 1, -2), (0, 1, 2, 1, 50)], [2])
    assert not is_acyclic(paying) and is_acyclic(rows([(0, 0, 1, 1, 0)], [1]))
    assert resolve_mu(paying, 2.0, 1.0, None) == approx(-math.log(2) - 0.1 - 6)
    assert (resolve_mu(paying, 2.0, 0.9, None), resolve_mu(paying, 2.0, 1.0, 5)) == (-math.log(2), 0)


@pytest.mark.parametrize(
    "bad",
    [
        {"beta": -1},
        {"beta": np.nan},
        {"beta": 1e300},
        {"mu": "high"},
        {"gamma": 0},
        {"horizon": 0},
        {"backup": "mean"},
        {"method": "magic"},
        {"tol": 0},
    ],
    ids=str,
)
def test_bad_settings_are_named(grid, bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        solve(grid(2, 2), **bad)


def test_read_only_views_are_accepted(grid):
    mdp = grid(3, 3)
    views = replace(mdp, prob=np.broadcast_to(1.0, 32), reward=np.broadcast_to(-1.0, 32))
    assert_allclose(solve(views).value, solve(mdp).value)
    assert optimal(views).value[0] == -4


def test_progress_is_shown_only_when_asked(grid, capsys, monkeypatch):
    monkeypatch.setattr(solver, "PATIENT_SECONDS", 0)
    solve(grid(3, 3))
    assert not capsys.readouterr().err
    solve(grid(3, 3), progress=True)
    assert "solving" in capsys.readouterr().err


def test_beliefs_that_cannot_be_solved_are_refused(gym, monkeypatch):
    lake = gym("FrozenLake-v1")
    for wrong, cause in ((np.ones(16), "summing to 1"), (np.ones(3) / 3, "17 probabilities"), (0, "by state")):
        with pytest.raises(InputError, match=cause):
            belief_log_z(lake, wrong)
    with pytest.raises(InputError, match="set a horizon"):
        belief_log_z(lake, lake.start, horizon=None)
    monkeypatch.setattr(belief, "MAX_TREE", 10_000)
    with pytest.raises(InputError, match="horizon of at most"):
        belief_log_z(lake, lake.start, horizon=50)


def test_equal_beliefs_are_expanded_once(gym):
    cliff = gym("CliffWalking-v1")
    assert belief_log_z(cliff, cliff.start, horizon=40) == approx(solve(cliff, 1.0, -2.0, horizon=40).log_z[36])


def test_importing_the_oracle_loads_neither_numba_nor_torch():
    code = "import sys, zdeep.exact, zdeep.formats.table; print({'numba', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
