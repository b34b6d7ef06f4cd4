"""Gymnasium environments with one set of defaults: no preset, no setting but the budget."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import torch
from harness import record, run_sections, spread
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv

import zdeep

Make = Callable[[], gymnasium.Env]
SEEDS = (3, 4, 5)
CLASSIC = {  # the budget, and the return to reach
    "LunarLander-v3": (200_000, 200),
    "LunarLanderContinuous-v3": (300_000, 250),
    "Pendulum-v1": (50_000, -170),
    "CartPole-v1": (100_000, 495),
    "Acrobot-v1": (100_000, -85),
    "MountainCar-v0": (150_000, -120),
}
MINATAR_DQN = {"Breakout": 10, "Asterix": 17, "SpaceInvaders": 44, "Freeway": 50, "Seaquest": 20}  # Young & Tian, 2019
GOAL, LOOK_EVERY, PATIENCE = 200, 10_000, 400.0  # the race: a return, environment steps, and CPU seconds
fit = partial(zdeep.fit, verbose=False, threads=1, **{"grade.episodes": 0, "grade.samples": 0})


def maker(env_id: str, **options: Any) -> Make:
    """A function gets no preset."""
    return lambda: gymnasium.make(env_id, disable_env_checker=True, **options)


def score(policy: Any, make: Make, episodes: int = 100) -> float:
    envs = DummyVecEnv([make] * min(25, episodes))
    envs.seed(10_000)
    return evaluate_policy(policy, envs, n_eval_episodes=episodes, warn=False)[0]


def measure(name: str, make: Make, budget: int, target: float, seeds: tuple[int, ...] = SEEDS, n: int = 100) -> None:
    returns, seconds = [], []
    for seed in seeds:
        began = time.process_time()
        agent = fit(make, env_steps=budget, seed=seed)
        seconds.append(time.process_time() - began)
        returns.append(score(agent, make, n))
    columns = {"env_steps": budget, "seeds": len(seeds), "seconds": statistics.median(seconds)} | spread(returns, min)
    record("returns", name, **columns, target=str(target), met=statistics.median(returns) >= target)


def classic() -> None:
    for env_id, (budget, target) in CLASSIC.items():
        measure(env_id, maker(env_id), budget, target)


def minatar() -> None:
    from minatar.gym import register_envs

    register_envs()
    for game, target in MINATAR_DQN.items():
        measure(f"MinAtar {game}", maker(f"MinAtar/{game}-v0"), 1_000_000, target, SEEDS[:1], 50)


def minigrid() -> None:
    from minigrid.wrappers import ImgObsWrapper

    for name, budget, seeds in (("Unlock", 200_000, SEEDS), ("DoorKey-8x8", 1_000_000, SEEDS[:1])):
        make = maker(f"MiniGrid-{name}-v0")
        measure(f"MiniGrid {name}", lambda make=make: ImgObsWrapper(make()), budget, 0.9, seeds)


class Stopwatch:
    """Both sides are judged every 10,000 steps: by 5 episodes, and if those come close by 50. That takes no time."""

    def __init__(self, make: Make) -> None:
        self.make, self.looks, self.reached, self.began = make, 0, False, time.process_time()
        self.seconds, self.env_steps = 0.0, 0

    def should_stop(self, policy: Any, env_steps: int) -> bool:
        if env_steps // LOOK_EVERY > self.looks:
            paused = time.process_time()
            self.looks, self.seconds, self.env_steps = env_steps // LOOK_EVERY, paused - self.began, env_steps
            self.reached = score(policy, self.make, 5) >= 0.75 * GOAL and score(policy, self.make, 50) >= GOAL
            self.began += time.process_time() - paused
        return self.reached or self.seconds > PATIENCE

    def columns(self) -> dict[str, float]:
        return {"reached": self.reached, "seconds": self.seconds, "env_steps": self.env_steps}


class Watched(BaseCallback):
    def __init__(self, watch: Stopwatch) -> None:
        super().__init__()
        self.watch = watch

    def _on_step(self) -> bool:
        return not self.watch.should_stop(self.model, self.num_timesteps)


def zoo_ppo(make: Make, seed: int) -> PPO:
    options = {"n_steps": 1024, "batch_size": 64, "gae_lambda": 0.98, "gamma": 0.999, "n_epochs": 4, "ent_coef": 0.01}
    return PPO("MlpPolicy", DummyVecEnv([make] * 16), seed=seed, **options)


def zoo_dqn(make: Make, seed: int, budget: int) -> DQN:
    """The Zoo explores for 12,000 steps, which Stable-Baselines3 takes as a share of the budget."""
    options = {"learning_rate": 6.3e-4, "batch_size": 128, "buffer_size": 50_000, "learning_starts": 0, "gamma": 0.99}
    options |= {"target_update_interval": 250, "train_freq": 4, "gradient_steps": -1, "exploration_final_eps": 0.1}
    options |= {"exploration_fraction": 12_000 / budget, "policy_kwargs": {"net_arch": [256, 256]}}
    return DQN("MlpPolicy", make(), seed=seed, **options)


def race() -> None:
    make, budget, ours, theirs = maker("LunarLander-v3"), 2_000_000, [], {}
    for seed in SEEDS:
        watch = Stopwatch(make)
        fit(make, seed=seed, callback=lambda _, seen, agent, w=watch: w.should_stop(agent, seen["train/env_steps"]))
        ours.append(watch)
        print("zdeep", watch.columns(), flush=True)
    for name, build in (("PPO", zoo_ppo), ("DQN", partial(zoo_dqn, budget=budget))):
        theirs[name] = Stopwatch(make)
        build(make, SEEDS[0]).learn(budget, callback=Watched(theirs[name]))
        print(name, theirs[name].columns(), flush=True)
    ours.sort(key=lambda watch: (not watch.reached, watch.seconds))
    ratio = min(watch.seconds for watch in theirs.values()) / ours[1].seconds
    met = ours[1].reached and ratio >= 5
    record("race", "zdeep, the median of three seeds", **ours[1].columns(), target="5 times sooner", met=met)
    record("race", "zdeep, the worst", **ours[2].columns())
    for name, watch in theirs.items():
        record("race", f"{name}, one seed", **watch.columns())


def presets() -> None:
    for preset, env_id in (("cartpole", "CartPole-v1"), ("acrobot", "Acrobot-v1"), ("mountaincar", "MountainCar-v0")):
        agents = [fit(preset, seed=seed) for seed in SEEDS]
        returns = spread([score(agent, maker(env_id)) for agent in agents], min)
        record("returns", f"`env={preset}`", env_steps=agents[0].summary["env_steps"], seeds=len(SEEDS), **returns)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    run_sections(classic, race, minatar, minigrid, presets)
