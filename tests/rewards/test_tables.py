import numpy as np
import pytest
import torch
from torch.autograd.functional import hessian, jacobian

import zdeep
from zdeep import InputError, TabularMDP, ZDeepError, ZDeepWarning, fit_rewards, log_likelihood

KINDS = [(False, 1.0, None), (True, 1.0, None), (True, 0.7, None), (True, 0.0, None), (True, 1.0, 4), (False, 0.9, 3)]


def values(by_name):
    return np.array(list(by_name.values()))


@pytest.mark.parametrize(("chance", "gamma", "horizon"), KINDS)
def test_the_maximum_and_all_three_errors_are_those_of_autograd(world, chance, gamma, horizon):
    made = world(0, chance, gamma, horizon, n_paths=150)
    fits = {
        errors: fit_rewards(made.mdp, made.paths, made.features, gamma, errors, horizon=horizon)
        for errors in ("robust", "bhhh", "hessian")
    }
    fitted = fits["robust"]
    coef = torch.tensor(values(fitted.coef))
    scores = jacobian(made.log_prob, coef, vectorize=True, strategy="forward-mode")
    inverse = -hessian(lambda at: made.log_prob(at).sum(), coef).inverse()
    by_path = torch.zeros(150, 3, dtype=torch.float64).index_add(0, made.path, scores)
    assert scores.sum(0).abs().max() < 1e-3
    assert fitted.log_likelihood == pytest.approx(float(made.log_prob(coef).sum()))
    assert fitted.log_prob() == pytest.approx(np.bincount(made.path, made.log_prob(coef)), abs=1e-6)
    assert fitted.covariance == pytest.approx((inverse @ by_path.T @ by_path @ inverse).numpy(), rel=1e-4, abs=1e-6)
    assert values(fits["hessian"].stderr) == pytest.approx(inverse.diag().sqrt().numpy(), rel=1e-4)
    assert values(fits["bhhh"].stderr) == pytest.approx((scores.T @ scores).inverse().diag().sqrt().numpy(), rel=1e-4)
    time = 2 if horizon else 0
    assert fitted.policy(time=time)[:-1] == pytest.approx(made.log_policy(coef)[time, :-1].exp().numpy(), abs=1e-6)
    assert fitted.verdict["word"] == "close"


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize(("chance", "gamma", "horizon"), KINDS)
def test_a_modules_gradient_agrees_with_finite_differences(world, seed, chance, gamma, horizon):
    made = world(seed, chance, gamma, horizon)
    torch.manual_seed(seed)
    net = torch.nn.Sequential(torch.nn.Embedding(7, 2), torch.nn.Tanh(), torch.nn.Linear(2, 3)).double()

    def likelihood():
        def reward(state, action):
            return 0.3 * net(state[:, 0])[torch.arange(len(action)), action] - 1.6

        return log_likelihood(made.mdp, made.paths, reward, gamma, horizon=horizon)

    likelihood().backward()
    for weight in net.parameters():
        direction, sides = torch.randn_like(weight), []
        for shift in (1e-5, -2e-5):
            weight.data += shift * direction
            sides.append(likelihood().item())
        weight.data += 1e-5 * direction
        assert (weight.grad * direction).sum().item() == pytest.approx((sides[0] - sides[1]) / 2e-5, abs=1e-5)


def test_a_reward_may_be_a_tensor(world):
    made = world(0, True, 0.7)
    reward = torch.tensor(np.tensordot(made.truth, values(made.features), 1))
    found = log_likelihood(made.mdp, made.paths, reward, 0.7)
    assert found.item() == pytest.approx(made.log_prob(made.truth).sum().item())
    with pytest.raises(InputError, match=r"a tensor of shape \(7, 3\), not shape \(3, 7\)"):
        log_likelihood(made.mdp, made.paths, reward.T, 0.7)
    with pytest.raises(zdeep.DivergenceError):
        log_likelihood(made.mdp, made.paths, reward + 9)


@pytest.mark.parametrize(("gamma", "horizon"), [(1.0, None), (0.0, None), (0.7, 4)])
def test_visits_follow_each_path_to_its_end_or_for_its_length(world, gamma, horizon):
    made = world(0, True, gamma, horizon)
    fitted, expected = fit_rewards(made.mdp, made.paths, made.features, gamma, horizon=horizon), np.zeros((7, 3))
    policy = made.log_policy(values(fitted.coef)).exp().numpy() * (np.arange(7) < 6)[:, None]
    for states, actions in made.paths:
        here = np.eye(7)[states[0]]
        for time in range((horizon or 400) if states[-1] == 6 else len(actions)):
            expected += (flow := here[:, None] * policy[time if horizon else 0])
            here = np.tensordot(flow, made.P)
    assert fitted.visits() == pytest.approx(expected, abs=1e-5)


def test_rusts_buses_give_his_table(data):
    state, action, more = np.indices((90, 2, 3)).reshape(3, -1)
    chances = np.array([1682, 2555, 55])[more] / 4292
    mdp = TabularMDP.from_transitions(state, action, (state * (1 - action) + more).clip(max=89), chances, 0)
    rows = np.loadtxt(data / "choices" / "bus_group4.csv", int, delimiter=",", skiprows=1)
    paths = [rows[(rows[:, 0] == bus) & (rows[:, 1] > 0), 2:].T for bus in np.unique(rows[:, 0])]
    features = {"RC": np.tile([0, -1], (90, 1)), "theta": np.outer(np.arange(90), [-0.001, 0])}
    fitted = fit_rewards(mdp, paths, features, 0.9999, "bhhh")
    assert values(fitted.coef) == pytest.approx([10.0750, 2.2930], abs=2e-4)  # Rust (1987), Table IX
    assert values(fitted.stderr) == pytest.approx([1.582, 0.639], abs=1e-3)
    assert fitted.log_likelihood == pytest.approx(-163.584, abs=1e-3)


def coin(heads, tails):
    """One choice, whose log odds have a closed form."""
    mdp = TabularMDP.from_transitions(
        [0, 0], [0, 1], 1, 1, [0, 0.5], [1], state_labels=["toss", "end"], action_labels=["tails", "heads"]
    )
    return mdp, [(["toss"], ["heads"])] * heads + [([0, 1], [0])] * tails


HEADS = np.array([[0, 1.0], [0, 0]])


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_log_odds_in_any_unit_beside_the_problems_own_reward(unit):
    fitted = fit_rewards(*coin(30, 10), {"heads": unit * HEADS})
    assert fitted.coef["heads"] * unit == pytest.approx(np.log(3) - 0.5)
    assert fitted.stderr["heads"] * unit == pytest.approx(np.sqrt(1 / 30 + 1 / 10))
    assert fitted.policy("toss") == pytest.approx([0.25, 0.75])


def test_the_printed_table_and_a_fixed_coefficient():
    fitted = fit_rewards(*coin(30, 10), {"heads": HEADS, "held": HEADS}, fixed={"held": -0.5})
    lines = [" ".join(line.split()) for line in str(fitted).splitlines()]
    assert lines[0] == "40 paths, 40 choices; log-likelihood -22.4934; robust standard errors"
    assert lines[3:5] == ["heads 1.09861 0.3651 3.01 0.003 0.3829 1.814", "held -0.500000 fixed"]


def test_a_changed_table_keeps_the_coefficients():
    fitted = fit_rewards(*coin(30, 10), {"heads": HEADS})
    doubled = fitted.on(coin(0, 0)[0], {"heads": 2 * HEADS})
    odds = 9 * np.exp(-0.5)
    assert doubled.visits()[0] == pytest.approx([40 / (1 + odds), 40 * odds / (1 + odds)])
    with pytest.raises(InputError, match="must be those that were fitted: heads"):
        fitted.on(coin(0, 0)[0], {"tails": HEADS})


def test_one_long_path_has_no_robust_error():
    mdp = TabularMDP.from_transitions([0, 0], [0, 1], 0, 1, 0, [])
    with pytest.warns(ZDeepWarning, match="too few or too alike for errors='robust'"):
        fitted = fit_rewards(mdp, [([0] * 40, [1] * 30 + [0] * 10)], {"heads": [[0, 1]]}, 0.9999)
    assert (fitted.coef["heads"], fitted.stderr["heads"]) == pytest.approx((np.log(3), np.sqrt(1 / 30 + 1 / 10)))
    assert fitted.visits()[0] == pytest.approx([10, 30])


LINE = TabularMDP.from_transitions([0, 0, 1, 1, 0], [0, 1, 0, 1, 2], [1, 1, 2, 2, 3], 1, 0, [2])  # 3 is a dead end
FIRST, SECOND = np.outer([1, 0, 0, 0], [0, 1, 0]), np.outer([0, 1, 0, 0], [0, 1, 0])
MIXED = [([0, 1], [0, 1]), ([0, 1], [1, 1]), ([0, 1], [0, 1])]


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (([0, 1], [0, 2]), "path 3, step 1: state 1 has no action 2"),
        (([0, 2], [0]), "path 3, step 0: action 0 does not lead from state 0 to 2"),
        (([0, 9], [0, 0]), "path 3, step 1: there is no state 9"),
        (([0, 1, 2], [0, 0, 0]), "path 3, step 2: the episode has ended in state 2"),
        (([0], [2]), "path 3, step 0: this choice has probability 0"),
        (([0, 1, 2], [0]), "path 3 has 1 actions, so it needs as many states or one more, not 3"),
        (([], []), "path 3 takes no step"),
        ([0, 1, 2], r"path 3 must be a pair of lists, \(states, actions\)"),
    ],
)
def test_a_path_that_cannot_be_is_named(path, message):
    with pytest.raises(InputError, match=message):
        fit_rewards(LINE, [*MIXED, path], {"first": FIRST})


@pytest.mark.parametrize(
    ("features", "keys", "message"),
    [
        ({"a": FIRST, "b": 3 * FIRST}, {}, "features 'a' and 'b' cannot be told apart"),
        ({"a": FIRST, "step": np.ones((4, 3))}, {}, "'step' has no effect on the observed choices"),
        ({"a": FIRST, "b": SECOND}, {}, "the feature 'b' predicts some choices perfectly: no path could have more"),
        ({"a": FIRST + SECOND, "b": FIRST - SECOND}, {}, "'a' and 'b' together predict some choices perfectly"),
        ({"a": FIRST.T}, {}, r"'a' must have shape \(4, 3\)"),
        ({"a": np.where(FIRST, np.nan, 0)}, {}, "'a' is nan at state 0, action 1"),
        ([FIRST], {}, "features must map each name to an array"),
        ({}, {}, "no coefficient to fit"),
        ({"a": FIRST}, {"gamma": 1.1}, "gamma must be a number from 0 to 1"),
        ({"a": FIRST}, {"errors": "boot"}, "errors must be one of robust, bhhh, hessian"),
        ({"a": FIRST}, {"horizon": 1}, "path 0, step 1: it comes after the horizon"),
        ({"a": FIRST}, {"fixed": {"b": 1}}, "fixed names 'b', which is none of the features"),
        ({"a": FIRST}, {"beta": 2}, "beta: no such setting"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why(features, keys, message):
    with pytest.raises(InputError, match=message):
        fit_rewards(LINE, MIXED, features, **keys)


def test_a_fit_that_stops_short_gives_no_number(monkeypatch):
    monkeypatch.setattr("zdeep.rewards.newton.MOST_STEPS", 1)
    with pytest.raises(ZDeepError, match="did not converge"):
        fit_rewards(*coin(39, 1), {"heads": HEADS})


def test_a_free_cycle_is_refused():
    mdp = TabularMDP.from_transitions(0, [0, 1, 2], [0, 1, 1], 1, 0, [1])
    with pytest.raises(zdeep.DivergenceError, match="no coefficients were found at which Z is finite"):
        fit_rewards(mdp, [([0], [1]), ([0, 0], [0, 2])], {"a": [[0, 1, 0], [0, 0, 0]]})
