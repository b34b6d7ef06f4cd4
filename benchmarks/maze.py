"""The main job: accuracy on mazes and maps, speed beside Stable-Baselines3's DQN, and where the time goes."""

import cProfile
import pstats
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium
import numpy as np
import torch
from harness import cost, data_folder, record, run_sections, spread, train
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import zdeep
from zdeep.protocol.listing import list_states


def graded(what: str, summaries: list[dict], target: float | None) -> None:
    errors, solved = ([one["oracle"][key] for one in summaries] for key in ("rmse", "greedy_success"))
    rmse = spread(errors) if len(errors) > 1 else f"{errors[0]:.2g}"
    text = f"RMSE {rmse}; {min(solved):.1%} of cells solved" + (
        f"; {cost(summaries[0])}" if "wall" in summaries[0] else ""
    )
    record(what, text, *([f"{target}, every cell", max(errors) <= target and min(solved) == 1] if target else []))


def seeds() -> None:
    for head in ("state_action", "state"):
        agents = [zdeep.fit("maze", head=head, seed=n, verbose=False, **{"env.seed": n}) for n in range(10)]
        graded(f"21 x 21 maze, `head={head}`, seeds 0 to 9, each with its own maze", [a.summary for a in agents], 0.02)


def default() -> None:
    with TemporaryDirectory() as folder:
        summary = train(Path(folder), "env=maze")
    met = summary["wall"] < 40 and summary["peak_mb"] < 1024
    record("`python -m zdeep.train env=maze`, the whole command", cost(summary), "about half a minute, under 1 GB", met)


def maps() -> None:
    cases = {"41 x 41 maze": "env.size=41"}
    if data := data_folder():
        cases |= {f"`{name}`": f"env.file={data / 'movingai' / name}" for name in ("arena.map", "maze-32-32-2.map")}
    for name, key in cases.items():
        with TemporaryDirectory() as folder:
            graded(name, [train(Path(folder), "env=maze", key)], 0.1)


def limits() -> None:
    """Beyond the targets: a larger maze, and the default one with targets along episodes only."""
    for keys in (["env.size=81"], ["learn.sweeps=0"]):
        with TemporaryDirectory() as folder:
            graded(f"Maze with `{keys[0]}`", [train(Path(folder), "env=maze", *keys)], None)


class Stopwatch(BaseCallback):
    """Ends DQN's training when every cell is solved, or when its time is up. Time spent checking is not counted."""

    def __init__(self, limit: float) -> None:
        super().__init__()
        self.limit, self.seconds, self.best, self.since = limit, 0.0, 0.0, time.perf_counter()
        self.listing = list_states(zdeep.envs.Maze())

    def _on_step(self) -> bool:
        if self.n_calls % 1000:
            return True
        self.seconds += time.perf_counter() - self.since
        mdp = self.listing.mdp
        greedy = np.eye(4)[self.model.predict(self.listing.states.numpy(), deterministic=True)[0]]
        self.best = max(self.best, zdeep.exact.evaluate(mdp, greedy).success[~mdp.terminal].round().mean())
        self.since = time.perf_counter()
        return self.best < 1 and self.seconds < self.limit


def dqn() -> None:
    torch.set_num_threads(1)
    with TemporaryDirectory() as folder:
        fit = zdeep.fit  # imported before the clock starts, as DQN is
        began = time.time()
        fit(gymnasium.make("zdeep/Maze-v0"), run_dir=folder, threads=1, verbose=False)
        events = EventAccumulator(folder).Reload().Scalars("oracle/greedy_success")
    ours = next(event.wall_time for event in events if event.value == 1) - began
    options: dict[str, Any] = {"learning_rate": 1e-3, "target_update_interval": 1000, "batch_size": 128}
    model = DQN("MlpPolicy", gymnasium.make("zdeep/Maze-v0", max_episode_steps=100), seed=0, **options)
    model.learn(300_000, callback=(watch := Stopwatch(limit=40 * ours)))
    theirs = (
        f"DQN took {watch.seconds:.0f} s"
        if watch.best == 1
        else f"DQN had not after {watch.seconds:.0f} s (best {watch.best:.0%})"
    )
    text = f"zdeep {ours:.1f} s, set-up included; {theirs}: "
    text += f"{'' if watch.best == 1 else 'over '}{watch.seconds / ours:.0f} times"
    what = "Time until every cell is first solved, `zdeep/Maze-v0`, one thread, "
    what += "beside DQN (rate 1e-3, batch 128, target every 1,000)"
    record(what, text, "10 times sooner", watch.seconds >= 10 * ours)


def profile() -> None:
    with cProfile.Profile() as profiler:
        zdeep.fit("maze", verbose=False)
    spent = {(Path(file).name, name): row[3] for (file, _, name), row in pstats.Stats(profiler).stats.items()}
    whole = spent["loop.py", "round"]
    parts = {
        "optimiser": spent["soap.py", "step"],
        "collecting": spent["collect.py", "collect"],
        "replay and targets": spent["standard.py", "targets"],
    }
    parts = {"forward and backward passes, and the rest": whole - sum(parts.values())} | parts
    record(
        "Where the default run's training time goes (cProfile)",
        ", ".join(f"{k} {v / whole:.0%}" for k, v in parts.items()),
    )


if __name__ == "__main__":
    run_sections(default, seeds, maps, limits, dqn, profile)
