"""The main job: accuracy on mazes and maps, and speed beside Stable-Baselines3's DQN."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import gymnasium
import numpy as np
import torch
from harness import cost, data_folder, record, run_sections, spread, train
from stable_baselines3 import DQN
from stopwatch import Stopwatch

import zdeep
from zdeep.protocol.listing import list_states

PATIENCE = 200.0  # CPU seconds for each side of the race


def graded(what: str, summaries: list[dict], target: float | None) -> None:
    errors, solved = ([one["oracle"][key] for one in summaries] for key in ("rmse", "greedy_success"))
    columns = spread(errors) if len(errors) > 1 else {"median": errors[0]} | cost(summaries[0])
    goal = {"target": f"{target}, every cell", "met": max(errors) <= target and min(solved) == 1} if target else {}
    record("accuracy", what, **columns, solved=min(solved), **goal)


def seeds() -> None:
    for head in ("state_action", "state"):
        agents = [zdeep.fit("maze", head=head, seed=n, verbose=False, **{"env.seed": n}) for n in range(10)]
        graded(f"Ten mazes, `head={head}`", [a.summary for a in agents], 0.02)


def default() -> None:
    with TemporaryDirectory() as folder:
        summary = train(Path(folder), "env=maze")
    met = summary["wall"] < 40 and summary["peak_mb"] < 1024
    record("accuracy", "The default run", **cost(summary), target="40 s, 1 GB", met=met)


def maps() -> None:
    cases = {"`env.size=41`": "env.size=41"}
    if data := data_folder():
        cases |= {f"`{name}`": f"env.file={data / 'movingai' / name}" for name in ("arena.map", "maze-32-32-2.map")}
    for name, key in cases.items():
        with TemporaryDirectory() as folder:
            graded(name, [train(Path(folder), "env=maze", key)], 0.1)


def limits() -> None:
    """A larger maze, and the default one with targets along episodes only."""
    for keys in (["env.size=81"], ["learn.sweeps=0"]):
        with TemporaryDirectory() as folder:
            graded(f"`{keys[0]}`", [train(Path(folder), "env=maze", *keys)], None)


def as_gymnasium() -> gymnasium.Env:
    """The wrapper keeps zdeep from the batched maze behind it, and so from its features and its model."""
    return gymnasium.Wrapper(gymnasium.make("zdeep/Maze-v0", max_episode_steps=100))


def dqn() -> None:
    """Both see one-hot coordinates through the same Gymnasium environment, and are stopped by the same rule."""
    torch.set_num_threads(1)
    listing, fit = list_states(zdeep.envs.Maze()), zdeep.fit  # imported before the clock starts, as DQN is

    def unsolved(agent: Any) -> Callable[[], float]:
        def share() -> float:
            greedy = np.eye(4)[agent.predict(listing.states.numpy(), deterministic=True)[0]]
            return 1 - zdeep.exact.evaluate(listing.mdp, greedy).success[~listing.mdp.terminal].round().mean()

        return share

    def ours(env: Any) -> Stopwatch:
        watch, ungraded = Stopwatch(0, PATIENCE), {"samples": 0, "episodes": 0, "max_states": 0}
        fit(env, seed=1, verbose=False, grade=ungraded, callback=lambda *seen: watch.should_stop(unsolved(seen[2])))
        return watch

    played, batched = ours(as_gymnasium), ours("maze")
    theirs, options = Stopwatch(0, PATIENCE), {"learning_rate": 1e-3, "target_update_interval": 1000, "batch_size": 128}
    model = DQN("MlpPolicy", as_gymnasium(), seed=1, **options)
    model.learn(500_000, callback=lambda *_: not theirs.should_stop(unsolved(model)))
    met = min(theirs.time_to(0), PATIENCE) >= 10 * played.time_to(0)
    record("race", "zdeep", **played.columns(), target="10 times sooner", met=met)
    record("race", "DQN", **theirs.columns())
    record("race", "zdeep, with the batched maze and its features", **batched.columns())


if __name__ == "__main__":
    run_sections(default, seeds, maps, limits, dqn)
