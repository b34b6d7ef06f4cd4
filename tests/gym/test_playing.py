import json
from contextlib import nullcontext

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from stable_baselines3.common.evaluation import evaluate_policy

import zdeep
from zdeep.gym.make import from_id, from_instance
from zdeep.gym.tabled import GymTable
from zdeep.record.folder import read_checkpoint

QUICK = {"steps": 300, "gamma": 1.0, "mu": 0.0, "beta": 2.0, "learn.replayed": 512}


class Guess(gymnasium.Env):
    """Shows one of two observations. The action that matches it pays 1, and the episode ends."""

    def __init__(self, space, pair, first_action=0):
        self.observation_space, self.pair = space, pair
        self.action_space = spaces.Discrete(2, start=first_action)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.shown = int(self.np_random.integers(2))
        return self.pair[self.shown], {}

    def step(self, action):
        assert action in self.action_space
        return self.pair[0], float(action - self.action_space.start == self.shown), True, True, {}


def picture(shape, place):
    image = np.zeros(shape, dtype=np.uint8)
    image[place] = 255
    return image


CASES = {
    "discrete": (spaces.Discrete(3, start=-7), [-7, -5]),
    "wide": (spaces.Discrete(10**6), [17, 999_999]),
    "multi": (
        spaces.MultiDiscrete([[2, 3], [4, 5]], start=[[1, 1], [1, 1]]),
        [np.ones((2, 2), int), np.full((2, 2), 2)],
    ),
    "binary": (spaces.MultiBinary(3), [np.array([0, 1, 0]), np.array([0, 1, 1])]),
    "box": (spaces.Box(-np.inf, np.inf, (2,)), [np.float32([5000, 1e-3]), np.float32([5000, 2e-3])]),
    "image": (spaces.Box(0, 255, (10, 12, 3), np.uint8), [picture((10, 12, 3), i) for i in (2, 7)]),
    "tuple": (spaces.Tuple([spaces.Discrete(2), spaces.Box(0, 1, (1,))]), [(i, np.float32([0.5])) for i in (0, 1)]),
    "dict": (spaces.Dict(z=spaces.Discrete(2), a=spaces.Discrete(2)), [{"a": i, "z": 1 - i} for i in (0, 1)]),
}


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_observation_is_learned_and_saved(fit, tmp_path, name):
    space, pair = CASES[name]
    agent = fit(Guess(space, pair, first_action=3), **QUICK | {"steps": 160, "learn.unroll": 4, "net": "tiny"})
    agent.save(tmp_path / "run")
    for one in (agent, zdeep.load(tmp_path / "run")):
        # Z = e^2 + 1 also shows that termination wins over truncation.
        assert one.log_z(pair) == pytest.approx([np.logaddexp(2, 0)] * 2, abs=0.05)
        assert [one.predict(obs)[0] for obs in pair] == [3, 4]


class Treadmill(gymnasium.Env):
    """Pays 1 for ever, cut off after two steps. Reuses its observation's array, as some environments do."""

    observation_space, action_space = spaces.Box(0, 2, (1,)), spaces.Discrete(1)

    def __init__(self, spoil=None, after=0):
        self.obs, self.spoil, self.left = np.zeros(1, np.float32), spoil, after

    def reset(self, *, seed=None, options=None):
        self.obs[:] = 0
        return self.obs, {}

    def step(self, action):
        self.obs[:] = 1 - self.obs
        self.left -= 1
        bad = self.spoil if self.left < 0 else None
        return (
            self.obs * (np.nan if bad == "observation" else 1),
            np.nan if bad == "reward" else 1,
            False,
            not self.obs[0],
            {},
        )


def test_truncation_bootstraps_and_an_endless_task_gets_a_reason_but_no_warning(fit, recwarn):
    agent = fit(Treadmill(), **QUICK | {"gamma": 0.5, "beta": 1.0})
    assert not any("episode ended" in str(warning.message) for warning in recwarn)
    assert "no training episode ended" in agent.summary["verdict"]["reasons"][-1]
    assert agent.log_z([[0.0], [1.0]]) == pytest.approx([2, 2], abs=0.02)
    assert agent.summary["earned"]["log_z"] == 1.5


def test_an_unanchored_log_z_is_flagged_early(fit):
    with pytest.warns(zdeep.ZDeepWarning, match="nothing anchors log Z"):
        fit(Treadmill(), **QUICK | {"steps": 64, "mu": -3.0})


@pytest.mark.parametrize("what", ["observation", "reward"])
@pytest.mark.e2e
def test_nan_stops_the_run_and_keeps_the_checkpoint(fit, tmp_path, what):
    keys = {"checkpoint_every": 16, "learn": {"envs": 2, "updates": 1, "replayed": 64}}
    with pytest.raises(zdeep.InputError, match=f"environment step 2001: the {what}"):
        fit(lambda: Treadmill(what, after=1000), run_dir=tmp_path, **keys)
    assert json.loads((tmp_path / "summary.json").read_text())["status"] == "failed"
    assert read_checkpoint(tmp_path)["summary"]["steps"] > 0
    assert np.isfinite(zdeep.load(tmp_path).log_z([0.0]))


def test_runs_with_neighbouring_seeds_share_no_episodes():
    env = from_id("CartPole-v1")
    starts = [env.episodes(8, torch.Generator().manual_seed(seed), True).begin(torch.arange(8)) for seed in (0, 1)]
    assert len(torch.cat(starts).unique(dim=0)) == 16


@pytest.mark.parametrize(
    ("env_id", "kwargs", "listed"),
    [
        ("FrozenLake-v1", {"success_rate": 1.0}, True),
        ("Blackjack-v1", {}, False),
        ("Taxi-v4", {"fickle_passenger": True}, False),
    ],
)
def test_only_a_true_model_is_used(env_id, kwargs, listed):
    with pytest.warns(zdeep.ZDeepWarning, match="no oracle") if env_id == "Taxi-v4" else nullcontext():
        assert isinstance(from_id(env_id, kwargs), GymTable) == listed


def test_a_wrapper_that_changes_rewards_has_no_oracle():
    with pytest.warns(zdeep.ZDeepWarning, match="TransformReward"):
        env = from_instance(gymnasium.wrappers.TransformReward(gymnasium.make("FrozenLake-v1"), lambda r: -r))
    assert not env.has_model


@pytest.mark.parametrize("masked", [False, True])
def test_the_oracle_and_the_network_share_the_mask(masked):
    env = from_id("Taxi-v4", action_mask=masked)
    assert (len(env.mdp.action) < 3000) == masked
    assert env.legal(env.all_states()).sum() == len(env.mdp.action)


@pytest.mark.e2e
def test_cliff_is_learned_and_stable_baselines_evaluates_it(fit):
    agent = fit("cliff")
    assert agent.summary["return"] == -13
    assert agent.summary["oracle"]["rmse"] < 0.05
    env = gymnasium.make("CliffWalking-v1", max_episode_steps=100)
    assert evaluate_policy(agent, env, n_eval_episodes=2, warn=False) == (-13, 0)


@pytest.mark.slow
def test_cartpole_is_learned(fit):
    assert fit("cartpole").summary["return"] > 300


def test_a_masked_agent_asks_for_its_mask(fit, examples):
    shop = examples["own_gymnasium"].Shop()
    del shop.P
    agent = fit(shop, steps=16)
    with pytest.warns(zdeep.ZDeepWarning, match="action_mask"):
        agent.policy(6)
    assert agent.policy(6, action_mask=[1, 0, 0, 0]).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(
    ("env", "keys", "cause"),
    [
        ("Pendulum-v1", {"env.bins": 1}, "env.bins"),
        ("CartPole-v1", {"env.wrappers": ["Nothing"]}, "cannot apply Nothing"),
        ("CartPole-v1", {"env_steps": 5}, "less than one round"),
        ("CartPole-v1", {"head": "state"}, "use head=state_action"),
        ("Taxi-v3", {}, "Taxi-v4"),
        ("frozenlake", {"horizon": 200}, "max_episode_steps=200"),
        ("a:b:c", {}, "cannot make"),
        (zdeep.envs.Maze(size=5), {"env.starts": "fixed"}, "already made"),
        ("Nothing-v0", {}, "cannot make"),
        ("missing_module:Thing-v0", {}, "missing_module"),
        ("mazes", {}, "neither a Gymnasium id nor a preset"),
        ("CartPole-v1", {"env.kwargs": {"colour": 1}}, "colour"),
        (Guess(spaces.Text(3), ["a", "b"]), {}, "Text observations"),
    ],
)
def test_what_cannot_be_trained_says_why(fit, env, keys, cause):
    with pytest.raises(zdeep.InputError, match=cause):
        fit(env, **keys)


def test_a_mu_that_rewards_quitting_is_flagged(fit):
    assert fit("CartPole-v1", steps=1).summary["mu"] == pytest.approx(-np.log(2))
    with pytest.warns(zdeep.ZDeepWarning, match="rewards ending early"):
        fit("CartPole-v1", steps=1, gamma=1)


def test_samples_speak_the_environments_own_numbers(fit):
    (path,) = fit(Guess(*CASES["discrete"], first_action=3), steps=1, horizon=2).sample(1, seed=np.int64(1))
    assert path.observations.tolist() in ([[-7], [-7]], [[-5], [-7]])
    assert path.actions[0] in (3, 4)
    ends = {path.observations[-1, 0] for path in fit("frozenlake", steps=1).sample(20) if path.ended}
    assert ends <= {5, 7, 11, 12, 15}


def test_a_changed_instance_is_not_saved_as_its_id():
    env = gymnasium.make("CartPole-v1")
    assert from_instance(env).source["id"] == "CartPole-v1"
    env.unwrapped.gravity = 30
    assert from_instance(env).source is None
    lake = gymnasium.make("FrozenLake-v1", reward_schedule=(1, -1, 0))
    assert from_instance(lake).outside.source["kwargs"]["reward_schedule"] == (1, -1, 0)


@pytest.mark.e2e
def test_a_known_id_gets_its_preset_unless_it_is_wrapped(fit):
    lake = gymnasium.make("FrozenLake-v1")
    envs = ["FrozenLake-v1", lake, gymnasium.wrappers.RecordEpisodeStatistics(lake), "FrozenLake8x8-v1"]
    assert [fit(env, steps=1).summary["beta"] for env in envs] == [200, 200, 10, 10]


@pytest.mark.e2e
def test_a_head_with_a_model_trains_where_its_policy_never_goes(fit):
    agent = fit(
        "CliffWalkingSlippery-v1", head="state", backup="averaged", mu=-2, steps=1200, net="tiny", learn={"replay": 0}
    )
    assert agent.log_z(36) == pytest.approx(-38.56440226, abs=0.05)


class Risky(gymnasium.Env):
    """Action 0 nearly always pays 1, but may fall into a trap that only the table shows."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)

    def __init__(self):
        trap, end = ({action: [(1.0, s, -1.0, s == 2)] for action in (0, 1)} for s in (1, 2))
        self.P = {0: {0: [(1 - 1e-9, 2, 1.0, True), (1e-9, 1, 0.0, False)], 1: [(1.0, 2, 0.0, True)]}, 1: trap, 2: end}

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 2, 1.0 - action, True, False, {}


@pytest.mark.parametrize(
    ("make", "keys"),
    [
        (Risky, {}),
        (lambda: gymnasium.make("FrozenLake-v1"), {"learn.envs": "auto", "learn.batch": "auto"}),
        (lambda: gymnasium.make("FrozenLake-v1", is_slippery=False), {"horizon": 8, "prior": "uniform"}),
        (lambda: gymnasium.make("CliffWalking-v1"), {"gamma": 0.9, "beta_range": [1, 2]}),
        (lambda: gymnasium.make("CliffWalkingSlippery-v1"), {"backup": "averaged"}),
        (lambda: gymnasium.make("Taxi-v4"), {"env.action_mask": True}),
        (lambda: gymnasium.make("Taxi-v4"), {"env.action_mask": False}),
    ],
)
@pytest.mark.e2e
def test_model_free_training_sees_nothing_of_a_table(fit, tmp_path, make, keys):
    """A wrapper that might change rewards hides the table."""
    keys = {
        "steps": 24,
        "gamma": 1,
        "mu": -2,
        "beta": 1,
        "learn.updates": 4,
        "learn.unroll": 4,
        "net": "tiny",
        "grade.samples": 0,
    } | keys
    shown = fit(make, **keys, **{"grade.episodes": 0})
    hidden = fit(lambda: gymnasium.wrappers.TransformReward(make(), float), **keys, **{"grade.episodes": 0})
    shown.save(tmp_path / "shown")
    hidden.save(tmp_path / "hidden")
    assert (shown.summary["oracle"] is None, hidden.summary["oracle"] is None) == (False, True)
    first, second = (read_checkpoint(tmp_path / name)["weights"] for name in ("shown", "hidden"))
    assert all(torch.equal(first[name], second[name]) for name in first)
    assert zdeep.load(tmp_path / "shown").log_z(0) == shown.log_z(0)
    if not keys.get("env.action_mask"):
        assert shown.policy(0) == pytest.approx(hidden.policy(0), abs=1e-6)
