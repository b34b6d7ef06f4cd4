import random
import threading
import warnings
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces, wrappers
from gymnasium.utils import EzPickle

import zdeep
from zdeep.gym.make import from_factory, from_instance

RUNGS = [1, 2, 3]


@pytest.mark.e2e
def test_a_closure_over_the_environment_is_trained_as_written(learn, Ladder):
    base = Ladder()
    with pytest.warns(zdeep.ZDeepWarning, match="<lambda> reads the original"):
        agent = learn(wrappers.TransformReward(base, lambda reward: -1.0 if base.rung == 4 else reward))
    assert agent.log_z(RUNGS) == pytest.approx(Ladder.log_z(top=-1.0), abs=0.05)


@pytest.mark.e2e
def test_a_factory_may_give_one_object(learn, Ladder, tmp_path):
    """The grade borrows it while training runs, and nobody closes it."""
    env = Ladder()
    env.close = pytest.fail
    with pytest.warns(zdeep.ZDeepWarning, match="the same one every time"):
        agent = learn(lambda: env, run_dir=tmp_path, checkpoint_every=32)
    assert agent.log_z(RUNGS) == pytest.approx(Ladder.log_z(), abs=0.05)
    assert agent.summary["return"] == pytest.approx(0.4)


def test_each_way_for_copies_to_fail_is_found(Ladder):
    class Remade(Ladder, EzPickle):
        __getstate__, __setstate__ = EzPickle.__getstate__, EzPickle.__setstate__

        def __init__(self):
            Ladder.__init__(self)
            EzPickle.__init__(self)
            self.prize_for_a_long_game, self.rules = 1, SimpleNamespace(prize=1)

    class Noisy(Ladder):
        def __init__(self, seed=None, board=None):
            super().__init__()
            self.rng, self.board = np.random.default_rng(seed), board or {}

        def step(self, action):
            self.board["last"] = self.rng.random()
            return *super().step(action)[:1], self.board["last"], self.rung in (0, 4), False, {}

    class OneSimulator(Ladder):
        place = np.zeros(1, int)
        rung = property(lambda self: int(self.place[0]), lambda self, rung: self.place.fill(min(4, max(0, rung))))

    def changed(env, **attributes):
        vars(env).update(attributes)
        return env

    board, ruled = {"last": 0.0}, Ladder()
    for make, env, cause in [
        (from_instance, changed(Remade(), top=2.0), "plays differently"),
        (from_instance, changed(Remade(), prize_for_a_long_game=2), "loses the value of its prize"),
        (from_instance, changed(Remade(), rules=SimpleNamespace(prize=2)), "loses the value of its rules"),
        (from_instance, changed(ruled, rules={"won": [lambda: ruled.rung > 9]}), "reads the original"),
        (from_instance, changed(Ladder(), lock=threading.Lock()), "cannot be copied"),
        (from_instance, Noisy(), "random stream"),
        (from_instance, OneSimulator(), "share state"),
        (from_factory, lambda: Noisy(seed=0), "random stream"),
        (from_factory, lambda: Noisy(board=board), "share state"),
        (from_factory, lambda: wrappers.NormalizeReward(Ladder()), "does not store the statistics of NormalizeReward"),
    ]:
        with pytest.warns(zdeep.ZDeepWarning, match=cause):
            assert make(env).copies == 1
    assert from_factory(Noisy).copies is None
    assert from_instance(Remade()).copies is None


def test_global_random_streams_are_no_obstacle_and_are_left_alone(Ladder):
    env = wrappers.TransformReward(Ladder(), lambda r: r + random.random() + np.random.rand() + float(torch.rand(())))
    before = random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    assert from_instance(env).copies is None
    assert before == (random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist())


@pytest.mark.e2e
def test_running_statistics_end_up_in_the_users_own_wrapper(learn, Quiz, tmp_path):
    gauge = Quiz(
        spaces.Box(0, 99, (1,)),
        spaces.Discrete(2),
        lambda rng: rng.uniform(40, 60, 1).astype(np.float32),
        lambda obs, action: action == (obs[0] > 55),
    )
    env = wrappers.NormalizeObservation(gauge)
    count = (learn(env, run_dir=tmp_path).summary["env_steps"], env.obs_rms.count)
    agent = zdeep.load(tmp_path, env=env)
    assert count[0] < count[1] == env.obs_rms.count
    env.update_running_mean = False
    assert agent.predict(np.stack([env.observation(np.float32([x])) for x in (53, 57)]))[0].tolist() == [0, 1]


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.e2e
def test_resuming_notices_another_environment(learn, fit, Ladder, tmp_path, shared):
    def given(**arguments):
        env = Ladder(**arguments)
        return (lambda: env) if shared else env

    learn(given(), run_dir=tmp_path, steps=48)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has changed")
        fit(given(), resume=tmp_path, steps=64)
    with pytest.warns(zdeep.ZDeepWarning, match="has changed"):
        agent = fit(given(top=-1.0), resume=tmp_path, steps=480)
    assert agent.log_z(RUNGS) == pytest.approx(Ladder.log_z(top=-1.0), abs=0.1)


def test_resuming_notices_a_change_that_only_a_trained_agent_meets(learn, fit, tmp_path):
    class Lock(gymnasium.Env):
        observation_space, action_space = spaces.Discrete(13), spaces.Discrete(2)

        def __init__(self, prize):
            self.prize = prize

        def reset(self, *, seed=None, options=None):
            self.turned = 0
            return 0, {}

        def step(self, action):
            self.turned += action
            return self.turned, self.prize if self.turned == 12 else action, not action or self.turned == 12, False, {}

    learn(Lock(2.0), run_dir=tmp_path, steps=160)
    with pytest.warns(zdeep.ZDeepWarning, match="has changed"):
        fit(Lock(3.0), resume=tmp_path, steps=161)


def test_resuming_notices_another_zdeep_env(fit, tmp_path):
    class Toll(zdeep.Env):
        observation_space, n_actions = spaces.Discrete(4), 2

        def __init__(self, toll):
            self.toll = toll

        def start(self, n, generator):
            return torch.zeros(n, 1, dtype=torch.long)

        def step(self, state, action, generator):
            return (state + action[:, None]).clamp(max=3), torch.full(action.shape, -self.toll)

        def terminal(self, state):
            return state[:, 0] == 3

    fit(Toll(1.0), run_dir=tmp_path, steps=24, recipe="standard")
    with pytest.warns(zdeep.ZDeepWarning, match="has changed"):
        fit(Toll(2.0), resume=tmp_path, steps=25)


def test_other_spaces_are_refused_on_loading(learn, Ladder, tmp_path):
    learn(Ladder(), run_dir=tmp_path, steps=1)
    wider = Ladder()
    wider.action_space = spaces.Discrete(2, start=1)
    wider.step = lambda action: (0, 0.0, True, False, {})
    with pytest.raises(zdeep.InputError, match="actions are not the run's"):
        zdeep.load(tmp_path, env=wider)
    masked = Ladder()
    masked.action_masks = [1, 0]
    with pytest.raises(zdeep.InputError, match="the run had none"):
        zdeep.fit(masked, resume=tmp_path, steps=2)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"reset": lambda self: (2, {})}, r"must define reset\(self, \*, seed"),
        ({"reset": lambda self, seed=None, options=None: 2}, r"reset must return \(observation, info\)"),
        ({"step": lambda self, action: (2, 0.0, True, {})}, "step must return .* truncated"),
        ({"step": lambda self, action: (2, [1, 2], True, False, {})}, "reward must be one number"),
        ({"step": lambda self, action: (9, 0.0, True, False, {})}, "outside its space"),
        ({"step": lambda self, action: ([1], 0.0, True, False, {})}, r"shape \(\)"),
        ({"observation_space": None}, "must set observation_space"),
        ({"action_space": spaces.Box(-np.inf, 0, (1,))}, "bounded Box"),
    ],
)
def test_common_slips_get_one_clear_line(learn, Ladder, members, cause):
    env = type("Slip", (Ladder,), members)()
    for given in (env, wrappers.TimeLimit(env, 9)):
        with pytest.raises(zdeep.InputError, match=cause):
            learn(given)


def test_harmless_slips_train(learn, Ladder):
    class Loose(Ladder):
        action_masks = (True, True)

        def step(self, action):
            obs, reward, done, *_ = super().step(action)
            return np.int32(obs), np.array([reward]), np.array([done]), 0, None

    assert learn(Loose()).log_z(RUNGS) == pytest.approx(Ladder.log_z(), abs=0.05)


def test_another_default_dtype_is_named(fit):
    torch.set_default_dtype(torch.float64)
    try:
        with pytest.raises(zdeep.InputError, match="set_default_dtype"):
            fit("tree")
    finally:
        torch.set_default_dtype(torch.float32)
