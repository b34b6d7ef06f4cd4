import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv, TaxiEnv

import zdeep
from zdeep.gym.make import from_id, from_instance


def lake(change, **arguments):
    """A subclass whose `step` is `change(self, action, the parent's step)`."""

    class Changed(FrozenLakeEnv):
        def step(self, action):
            return change(self, action, super().step)

    return Changed(**arguments)


def repaid(pay):
    def change(env, action, step):
        obs, reward, *rest = step(action)
        return obs, pay(env, obs, reward), *rest

    return change


def shaky(env, action, step):
    return step(action if env.np_random.random() < 0.7 else (action + 1) % 4)


def never_ends_in_a_hole(env, action, step):
    obs, reward, _, *rest = step(action)
    return obs, reward, reward > 0, *rest


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (lake(repaid(lambda env, obs, reward: reward - 0.01)), "another reward"),
        (lake(repaid(lambda env, obs, reward: 2 * reward), map_name="8x8"), "another reward"),
        (lake(repaid(lambda env, obs, reward: reward + env.np_random.normal(0.3))), "another reward"),
        (lake(shaky, is_slippery=False), "led elsewhere"),
        (lake(never_ends_in_a_hole), "ended otherwise"),
        (lake(lambda env, action, step: step(action)), None),
        (lake(repaid(lambda env, obs, reward: reward + env.np_random.normal())), None),
    ],
)
def test_a_table_is_a_model_only_if_step_follows_it(env, cause):
    if cause is None:
        assert zdeep.TabularMDP.from_gymnasium(env).n_states == 17
        return
    with pytest.raises(zdeep.InputError, match=cause):
        zdeep.TabularMDP.from_gymnasium(env)


def test_other_probabilities_are_found():
    surer = FrozenLakeEnv(success_rate=0.45)

    def change(env, action, step):
        surer.s, surer.np_random = env.s, env.np_random
        env.s, *rest = surer.step(action)
        return env.s, *rest

    with pytest.raises(zdeep.InputError, match="other probabilities"):
        zdeep.TabularMDP.from_gymnasium(lake(change))


@pytest.mark.e2e
def test_a_change_far_from_the_start_is_found_and_the_run_has_no_oracle():
    class Tipped(TaxiEnv):
        def step(self, action):
            obs, reward, done, *rest = super().step(action)
            return obs, reward + done, done, *rest

    with pytest.warns(zdeep.ZDeepWarning, match="no oracle: Tipped.step does not follow"):
        assert not from_instance(Tipped()).has_model


def test_the_start_is_where_reset_puts_it():
    class Near(FrozenLakeEnv):
        def reset(self, **options):
            super().reset(**options)
            self.s = 14
            return 14, {}

    assert zdeep.TabularMDP.from_gymnasium(Near()).start[14] == 1
    assert zdeep.TabularMDP.from_gymnasium(TaxiEnv()).start.max() == pytest.approx(1 / 300)


def test_a_wrappers_mask_is_not_in_the_table():
    class NoSouth(gymnasium.Wrapper):
        def action_masks(self):
            return np.arange(6) > 0

    with pytest.warns(zdeep.ZDeepWarning, match="action masks are not just"):
        assert not from_instance(NoSouth(TaxiEnv())).has_model


def test_a_patched_step_and_a_new_map_each_time_leave_no_table():
    env = gymnasium.make("CliffWalking-v1")
    env.step = lambda action: (0, -5.0, False, False, {})
    with pytest.raises(zdeep.InputError, match="may change rewards"):
        zdeep.TabularMDP.from_gymnasium(env)
    with pytest.warns(zdeep.ZDeepWarning, match="another table"):
        assert not from_id("FrozenLake-v1", {"map_name": None}).has_model


def test_a_stock_table_is_read_without_playing():
    env = FrozenLakeEnv(render_mode="human")
    env.render = pytest.fail
    assert zdeep.TabularMDP.from_gymnasium(env).start[0] == 1


def test_resuming_by_id_reads_the_table_again(fit, tmp_path, monkeypatch):
    pay = {"reward_schedule": (1, 0, 0)}
    spec = gymnasium.envs.registration.EnvSpec("Pond-v0", lambda: FrozenLakeEnv(**pay), max_episode_steps=9)
    monkeypatch.setitem(gymnasium.registry, "Pond-v0", spec)
    fit("Pond-v0", head="state", steps=1, run_dir=tmp_path)
    pay["reward_schedule"] = (1, -1, -1)
    with pytest.warns(zdeep.ZDeepWarning, match="table has changed"):
        resumed = fit(resume=tmp_path, steps=2)
    assert resumed.summary["oracle"]["log_z"] == fit("Pond-v0", steps=1).summary["oracle"]["log_z"] < -10
