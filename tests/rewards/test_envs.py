import itertools

import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy import special

import zdeep
from zdeep import InputError, ZDeepWarning, fit_rewards, log_likelihood
from zdeep.api.agent import model_of
from zdeep.protocol.table import Table


class Bits(zdeep.Env):
    """Strings of n bits, with 2 where unset. A 1 costs 0.2, and a last bit of 1 pays 0.5."""

    acyclic, n_actions = True, 2

    def __init__(self, n):
        self.n, self.observation_space = n, spaces.MultiDiscrete([3] * n)

    def start(self, n, generator):
        return torch.full((n, self.n), 2)

    def step(self, state, action, generator):
        return torch.where(torch.arange(self.n) == (state < 2).sum(1, True), action[:, None], state), -0.2 * action

    def terminal(self, state):
        return state[:, -1] < 2

    def final_reward(self, state):
        return 0.5 * state[:, -1]


def repeats(state, action):
    return state.gather(1, ((state < 2).sum(1, True) - 1).clamp(min=0))[:, 0] == action


FEATURES = {"one": lambda state, action: action, "repeat": repeats}
WORDS = np.array(list(itertools.product([0, 1], repeat=5)))
TOTALS = np.column_stack([WORDS.sum(1), (np.diff(WORDS) == 0).sum(1)])
OWN = -0.2 * WORDS.sum(1) + 0.5 * WORDS[:, -1]
DRAWN = np.random.default_rng(0).choice(32, 100, p=special.softmax(OWN + TOTALS @ [0.5, 0.8]))


def path_of(word, begin=0, end=5):
    return [np.where(np.arange(5) < t, word, 2) for t in range(begin, end)], word[begin:end]


PATHS = [path_of(WORDS[i]) for i in DRAWN]


def values(by_name):
    return np.array(list(by_name.values()))


def test_a_listed_environment_is_the_logit_over_its_paths():
    fitted = fit_rewards(Bits(5), PATHS, FEATURES, errors="hessian")
    chances = special.softmax(OWN + TOTALS @ values(fitted.coef))
    first = [chances[:16].sum(), chances[16:].sum()]
    assert chances @ TOTALS == pytest.approx(TOTALS[DRAWN].mean(0))
    assert fitted.covariance == pytest.approx(np.linalg.inv(100 * np.cov(TOTALS.T, aweights=chances, bias=True)))
    assert np.exp(fitted.log_prob([path_of(word) for word in WORDS])) == pytest.approx(chances, rel=1e-6)
    assert fitted.policy([2] * 5) == pytest.approx(first)
    assert fitted.visits()[2, 2, 2, 2, 2] == pytest.approx(100 * np.array(first))
    ones = torch.tensor(0.3, requires_grad=True)
    log_likelihood(Bits(5), PATHS, lambda state, action: ones * action).backward()
    expected = TOTALS[DRAWN, 0].sum() - 100 * special.softmax(OWN + 0.3 * TOTALS[:, 0]) @ TOTALS[:, 0]
    assert ones.grad.item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("gamma", "horizon"), [(1.0, None), (0.7, 4), (0.0, None)])
def test_an_environment_with_chance_agrees_with_its_table(world, gamma, horizon):
    made = world(0, True, gamma, horizon)
    functions = {name: lambda s, a, own=own: torch.tensor(own)[s[:, 0], a] for name, own in made.features.items()}
    table = fit_rewards(made.mdp, made.paths, made.features, gamma, horizon=horizon)
    fitted = fit_rewards(Table(made.mdp), made.paths, functions, gamma, horizon=horizon)
    assert fitted.coef == pytest.approx(table.coef)
    assert fitted.stderr == pytest.approx(table.stderr)
    assert fitted.policy([1, 4], time=2) == pytest.approx(table.policy([1, 4], time=2))
    if gamma:
        assert fitted.visits()[3,] == pytest.approx(table.visits()[3])
        with pytest.raises(InputError, match="fitted only without chance and without a discount"):
            fit_rewards(Table(made.mdp), made.paths, functions, gamma, horizon=horizon, max_states=3)


def test_gamma_0_needs_no_list():
    word = np.array([1, 1, 1, 0] * 15)
    states = [np.where(np.arange(60) < t, word, 2) for t in range(60)]
    fitted = fit_rewards(Bits(60), [(states, word)], {"one": FEATURES["one"]}, 0, "hessian")
    assert fitted.coef["one"] == pytest.approx(np.log(3) + 0.2)


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.e2e
def test_a_network_and_weights_find_the_exact_maximum(horizon):
    spans = [(0, horizon or 5), (0, 2), (1, 5)]  # whole, cut short, and begun late
    paths = [path_of(WORDS[i], *spans[row % 3]) for row, i in enumerate(DRAWN)]
    exact = fit_rewards(Bits(5), paths, FEATURES, horizon=horizon)
    fitted = fit_rewards(Bits(5), paths, FEATURES, horizon=horizon, max_states=0, steps=60)
    verdict = fitted.verdict
    assert verdict["word"] == "close"
    assert 0 < verdict["sampling_error"] <= 0.2
    assert np.abs((values(fitted.coef) - values(exact.coef)) / values(exact.stderr)).max() < 0.5
    assert fitted.stderr == pytest.approx(exact.stderr, rel=0.1)
    assert abs(fitted.log_likelihood - exact.log_likelihood) < verdict["high"] - verdict["low"] < 3
    assert fitted.log_prob() == pytest.approx(exact.log_prob(), abs=0.2)
    assert fitted.policy([1, 2, 2, 2, 2], time=1) == pytest.approx(exact.policy([1, 2, 2, 2, 2], time=1), abs=0.1)
    assert fitted.visits()[1, 1, 2, 2, 2] == pytest.approx(exact.visits()[1, 1, 2, 2, 2], abs=2)


@pytest.mark.e2e
def test_a_network_on_a_problem_with_cycles(world):
    made = world(0, False, 1.0, n_paths=60)
    functions = {name: lambda s, a, own=own: torch.tensor(own)[s[:, 0], a] for name, own in made.features.items()}
    exact = fit_rewards(made.mdp, made.paths, made.features)
    fitted = fit_rewards(Table(made.mdp), made.paths, functions, max_states=0, steps=40)
    assert np.abs((values(fitted.coef) - values(exact.coef)) / values(exact.stderr)).max() < 0.5


def test_a_step_that_overshoots_is_taken_back(monkeypatch):
    """Among 16 actions, Newton's first step for a favoured one is 11 nats long, where 3.6 are right."""
    monkeypatch.setattr("zdeep.rewards.trust.LONGEST_STEP", np.inf)
    state, action = np.indices((3, 16)).reshape(2, -1)
    env = Table(zdeep.TabularMDP.from_transitions(state, action, state + 1, 1, 0, [3]))
    actions = np.where(np.arange(30) % 10 < 7, 0, 1).reshape(10, 3)
    paths = [(range(3), own) for own in actions]
    fitted = fit_rewards(env, paths, {"first": lambda s, a: a == 0}, errors="hessian", max_states=0, steps=30)
    assert abs(fitted.coef["first"] - np.log(15 * 7 / 3)) < 0.5 * fitted.stderr["first"]


def test_a_mode_that_the_network_has_missed_is_not_called_close(monkeypatch):
    """The network is made blind to a first bit of 1. Its weights are even, and only the paths show the fault."""

    def blind(state, beta, **_):
        return torch.stack([0 * beta, -50.0 * (state[:, 0] == 2)], 1)

    def blinded(agent):
        (model := model_of(agent)).head.log_z_sa = blind
        return model

    monkeypatch.setattr("zdeep.rewards.episodes.model_of", blinded)
    with pytest.warns(ZDeepWarning, match=r"unchecked; .* the network all but rules out \d+% of the observed paths"):
        fit_rewards(Bits(5), PATHS, FEATURES, max_states=0, steps=1)


def test_too_few_episodes_are_not_called_close(monkeypatch):
    monkeypatch.setattr("zdeep.rewards.sampled.EPISODES", 100)
    monkeypatch.setattr("zdeep.rewards.sampled.MOST_PLAYED", 0)
    with pytest.warns(ZDeepWarning, match="the fit is off; the coefficients' sampling error is"):
        assert fit_rewards(Bits(5), PATHS, FEATURES, max_states=0, steps=1).verdict["word"] == "off"


@pytest.mark.parametrize(
    ("path", "features", "message"),
    [
        (([[2] * 5, [1, 2, 2, 2, 2]], [0]), FEATURES, r"path 1, step 0: action 0 does not lead from state \[2, 2, 2"),
        (([[2] * 5], [2]), FEATURES, "path 1, step 0: there is no action 2"),
        (([[1] * 5], [0]), FEATURES, "path 1, step 0: the episode has ended"),
        (([[7] * 5], [0]), FEATURES, "path 1: the observation .* is outside its space"),
        (PATHS[1], {"all": lambda state, action: state}, r"'all' must give one number for each of its 62 rows"),
        (PATHS[1], {"table": np.ones((3, 2))}, "'table' must be a function"),
    ],
)
def test_what_cannot_be_fitted_is_named(path, features, message):
    with pytest.raises(InputError, match=message):
        fit_rewards(Bits(5), [PATHS[0], path], features)


def test_the_differentiable_likelihood_needs_a_list():
    with pytest.raises(InputError, match="log_likelihood is exact, and the environment has more than max_states=9"):
        log_likelihood(Bits(5), PATHS, FEATURES["one"], max_states=9)
