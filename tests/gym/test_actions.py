import itertools

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from scipy.special import logsumexp

import zdeep

ONE_STEP = {"beta": 1.0, "gamma": 1.0, "mu": 0.0}


def closeness(obs, action):
    return -np.abs(np.ravel(action) - obs).sum()


def quiz(Quiz, space, pay=closeness):
    return Quiz(spaces.Discrete(2), space, lambda rng: int(rng.integers(2)), pay)


@pytest.mark.parametrize(
    ("space", "values"),
    [
        (spaces.MultiDiscrete([2, 3], start=[0, -1]), [[0, 1], [-1, 0, 1]]),
        (spaces.MultiBinary([2, 2]), [[0, 1]] * 4),
        (spaces.Box(np.float32([-1, 0]), np.float32([1, 2])), [[-1, -0.5, 0, 0.5, 1], [0, 0.5, 1, 1.5, 2]]),
        (spaces.Box(0, 6, (1,), np.int32), [range(7)]),
    ],
)
@pytest.mark.e2e
def test_small_products_are_summed_exactly(learn, Quiz, tmp_path, space, values):
    def pay(obs, action):
        return closeness(obs, action) - 0.5 * np.ptp(action)  # no sum of one term for each dimension

    agent = learn(quiz(Quiz, space, pay), run_dir=tmp_path, **ONE_STEP)
    right = np.array([[pay(obs, np.array(action)) for action in itertools.product(*values)] for obs in (0, 1)])
    assert agent.log_z_sa([0, 1]) == pytest.approx(right, abs=0.05)
    for obs in (0, 1):
        action = zdeep.load(tmp_path).predict(obs)[0]
        assert action in space
        assert (action == obs).all()
    assert all(action in space for action in agent.predict([0] * 9, deterministic=False)[0])
    assert agent.sample(1)[0].actions[0] in space


@pytest.mark.e2e
def test_a_large_product_has_a_factor_for_each_dimension(learn, Quiz, tmp_path):
    sizes = [2, 3, 4] * 4
    env = quiz(Quiz, spaces.MultiDiscrete(sizes))
    agent = learn(env, run_dir=tmp_path, **ONE_STEP | {"grade.samples": 8, "steps": 480})
    right = [sum(logsumexp(-np.abs(np.arange(n) - obs)) for n in sizes) for obs in (0, 1)]
    assert agent.log_z([0, 1]) == pytest.approx(right, abs=0.1)
    assert agent.summary["earned"]["log_z"] == pytest.approx(np.mean(right), abs=1.0)
    assert agent.predict([0, 1])[0].tolist() == [[0] * 12, [1] * 12]
    assert agent.policy(0)[0] == pytest.approx([1 / (1 + np.exp(-1)), 1 / (1 + np.e), 0, 0], abs=0.02)
    assert agent.sample(2)[0].actions.shape == (1, 12)
    assert zdeep.fit(env, resume=tmp_path, steps=496, verbose=False).summary["steps"] == 496
    assert learn(env, steps=1).summary["mu"] == pytest.approx(-4 * np.log(24))


@pytest.mark.e2e
def test_factors_take_masks_a_horizon_and_export(learn, Quiz, tmp_path):
    env = quiz(Quiz, spaces.MultiBinary(10))
    env.action_masks = [False, True] + [True] * 18
    agent = learn(env, horizon=2, **ONE_STEP)
    assert agent.predict(0, action_masks=env.action_masks)[0].tolist() == [1] + [0] * 9
    assert agent.log_z(0, action_mask=env.action_masks) == pytest.approx(9 * np.log(1 + np.exp(-1)) - 1, abs=0.1)
    agent.export(tmp_path / "agent.pt2")
    program = torch.export.load(tmp_path / "agent.pt2").module()
    policy = program(torch.tensor([0]), torch.tensor([env.action_masks]), torch.tensor([0]))[1]
    assert policy[0].detach() == pytest.approx(agent.policy(0, action_mask=env.action_masks), abs=1e-5)


def test_bins_are_kept_with_the_run(learn, Quiz, tmp_path):
    env = quiz(Quiz, spaces.Box(0, 1, (1,)))
    learn(env, run_dir=tmp_path, steps=1, **{"env.bins": 9})
    assert zdeep.load(tmp_path, env=env).policy(0).shape == (9,)


class Masked(gymnasium.Wrapper):
    def __init__(self, env, forbidden):
        super().__init__(env)
        self.forbidden = forbidden

    def action_masks(self):
        return np.arange(5) != self.forbidden


class Shown(gymnasium.Env):
    """Two steps. The observation forbids action 0; `info` forbids action 1, but only after a step."""

    observation_space = spaces.Dict(action_mask=spaces.MultiBinary(5), time=spaces.Discrete(3))
    action_space = spaces.Discrete(5)

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return {"action_mask": np.arange(5) != 0, "time": 0}, {}

    def step(self, action):
        self.time += 1
        obs = {"action_mask": np.arange(5) != 0, "time": self.time}
        return obs, 0.0, self.time == 2, False, {"action_mask": np.arange(5) != 1}


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.e2e
def test_every_mask_counts(learn, vector):
    def make():
        return Masked(Masked(Shown(), 2), 3)

    agent = learn(gymnasium.vector.SyncVectorEnv([make] * 4) if vector else make(), **ONE_STEP)
    plans = {tuple(path.actions) for path in agent.sample(100)}
    assert plans == {(1, 4), (4, 4)}
    assert agent.summary["log_z"] == pytest.approx(np.log(len(plans)), abs=0.05)
    with pytest.warns(zdeep.ZDeepWarning, match="pass action_mask"):
        assert agent.policy(Shown().reset()[0])[0] == 0


def test_a_mask_that_the_first_steps_missed_stops_the_run(learn, Ladder):
    class Late(Ladder):
        steps = 0

        def step(self, action):
            self.steps += 1
            return *super().step(action)[:4], {"action_mask": [1, 0]} if self.steps > 1500 else {}

    with pytest.raises(zdeep.InputError, match="a.* mask has appeared"):
        learn(Late, **{"learn.envs": 1, "learn.unroll": 400})


def test_predict_reads_an_observations_mask_for_each_dimension(learn, Quiz):
    shown = {"action_mask": np.int8([0, 1, 0, 0, 1])}
    space = spaces.Dict(action_mask=spaces.MultiBinary(5))
    agent = learn(Quiz(space, spaces.MultiDiscrete([2, 3]), lambda rng: shown, lambda obs, action: 0), steps=1)
    assert agent.predict(shown, deterministic=False)[0].tolist() == [1, 2]
