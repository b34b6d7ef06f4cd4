import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import zdeep
from zdeep.record import pictures


class Shift(gymnasium.Env):
    """Pays 1 a step, until `length` are over."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self, length):
        self.length = length

    def reset(self, *, seed=None, options=None):
        self.time = 0
        return 0, {}

    def step(self, action):
        self.time += 1
        return 0, 1.0, self.time == self.length, False, {}


class Harvest(gymnasium.Env):
    """Action 0 grows the crop, and action 1 sells it and ends the episode. It is best sold on the last step."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 1.0 + 2 * action, bool(action), False, {}


@pytest.mark.e2e
def test_long_episodes_are_whole_and_a_cut_is_reported(learn):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*were cut")
        assert learn(Shift(1300), steps=1, **{"grade.episodes": 1}).summary["return"] == 1300
        assert learn(gymnasium.wrappers.TimeLimit(Shift(None), 50), steps=1).summary["return"] == 50
    with pytest.warns(zdeep.ZDeepWarning, match="100% of the greedy episodes were cut at 1,000 steps"):
        assert learn(Shift(None), steps=1, **{"grade.episodes": 1}).summary["return"] == 1000


@pytest.mark.e2e
def test_no_limit_is_saved_as_none(learn, tmp_path):
    learn(gymnasium.make("MountainCar-v0", max_episode_steps=-1), steps=1, run_dir=tmp_path, **{"grade.episodes": 0})
    assert len(zdeep.load(tmp_path).sample(1)[0].actions) > 200


@pytest.mark.parametrize("outside", [False, True])
def test_a_time_limit_on_a_built_in_id_is_kept(fit, tmp_path, outside):
    env = gymnasium.make("zdeep/Maze-v0", size=7, max_episode_steps=None if outside else 3)
    agent = fit(gymnasium.wrappers.TimeLimit(env, 3) if outside else env, steps=1, run_dir=tmp_path)
    assert (agent.summary["return"], agent.summary["beta"]) == (-3, 1)
    assert len(zdeep.load(tmp_path).sample(1)[0].actions) == 3
    assert env.unwrapped.native.max_steps > 3


def test_predict_counts_time_for_stable_baselines(learn):
    agent = learn(Harvest(), horizon=4, gamma=1.0, beta=3.0)
    assert evaluate_policy(agent, DummyVecEnv([Harvest] * 2), n_eval_episodes=6, warn=False) == (6, 0)
    actions, state = agent.predict([0, 0], (np.array([3, 3]),), np.array([True, False]))
    assert (actions.tolist(), state[0].tolist()) == ([0, 1], [1, 4])
    assert [agent.predict(0, time=time)[0] for time in (2, 3)] == [0, 1]
    assert learn(Harvest(), steps=1).predict(0)[1] is None


@pytest.mark.e2e
def test_environment_steps_are_a_budget_and_an_axis(learn, fit, Ladder, tmp_path):
    assert learn(Ladder(), env_steps=1000, run_dir=tmp_path).summary["env_steps"] == 896  # rounds of 128
    assert fit(Ladder(), resume=tmp_path, env_steps=1280).summary["env_steps"] == 1280
    with pytest.raises(zdeep.InputError, match="already taken 1280 env_steps"):
        fit(Ladder(), resume=tmp_path, env_steps=1000)
    curve = EventAccumulator(str(tmp_path)).Reload().Scalars("by env steps/training return")
    assert [event.step for event in curve] == list(range(128, 1281, 128))
    assert fit(Ladder(), resume=tmp_path, steps=176).summary["env_steps"] == 1408
    assert 0 <= 1000 - fit("tree", env_steps=1000).summary["env_steps"] < 128


def test_a_picture_plays_no_more_episodes_than_the_grade_may(learn, Ladder, tmp_path, monkeypatch):
    played, real = [], pictures.play
    monkeypatch.setattr(pictures, "play", lambda head, n, *rest: played.append(n) or real(head, n, *rest))
    learn(Ladder(), steps=1, run_dir=tmp_path, **{"grade.episodes": 3})
    assert played == [3]
