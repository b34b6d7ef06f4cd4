"""Classic control beside Stable-Baselines3's DQN, on one thread. Its settings are those of the RL Baselines3 Zoo."""

import statistics
import time
from typing import Any

import gymnasium
import torch
from harness import record, run_sections, spread
from stable_baselines3 import DQN
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv

import zdeep

ZOO_KEYS = ("learning_rate", "batch_size", "buffer_size", "learning_starts", "gamma", "target_update_interval")
ZOO_KEYS += ("train_freq", "gradient_steps", "exploration_fraction", "exploration_final_eps")


def score(policy: Any, env_id: str) -> float:
    envs = DummyVecEnv([lambda: gymnasium.make(env_id)] * 25)
    envs.seed(10_000)
    return evaluate_policy(policy, envs, n_eval_episodes=100, warn=False)[0]


def compare(preset: str, env_id: str, budget: int, target: float, zoo: tuple) -> None:
    torch.set_num_threads(1)
    fit, returns, seconds = zdeep.fit, [], []
    for seed in range(5):
        began = time.perf_counter()
        agent = fit(preset, seed=seed, threads=1, verbose=False, **{"grade.episodes": 0})
        seconds.append(time.perf_counter() - began)
        returns.append(score(agent, env_id))
    steps = agent.summary["env_steps"]
    what = f"{env_id} after {steps:,} steps: `evaluate_policy` over 100 episodes, five seeds"
    record(what, spread(returns, min), f"median {target}", statistics.median(returns) >= target and steps <= budget)
    options = dict(zip(ZOO_KEYS, zoo, strict=True))
    model = DQN("MlpPolicy", env_id, policy_kwargs={"net_arch": [256, 256]}, seed=0, **options)
    began = time.perf_counter()
    model.learn(budget)
    ours, theirs = statistics.median(seconds), time.perf_counter() - began
    text = (
        f"{ours:.1f} s against {theirs:.0f} s: {theirs / ours:.1f} times; that DQN returns {score(model, env_id):.0f}"
    )
    record(f"{env_id}: median wall time of `fit`, beside one DQN run", text, "10 times", theirs >= 10 * ours)


def cartpole() -> None:
    compare("cartpole", "CartPole-v1", 50_000, 495, (2.3e-3, 64, 100_000, 1000, 0.99, 10, 256, 128, 0.16, 0.04))


def acrobot() -> None:
    compare("acrobot", "Acrobot-v1", 100_000, -80, (6.3e-4, 128, 50_000, 0, 0.99, 250, 4, -1, 0.12, 0.1))


def mountaincar() -> None:
    compare("mountaincar", "MountainCar-v0", 120_000, -110, (4e-3, 128, 10_000, 1000, 0.98, 600, 16, 8, 0.2, 0.07))


if __name__ == "__main__":
    run_sections(cartpole, acrobot, mountaincar)
