import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import TimeLimit, vector

import zdeep
from zdeep.gym.sources import make_vector
from zdeep.learn.collect import Collector, side_by_side


class Dice(gymnasium.Env):
    """Action 1 pays by the face, which alternates, and ends one episode in three. Action 0 ends it at once."""

    observation_space, action_space = spaces.Box(0, 1, (1,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.face, self.over = 0, False
        return np.float32([0]), {}

    def step(self, action):
        assert not self.over
        self.face, self.over = 1 - self.face, not action or self.np_random.random() < 1 / 3
        return np.float32([self.face]), action * (1.0 + self.face), self.over, False, {}


def dice_log_z(horizon=200):
    values = np.zeros(2)
    for _ in range(horizon):
        values = np.logaddexp(0, np.array([2, 1]) + 0.9 * 2 / 3 * values[::-1])
    return values


def dice():
    return TimeLimit(Dice(), 3)


KEYS = {"beta": 1.0, "gamma": 0.9, "mu": 0.0, "steps": 400, "learn.unroll": 16, "learn.replayed": 2000}
VECTORS = {
    f"{kind.__name__}-{mode.name}": lambda kind=kind, mode=mode: kind([dice] * 3, autoreset_mode=mode)
    for kind in (SyncVectorEnv, AsyncVectorEnv)
    for mode in AutoresetMode
} | {
    "wrapped": lambda: vector.TransformReward(SyncVectorEnv([dice] * 20), lambda reward: reward),
    "one": lambda: SyncVectorEnv([dice]),
    "unshared": lambda: AsyncVectorEnv([dice] * 2, shared_memory=False),
}


@pytest.mark.parametrize("name", VECTORS)
def test_every_autoreset_mode_gives_only_real_steps(learn, monkeypatch, name):
    """A false step would be a free one from the last observation to the first."""
    env, rounds, real = VECTORS[name](), [], Collector.collect
    monkeypatch.setattr(Collector, "collect", lambda *given, **more: rounds.append(real(*given, **more)) or rounds[-1])
    learn(env, **KEYS | {"steps": 16, "learn.envs": 24, "learn.updates": 8, "learn.unroll": 6})
    assert not env.closed
    env.close()
    steps = side_by_side(rounds[0][0], rounds[-1][0])
    face, next_face = steps.state[..., 0], steps.next_state[..., 0]
    assert torch.equal(next_face, 1 - face)
    assert torch.equal(steps.reward.float(), steps.action * (1 + next_face))
    assert steps.done[steps.action == 0].all()
    assert (steps.cut & ~steps.done).any()
    assert torch.equal(face[1:][~steps.cut[:-1]], next_face[:-1][~steps.cut[:-1]])


@pytest.mark.parametrize(
    "name", ["wrapped", *(pytest.param(name, marks=pytest.mark.slow) for name in list(VECTORS)[:6])]
)
@pytest.mark.e2e
def test_a_vector_environment_learns_its_z(learn, name):
    env = VECTORS[name]()
    agent = learn(env, **KEYS | {"grade.episodes": 200, "learn.envs": 48})
    env.close()
    assert agent.log_z([[0.0], [1.0]]) == pytest.approx(dice_log_z(), abs=0.15)
    assert agent.summary["return"] == pytest.approx(2 + 2 / 3 + 2 * 4 / 9, abs=0.3)


@pytest.mark.e2e
def test_a_horizon_does_not_count_false_steps(learn):
    agent = learn(SyncVectorEnv([dice] * 8), **KEYS | {"horizon": 2})
    assert agent.log_z([0.0]) == pytest.approx(dice_log_z(2)[0], abs=0.1)


@pytest.mark.e2e
def test_a_native_vector_environment_trains_and_resumes(learn, fit, tmp_path):
    learn(gymnasium.make_vec("CartPole-v1", 8), run_dir=tmp_path, steps=160)
    agent = fit(gymnasium.make_vec("CartPole-v1", 4), resume=tmp_path, steps=640)
    assert agent.summary["return"] > 60


def test_the_command_line_names_processes_and_wrappers(command):
    wrappers = "env.wrappers=[{FrameStackObservation:{stack_size:2}},gymnasium.wrappers:FlattenObservation]"
    keys = ["env=gym", "env.id=Pendulum-v1", "env.processes=2", "env_steps=1100", "grade.episodes=1", "grade.samples=0"]
    assert command("train", *keys, wrappers, "hydra.run.dir=run").code == 0
    assert zdeep.load("run").summary["env_steps"] == 1024
    assert zdeep.load("run").predict(np.zeros(6))[0].shape == (1,)
    assert "trust=true" in command("evaluate", "run=run").err
    assert command("evaluate", "run=run", "trust=true", "episodes=2", "samples=0", "write_samples=1").code == 0


def test_what_a_vector_environment_spoils_is_named(learn):
    class Reused(Dice):
        def reset(self, **options):
            self.obs = getattr(self, "obs", np.zeros(1, np.float32))
            self.obs[:] = super().reset(**options)[0]
            return self.obs, {}

        def step(self, action):
            self.obs[:] = 1
            return self.obs, 0.0, False, True, {}

    one = dice()
    with pytest.raises(zdeep.InputError, match="one object in several slots"):
        learn(SyncVectorEnv([lambda: one] * 2))
    with pytest.warns(zdeep.ZDeepWarning, match="reuses its array"):
        learn(SyncVectorEnv([Reused] * 2, autoreset_mode=AutoresetMode.SAME_STEP), steps=1)


class Counter(gymnasium.Env):
    """Pays 1 a step and ends one time in twenty. It shows the time, and a draw from NumPy's global stream."""

    observation_space, action_space = spaces.Box(0, 99, (2,)), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        return np.float32([0, np.random.rand()]), {}

    def step(self, action):
        self.time += 1
        return np.float32([self.time, 0]), 1.0, self.np_random.random() < 0.05, False, {}


def test_a_false_step_is_no_part_of_an_episode(learn):
    env, returns = vector.RecordEpisodeStatistics(SyncVectorEnv([lambda: TimeLimit(Counter(), 5)] * 16)), []
    learn(env, steps=96, callback=lambda step, metrics, agent: returns.append(metrics["train/return"]))
    assert np.mean(returns) == pytest.approx((1 - 0.95**5) / 0.05, abs=0.3)


def test_workers_have_global_streams_of_their_own(monkeypatch):
    monkeypatch.setitem(gymnasium.registry, "Counter-v0", gymnasium.envs.registration.EnvSpec("Counter-v0", Counter))
    env = make_vector({"id": "Counter-v0", "kwargs": {}, "wrappers": [], "processes": 2})
    first, second = env.reset(seed=0)[0][:, 1]
    env.close()
    assert first != second
