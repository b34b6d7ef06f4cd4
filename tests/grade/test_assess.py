"""`zdeep.assess`, and what an agent says of a given start or path."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from gymnasium import spaces

import zdeep

N = 24


class Word(zdeep.Env):
    """Write N letters, 1 or 2; 0 is a blank. Only the word `secret` pays."""

    observation_space, n_actions, acyclic = spaces.MultiDiscrete([3] * N), 2, True
    secret = torch.randint(1, 3, (N,), generator=torch.Generator().manual_seed(0))

    def __init__(self, prize=0.0):
        self.prize = prize

    def start(self, n, generator):
        return torch.zeros(n, N, dtype=torch.long)

    def step(self, state, letter, generator):
        place = (state > 0).sum(1, keepdim=True).clamp(max=N - 1)
        return state.scatter(1, place, letter[:, None] + 1), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, -1] > 0

    def final_reward(self, state):
        return self.prize * (state == self.secret).all(1)


def blanks(state):
    """The exact log Z without a prize."""
    assert (state[:, -1] == 0).all()
    return math.log(2) * (state == 0).sum(1).numpy()


def written(word):
    return word * torch.ones(N, N).tril(-1).long(), word - 1


def assess(env, function, **keys):
    return zdeep.assess(env, function, grade={"samples": 256, "max_states": 0}, **keys)


def test_any_function_gets_the_grade_of_a_run(fit):
    grade = assess(Word(), blanks)
    assert (grade["verdict"]["word"], grade["eubo"]) == ("close", None)
    assert grade["verdict"]["low"] <= N * math.log(2) <= grade["verdict"]["high"]
    assert set(grade) - {"eubo"} <= set(fit("tree", steps=1).summary)
    assert assess(Word(), blanks) == grade
    with pytest.warns(zdeep.ZDeepWarning, match="off"):
        assert assess(Word(), lambda state: blanks(state) + 1)["verdict"]["word"] == "off"


def test_an_agents_own_function_gets_the_oracles_numbers(fit):
    agent = fit("maze", steps=20, head="state", horizon=6, **{"env.size": 5})
    grade = zdeep.assess("maze", lambda s: agent.log_z(s[:, :2], time=s[:, 2]), horizon=6, **{"env.size": 5})
    assert grade["oracle"] == pytest.approx(agent.summary["oracle"], abs=1e-4)


def test_exact_paths_see_a_mode_that_sampling_misses():
    words = torch.randint(1, 3, (5, N), generator=torch.Generator().manual_seed(1))
    right = assess(Word(), blanks, paths=[written(word) for word in words])
    assert (right["verdict"]["word"], right["eubo"]["log_z"]) == ("close", pytest.approx(N * math.log(2)))
    assert assess(Word(prize=50), blanks)["verdict"]["word"] == "close"
    missed = assess(Word(prize=50), blanks, paths=[written(Word.secret)] * 2)
    assert missed["eubo"]["log_z"] == pytest.approx(50 + (N - 1) * math.log(2))
    assert missed["verdict"]["word"] == "unchecked"
    assert "miss a mode" in missed["verdict"]["reasons"][0]


STATES, LETTERS = written(Word.secret)


@pytest.mark.parametrize(
    ("function", "keys", "cause"),
    [
        (3.0, {}, "must be a function"),
        (lambda state: state.float(), {}, "shape"),
        (lambda state: blanks(state) * math.nan, {}, "nan at the state"),
        (blanks, {"steps": 5}, "takes no steps"),
        (blanks, {"paths": [(STATES[:3], LETTERS[:3])] * 2}, "stops before"),
        (blanks, {"paths": [(STATES, LETTERS), (STATES, 1 - LETTERS)]}, r"paths\[1\] does not go"),
        (blanks, {"paths": [(STATES, LETTERS)] * 2, "gamma": 0.9}, "gamma=1"),
    ],
)
def test_bad_input_is_named(function, keys, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        assess(Word(), function, **keys)


@pytest.mark.parametrize("horizon", [None, 4])
def test_estimates_and_samples_begin_at_a_given_start(fit, horizon):
    agent = fit(zdeep.envs.Lattice(2, 3), steps=2, mu=0, horizon=horizon)
    time = 2 if horizon else 0
    assert agent.estimate(256, start=[1, 1], time=time).log_z == pytest.approx(math.log(4 if horizon else 6))
    assert agent.estimate(16, start=[3, 3]).log_z == 0
    for path in agent.sample(3, start=[1, 1], time=time):
        assert (path.observations[0].tolist(), len(path.actions)) == ([1, 1], 2 if horizon else 4)
        log_prob = agent.log_prob(path.observations, path.actions, time=time)
        assert log_prob.sum() == pytest.approx(-path.log_weight, abs=1e-5)
    assert agent.log_prob([[3, 0], [3, 0]], [0, 1]).tolist() == [-math.inf, 0]
    for call in (lambda: agent.sample(1, start=[[0, 0]] * 2), lambda: agent.log_prob([[0, 0]], [2])):
        with pytest.raises(zdeep.InputError):
            call()


def test_an_environment_that_is_only_played_has_log_prob_but_no_start(fit):
    agent = fit("Blackjack-v1", steps=1)
    (path,) = agent.sample(1, seed=0)
    policy = agent.policy(tuple(path.observations[0].tolist()))
    assert np.exp(agent.log_prob(path.observations, path.actions)[0]) == pytest.approx(policy[path.actions[0]])
    with pytest.raises(zdeep.InputError, match="step from any state"):
        agent.sample(1, start=(12, 3, 0))


@pytest.mark.e2e
def test_the_example_grades_another_librarys_network(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "assess_dqn.py"), run_name="__main__")
    assert "the verdict is close" in capsys.readouterr().out
