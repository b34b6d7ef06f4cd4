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


def measure(name: str, make: Make, budget: int, target: float, seeds: tuple[int, ...] = SEEDS, n: int = 100) -> bool:
    returns, seconds = [], []
    for seed in seeds:
        began = time.process_time()
        agent = fit(make, env_steps=budget, seed=seed)
        seconds.append(time.process_time() - began)
        returns.append(score(agent, make, n))
    found = spread(returns, min) if len(seeds) > 1 else f"{returns[0]:.3g} (one seed)"
    met = statistics.median(returns) >= target
    text = f"{found}; {statistics.median(seconds):.0f} s"
    record(f"{name}, {budget:,} steps: the greedy return over {n} episodes", text, f"{target}", met)
    return met


def classic() -> None:
    for env_id, (budget, target) in CLASSIC.items():
        measure(env_id, maker(env_id), budget, target)


def minatar() -> None:
    from minatar.gym import register_envs

    register_envs()
    good = sum(
        measure(f"MinAtar {game}", maker(f"MinAtar/{game}-v0"), 1_000_000, target, SEEDS[:1], 50)
        for game, target in MINATAR_DQN.items()
    )
    record("MinAtar games at or above what its authors' DQN scores in 5M steps", f"{good} of 5", "4", good >= 4)


def minigrid() -> None:
    from minigrid.wrappers import ImgObsWrapper

    for name, budget, seeds in (("Unlock", 200_000, SEEDS), ("DoorKey-8x8", 1_000_000, SEEDS[:1])):
        make = maker(f"MiniGrid-{name}-v0")
        measure(f"MiniGrid {name} from the image", lambda make=make: ImgObsWrapper(make()), budget, 0.9, seeds)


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

    def __str__(self) -> str:
        return f"{'' if self.reached else 'not in '}{self.seconds:.0f} s ({self.env_steps // 1000}k steps)"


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
        print("zdeep", watch, flush=True)
    for name, build in (("PPO", zoo_ppo), ("DQN", partial(zoo_dqn, budget=budget))):
        theirs[name] = Stopwatch(make)
        build(make, SEEDS[0]).learn(budget, callback=Watched(theirs[name]))
        print(name, theirs[name], flush=True)
    ours.sort(key=lambda watch: (not watch.reached, watch.seconds))
    ratio = min(watch.seconds for watch in theirs.values()) / ours[1].seconds
    text = f"zdeep: median {ours[1]}, worst {ours[2]}; one seed each: "
    text += ", ".join(f"{name} {watch}" for name, watch in theirs.items()) + f"; {ratio:.1f} times"
    what = "CPU time until LunarLander-v3 first scores 200, beside Stable-Baselines3 with the Zoo's settings"
    record(what, text, "5 times sooner", ours[1].reached and ratio >= 5)


class Timed(gymnasium.Wrapper):
    seconds = 0.0

    def step(self, action: Any) -> tuple:
        return self._timed(self.env.step, action)

    def reset(self, **options: Any) -> tuple:
        return self._timed(partial(self.env.reset, **options))

    def _timed(self, call: Callable, *arguments: Any) -> tuple:
        began = time.perf_counter()
        result = call(*arguments)
        Timed.seconds += time.perf_counter() - began
        return result


def profile() -> None:
    from zdeep.learn.collect import Collector

    collect, collecting = Collector.collect, [0.0]

    def timed_collect(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = collect(*arguments)
        collecting[0] += time.perf_counter() - began
        return result

    Collector.collect = timed_collect
    for env_id in ("CartPole-v1", "LunarLander-v3"):
        marks: list[tuple] = []

        def mark(_: int, seen: dict, agent: Any, marks: list = marks) -> None:
            marks.append((seen["train/env_steps"], time.perf_counter(), collecting[0], Timed.seconds))

        fit(lambda env_id=env_id: Timed(maker(env_id)()), env_steps=30_000, callback=mark)
        steps, whole, in_collect, in_env = (last - first for first, last in zip(marks[0], marks[-1], strict=True))
        parts = {"environment": in_env, "choosing actions and keeping steps": in_collect - in_env}
        parts["learning"] = whole - in_collect
        text = ", ".join(f"{name} {1e6 * seconds / steps:.0f}" for name, seconds in parts.items())
        record(f"{env_id}: microseconds for each environment step", text)
    Collector.collect = collect


def presets() -> None:
    for preset, env_id in (("cartpole", "CartPole-v1"), ("acrobot", "Acrobot-v1"), ("mountaincar", "MountainCar-v0")):
        agents = [fit(preset, seed=seed) for seed in SEEDS]
        what = f"The preset `{preset}`, {agents[0].summary['env_steps']:,} steps"
        record(what, spread([score(agent, maker(env_id)) for agent in agents], min))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    run_sections(classic, race, profile, minatar, minigrid, presets)
