import math

import pytest
import torch
from gymnasium import spaces

import zdeep
from zdeep.protocol.problem import Problem, members


class Line(zdeep.Env):
    observation_space, n_actions = spaces.Discrete(5), 2

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step(self, state, action, generator):
        return (state + action[:, None]).clamp(max=4), -torch.ones(len(state))

    def terminal(self, state):
        return state[:, 0] == 4


def coin(state, generator=None):
    return torch.randint(2, state.shape, generator=generator)


def staying(prob):
    def outcomes(self, state):
        landed = state[:, None, None].expand(-1, 2, 1, 1)
        return zdeep.Outcomes(landed, torch.full((len(state), 2, 1), prob), -torch.ones(len(state), 2, 1))

    return outcomes


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"n_actions": None}, "n_actions"),
        ({"__init__": lambda self: setattr(self, "start", (0, 0))}, "defines 'start'"),
        ({"terminal": zdeep.Env.terminal}, "does not define terminal"),
        ({"start": lambda self, n, g: torch.zeros(n, 1)}, "dtype"),
        ({"start": lambda self, n, g: torch.zeros(n, dtype=torch.long)}, r"has shape \[61\]"),
        ({"start": lambda self, n, g: torch.full((n, 1), 4)}, "terminal"),
        ({"step": lambda self, s, a, g: s}, r"return \(next_state, reward\)"),
        ({"step": lambda self, s, a, g: (s + 7, a * 0.0)}, "outside observation_space"),
        ({"step": lambda self, s, a, g: (s.add_(1), a * 0.0)}, "in place"),
        ({"step": lambda self, s, a, g: (s, a / 0.0)}, "reward holds NaN"),
        ({"step": lambda self, s, a, g: (coin(s), a * 0.0)}, "from the generator"),
        ({"step": lambda self, s, a, g: (coin(s, g), a * 0.0)}, "deterministic = False"),
        ({"step": lambda self, s, a, g: 1 / 0}, "step raised ZeroDivisionError"),
        ({"legal": lambda self, s: torch.ones(len(s), 2)}, "legal has dtype"),
        ({"outcomes": staying(0.5)}, "sum to 1"),
        ({"outcomes": staying(1.0)}, "outcomes does not list"),
    ],
)
def test_the_fault_is_named(changes, cause):
    zdeep.check_env(Line())
    with pytest.raises(zdeep.InputError, match=cause):
        zdeep.check_env(type("Broken", (Line,), changes)())


def test_no_name_but_envs_own_is_taken(fit):
    taken = dict.fromkeys([*(members(Problem) - members(zdeep.Env)), "inner", "_features", "_live_states"], "mine")
    env = type("Crowded", (Line,), taken)()
    agent = fit(env, mu=-1, steps=300)
    assert agent.env is env
    assert agent.log_z(3) == pytest.approx(-2 - math.log1p(-math.exp(-2)), abs=0.01)


def test_a_subclass_of_a_built_in_problem_is_told_of_a_clash():
    with pytest.raises(zdeep.InputError, match="defines 'parallel'"):
        zdeep.check_env(type("Mine", (zdeep.envs.Maze,), {"parallel": True})())
