import gymnasium
import numpy as np
import pytest
from gymnasium import spaces


class Ladder(gymnasium.Env):
    """Rungs 0 to 4, from rung 2. Stepping off the bottom pays 0.1, off the top `top`, and any other step -0.1."""

    observation_space, action_space = spaces.Discrete(5), spaces.Discrete(2)

    def __init__(self, top=0.5):
        self.top, self.rung = top, 2

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rung = 2
        return self.rung, {}

    def step(self, action):
        self.rung += 1 if action else -1
        return self.rung, {0: 0.1, 4: self.top}.get(self.rung, -0.1), self.rung in (0, 4), False, {}

    @staticmethod
    def log_z(top=0.5):
        """Of rungs 1 to 3, at the default beta, mu and gamma."""
        values, paid = np.zeros(5), np.array([0.1, -0.1, -0.1, -0.1, top])
        for _ in range(500):
            x = 10 * paid - np.log(2) + 0.99 * values
            values[1:4] = np.logaddexp(x[:3], x[2:])
        return values[1:4]


class Quiz(gymnasium.Env):
    """One step: `ask(rng)` gives an observation, and `pay(observation, action)` the reward."""

    def __init__(self, observation_space, action_space, ask, pay):
        self.observation_space, self.action_space, self.ask, self.pay = observation_space, action_space, ask, pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.obs = self.ask(self.np_random)
        return self.obs, {}

    def step(self, action):
        assert action in self.action_space
        return self.obs, float(self.pay(self.obs, action)), True, False, {}


@pytest.fixture(name="Ladder")
def ladder():
    return Ladder


@pytest.fixture(name="Quiz")
def quiz():
    return Quiz


@pytest.fixture
def learn(fit, monkeypatch):
    """A short run, in small rounds, after the short trial that a slow simulator gets."""
    monkeypatch.setattr("zdeep.gym.trial.SECONDS", 0)
    small = {"steps": 240, "net": "tiny", "learn.unroll": 8, "learn.replayed": 512, "grade.samples": 0}
    small["learn.batch"] = 128
    return lambda env, **keys: fit(env, **small | keys)
