import itertools
import math

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env as gymnasium_check
from scipy.special import logsumexp

import zdeep
from zdeep.core.ensemble import Ensemble
from zdeep.envs import Fleet, Hanoi, Hypergrid, Ising, Lattice, Maze, Puzzle, Tree
from zdeep.protocol.listing import list_states
from zdeep.protocol.wrappers import Horizon, Prior


def at_start(guide):
    return float(guide.listing.mdp.start @ np.nan_to_num(guide.solution.log_z))


@pytest.mark.parametrize(
    "env", [Maze(), Maze(slip=0.2, moves=8), Tree(), Lattice(3, 4), Hypergrid(2, 8), Ising(4), Puzzle(3), Hanoi(3)]
)
def test_each_keeps_the_protocol(env):
    assert zdeep.check_env(env) is None


@pytest.mark.parametrize("name", ["Maze", "Tree", "Lattice", "Hypergrid", "Ising", "Puzzle", "Hanoi"])
def test_each_passes_gymnasiums_checker(name):
    env = gymnasium.make(f"zdeep/{name}-v0")
    gymnasium_check(env.unwrapped)
    assert env.reset(seed=0)[0] in env.observation_space


def test_the_gymnasium_maze_takes_the_same_arguments():
    env = gymnasium.make("zdeep/Maze-v0", size=5, loops=1, starts="fixed")
    assert env.reset(seed=0)[0].tolist() == [1, 1]
    steps = [env.step(action) for action in (1, 1, 2, 2)]
    assert [step[1:3] for step in steps] == [(-1, False)] * 3 + [(-1, True)]


@pytest.mark.parametrize(("beta", "mu"), [(0, 0), (1, -0.5), (30, 0.2)])
def test_the_tree_has_the_papers_closed_form(oracle_of, beta, mu):
    expected = math.log(3 * math.exp(beta + 2 * mu) + math.exp(2 * mu))
    assert at_start(oracle_of(Tree(), beta=beta, mu=mu)) == pytest.approx(expected)


@pytest.mark.parametrize("env", [Lattice(3, 4), Lattice(1, 3), Hypergrid(2, 16), Hypergrid(3, 6, 0.01), Ising(4)])
def test_closed_forms_equal_the_tabular_oracle(oracle_of, env):
    guide = oracle_of(env, beta=0.7, mu=-0.2)
    assert env.closed_form(Ensemble(0.7, -0.2)) == pytest.approx(at_start(guide), abs=1e-9)
    assert env.n_states == guide.listing.mdp.n_states


@pytest.mark.parametrize(
    ("env", "beta", "log_z"),
    [
        (Lattice(8, 15), 1, 234.618217),
        (Hypergrid(2, 16, 0.1), 1, 4.1836),
        (Hypergrid(4, 20, 0.001), 1, 8.6433),
        (Ising(16), 0.4407, 232.603574),
        (Ising(32), 0.2, 750.779509),
        (Ising(32), 0.55, 1115.056496),
    ],
)
def test_known_values(env, beta, log_z):
    assert env.closed_form(Ensemble(beta, 0.0)) == pytest.approx(log_z, abs=5e-5)


@pytest.mark.parametrize("seed", range(3))
def test_a_spin_glass_equals_the_sum_over_configurations(oracle_of, tmp_path, seed):
    rng = np.random.default_rng(seed)
    bonds = [(i, i + 1, rng.normal()) for i in range(9) if i % 3 < 2] + [(i, i + 3, rng.normal()) for i in range(6)]
    (path := tmp_path / "couplings.txt").write_text("".join(f"{i} {j} {coupling}\n" for i, j, coupling in bonds))
    energies = [sum(c * s[i] * s[j] for i, j, c in bonds) for s in itertools.product([-1, 1], repeat=9)]
    env, expected = Ising(file=path), logsumexp(1.3 * np.array(energies))
    assert env.closed_form(Ensemble(1.3, 0.0)) == pytest.approx(expected)
    assert at_start(oracle_of(env, beta=1.3, mu=0)) == pytest.approx(expected)


@pytest.mark.parametrize("glass", [False, True])
def test_ising_features_lose_nothing(oracle_of, glass):
    """States that look alike have one log Z, and one policy in the order of the network's outputs."""
    torch.manual_seed(0)
    env = Ising(couplings=(torch.randn(4, 3), torch.randn(3, 4))) if glass else Ising(4)
    guide = oracle_of(env, beta=0.5, mu=0)
    states = guide.listing.states[~env.terminal(guide.listing.states)]
    log_z_sa = guide.log_z_sa(states, None).gather(1, env.action_order(states))
    looks, group = (env.features(states) + 0.0).round(decimals=3).unique(dim=0, return_inverse=True)
    assert len(looks) < 0.6 * len(states)
    assert torch.allclose(torch.zeros(len(looks), 2).double().index_put_((group,), log_z_sa)[group], log_z_sa)


@pytest.mark.parametrize("discs", [1, 3, 5])
def test_hanoi_takes_the_known_number_of_moves(discs):
    mdp = list_states(Hanoi(discs)).mdp
    assert zdeep.exact.optimal(mdp).value @ mdp.start == -(2**discs - 1)


def test_the_blank_moves_up_right_down_left():
    puzzle, state = Puzzle(3), torch.tensor([[1, 2, 3, 4, 0, 5, 6, 7, 8]]).repeat(4, 1)
    assert puzzle.step(state, torch.arange(4), None)[0].argmin(1).tolist() == [1, 5, 7, 3]
    assert puzzle.legal(torch.arange(9)[None]).tolist() == [[False, True, True, False]]


def test_the_parity_rule_is_reachability():
    puzzle = Puzzle(2)
    reachable = {tuple(state) for state in list_states(puzzle).states.tolist()}
    for tiles in itertools.permutations(range(4)):
        if tiles in reachable:
            puzzle.refuse_invalid(torch.tensor([tiles]))
        else:
            with pytest.raises(zdeep.InputError, match="unsolvable"):
                puzzle.refuse_invalid(torch.tensor([tiles]))
    assert len(reachable) == 12


@pytest.mark.parametrize("gamma", [1.0, 0.9])
def test_a_horizon_in_the_state_equals_the_solvers(oracle_of, gamma):
    maze = Maze(size=5, slip=0.3)
    expected = at_start(oracle_of(maze, mu=-1, gamma=gamma, horizon=6))
    assert at_start(oracle_of(Horizon(maze, 6), mu=-1, gamma=gamma)) == pytest.approx(expected)


def test_beta_does_not_scale_the_prior(oracle_of):
    # The root's weights are 1/6, 2/6, 3/6; below it, what is legal shares all the weight.
    expected = math.log(math.exp(3) / 2 + 1 / 2)
    assert at_start(oracle_of(Prior(Tree(), [1, 2, 3]), beta=3, mu=0)) == pytest.approx(expected)


def test_too_many_states_are_refused_before_listing():
    with pytest.raises(zdeep.InputError, match=r"10\^13 states"):
        list_states(Puzzle(4))
    with pytest.raises(zdeep.InputError, match="can be listed"):
        Maze(size=10**6)


@pytest.mark.parametrize("backup", ["variational", "averaged"])
def test_the_fleets_closed_form_and_count_are_the_oracles(oracle_of, backup):
    env = Fleet(3, 2)
    zdeep.check_env(env)
    guide = oracle_of(env, beta=0.7, mu=-0.2, backup=backup)
    assert guide.listing.mdp.n_states == env.n_states
    assert env.closed_form(Ensemble(0.7, -0.2, 1.0, None, backup)) == pytest.approx(at_start(guide))
