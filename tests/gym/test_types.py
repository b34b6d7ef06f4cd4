"""Values that equal Python's own and are of another type: NumPy's numbers, enum members, and infos in a list."""

import enum

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit
from gymnasium.wrappers.vector import DictInfoToList

import zdeep
from zdeep.gym.actions import Actions
from zdeep.gym.vector import Vector
from zdeep.protocol.problem import as_problem

BRIEF = {"steps": 1, "learn.envs": 2, "learn.unroll": 2, "grade.episodes": 2}
Name = enum.StrEnum("Name", ["left"])
Mixed = enum.Enum("Mixed", {"LEFT": "left"}, type=str)
Opaque = enum.Enum("Opaque", ["LEFT"])


class Turns(gymnasium.Env):
    """Only the action that is the number of steps so far is legal, and the second step is the last."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        self.age = 0
        return 0, {"action_mask": np.arange(3) == 0}

    def step(self, action):
        self.age += 1
        return self.age, 0.0, False, self.age == 2, {"action_mask": np.arange(3) == self.age}


class Count(zdeep.Env):
    observation_space, acyclic, deterministic = spaces.Discrete(4), np.True_, np.True_
    n_actions, n_states, max_steps, max_step_reward = np.int32(2), np.int64(4), np.uint8(200), np.float32(0)

    def start(self, n, generator):
        return torch.zeros(n, 1, dtype=torch.long)

    def step(self, state, action, generator):
        return (state + 1).clamp(max=3), torch.zeros(len(state))

    def terminal(self, state):
        return state[:, 0] == 3


@pytest.mark.parametrize("mode", AutoresetMode)
def test_masks_are_read_from_a_list_of_infos(mode):
    players = Vector(DictInfoToList(SyncVectorEnv([Turns] * 2, autoreset_mode=mode)), Actions.numbered(3), True)
    seen = [players.reset_all([0, 1], [0, 1]), *(players.step([0, 1], np.full(2, age)) for age in range(2))]
    assert [slots[1].obs for slots in seen] == [0, 1, 2]
    assert np.array_equal([slots[1].mask for slots in seen], np.eye(3))


def keyed(Quiz, key):
    return Quiz(spaces.Dict({key: spaces.Discrete(2)}), spaces.Discrete(2), lambda _: {key: 1}, lambda *_: 0)


@pytest.mark.parametrize("key", [Name.left, Mixed.LEFT, np.str_("left"), np.int64(3)], ids=repr)
def test_a_run_with_such_keys_opens_again(learn, Quiz, tmp_path, key):
    agent = learn(keyed(Quiz, key), **BRIEF)
    agent.save(tmp_path)
    assert zdeep.load(tmp_path).log_z({key: 1}) == agent.log_z({key: 1})


def test_a_key_that_no_checkpoint_can_hold_is_named(learn, Quiz, tmp_path):
    agent = learn(keyed(Quiz, Opaque.LEFT), **BRIEF)
    with pytest.warns(zdeep.ZDeepWarning, match="holds .*Opaque.*cannot be opened again"):
        agent.save(tmp_path)


def test_narrow_actions_and_a_numpy_time_limit_in_a_vector_environment(learn, Quiz, tmp_path):
    def make():
        quiz = Quiz(spaces.Discrete(2), spaces.Discrete(2, start=5, dtype=np.int32), lambda _: 1, lambda *_: 0)
        (limited := TimeLimit(quiz, 7))._max_episode_steps = np.int16(7)
        return limited

    learn(SyncVectorEnv([make] * 2), **BRIEF).save(tmp_path)
    assert zdeep.load(tmp_path).predict(1)[0] in make().action_space


def test_an_env_may_hold_numpy_numbers(fit, tmp_path):
    agent = fit(Count(), run_dir=tmp_path, steps=1, recipe="standard", **{"grade.samples": 0})
    assert agent.summary["oracle"]["log_z"] == pytest.approx(3 * np.log(2))
    assert zdeep.load(tmp_path, env=Count()).log_z(0) == agent.log_z(0)


def test_a_built_in_problem_may_be_given_a_numpy_number():
    (tree := zdeep.envs.Tree()).max_steps = np.uint8(200)
    assert as_problem(tree).max_steps * 10 == 2000


def test_a_step_limit_that_is_no_whole_number_is_named():
    (env := Count()).max_steps = 1e3
    with pytest.raises(zdeep.InputError, match="needs max_steps, a positive whole number"):
        zdeep.check_env(env)
